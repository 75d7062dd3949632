"""Tables of implied volatilities, and quotes that have no spread."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from tests.made_up_chains import black, frame

GRID = Path(__file__).parents[1] / "io" / "faults" / "vol_grid.csv"
LIVES, STRIKES = np.array([7 / 365, 1 / 12, 0.5, 1]), np.arange(80, 121, 10.0)
VOLS = np.loadtxt(GRID, delimiter=",", skiprows=1, usecols=range(1, 6)) / 100


def ssvi(rng, lives, logs):
    """Gatheral and Jacquier's (2014) surface, with parameters that leave no arbitrage."""
    rho, total = (
        rng.uniform(-0.8, 0.3),
        rng.uniform(0.1, 0.7) ** 2 * lives ** rng.uniform(0.85, 1.1),
    )
    slope = rng.uniform(0.3, 1.1) / (total * (1 + total)) ** 0.5 * logs
    return (total / 2 * (1 + rho * slope + ((slope + rho) ** 2 + 1 - rho**2) ** 0.5) / lives) ** 0.5


@pytest.mark.parametrize(
    "text",
    [
        "Maturity,90,110\n1M,21,19\n1Y,23,22",
        "SPX vols\n\nTenor;90%;110%\n1m;21,0;19,0\n12 months;23,0;22,0",
        "Vols (%), rate 4.5%\nVol %,180,220\n1M,21,19\n1Y,23,22\n\nChange,180,220\n1M,1,2",
        ",0.0833333333,1\n180,21,23\n220,19,22",
        "Maturity (m),strike,vol,iv\n1,180,45,21\n1,220,3,19\n12,180,7,23\n12,220,9,22",
        "tenor,S/K,call_iv,put_iv\n1M,1.11111111,,21\n1M,.90909091,19,\n1Y,1.11111111,22,24\n1Y,.90909091,22,",
        "Laufzeit,9.0E+01,110\n1M,21,19\n1Y,23,22",
        ",0.9,1.1\n1M,0.21,0.19\n1Y,0.23,0.22",
        "Strike,1M,1Y\n180,21%,23%\n220,19%,22%",
        "months \\ moneyness,-10%,+10%\n1,21,19\n12,23,22",
        "tenor,strike,iv\n1M,180,.21\n1M,220,.19\n1Y,180,.23\n1Y,220,.22\n2Y,220,",
        "T,Moneyness,Implied Vol (%)\n0.0833333333,90,21\n0.0833333333,110,19\n1,90,23\n1,110,22",
    ],
)
@pytest.mark.slow
def test_each_layout_gives_the_same_points(text, tmp_path):
    (path := tmp_path / "vols.csv").write_text(text)
    found = jt.fit_surface(jt.read_chain(path, spot=200))
    listing = found.report.listing
    assert_allclose([listing.maturity, listing.strike], [[1 / 12, 1 / 12, 1, 1], [180, 220] * 2])
    assert_allclose(
        found.implied_vol(listing.strike, listing.maturity), [0.21, 0.19, 0.23, 0.22], atol=5e-4
    )


def test_frames_and_dates():
    grid = pd.DataFrame(VOLS, ["1W", "1M", "6M", "1Y"], STRIKES)
    for own in (grid, grid.set_axis([7, 30, 182, 365]), grid.T.set_axis(STRIKES.astype(int))):
        assert_allclose(np.sort(jt.read_chain(own).vol), np.sort(VOLS.ravel()))
    long = pd.DataFrame(
        {"date": "2025-03-03", "expiry": "2025-04-02", "strike": STRIKES, "iv": VOLS[1]}
    )
    assert_allclose(jt.read_chain(long).maturity, 30 / 365)


@pytest.mark.parametrize(
    "text",
    [
        "Tenor,10P,25P,ATM,25C,10C\n1M,9,8,7,8,9",
        "Tenor,ATM,25D RR,25D BF\n1M,7,-0.5,0.2",
        "Tenor \\ Delta,10,25,50\n1M,9,8,7",
        "days,delta,impl_volatility\n30,25,0.2\n30,50,0.19",
    ],
)
def test_deltas_are_refused_with_the_reason(text, tmp_path):
    (path := tmp_path / "vols.csv").write_text(text)
    with pytest.raises(ValueError, match=r"by delta.*conventions"):
        jt.read_chain(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Tenor,Forward,90%,100%,110%\n1M,260,22,19,17\n1Y,270,22,19,17", "'Forward' among"),
        ("symbol,tenor,strike,iv\nAAA,1Y,200,.2\nBBB,1Y,200,.4", "AAA, BBB: choose one"),
        ("tenor,strike,iv\n1Y,200,.2\n1Y,200,.4", "two volatilities at 200"),
        ("Tenor,5400,ATM,6300\n1M,22,19,17", "labelled as moneyness"),
        (",150,200\n30,22,19\n60,21,19", "which labels are the maturities"),
    ],
)
def test_what_could_be_misread_is_refused(text, message, tmp_path):
    (path := tmp_path / "vols.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        jt.fit_surface(jt.read_chain(path, spot=200))


def test_what_a_table_needs():
    with pytest.raises(ValueError, match="needs the spot"):
        jt.fit_surface(jt.read_chain(GRID))
    with pytest.raises(ValueError, match="fit_surface"):
        jt.fit_chain(jt.read_chain(GRID, spot=100))
    with pytest.raises(ValueError, match="a row of vols for each"):
        jt.vol_table(LIVES, STRIKES, VOLS.T)


@pytest.mark.slow
def test_a_grid_comes_back_from_the_shell(command, tmp_path):
    code, out, _ = command(
        "imply",
        "--all",
        GRID,
        "--spot",
        100,
        "--rate",
        "3%",
        "--save",
        tmp_path / "s.json",
        "--json",
    )
    assert (code, json.loads(out)["report"]["inside"], json.loads(out)["arbitrage"]) == (0, 1, [])
    loaded = jt.load_surface(tmp_path / "s.json")
    assert_allclose(loaded.implied_vol(STRIKES, LIVES[:, None]), VOLS, atol=5e-4)
    exact = black(100 * np.exp(0.03), STRIKES, VOLS[3], 1) * np.exp(-0.03)
    assert_allclose(jt.price(jt.Option(jt.Call(STRIKES), 1), loaded), exact, atol=0.02)


@pytest.mark.parametrize(
    "seed",
    [
        *(pytest.param(n, marks=pytest.mark.slow) for n in range(4)),
        *(pytest.param(n, marks=pytest.mark.sweep) for n in range(4, 60)),
    ],
)
def test_a_surface_without_arbitrage_comes_back(seed):
    rng = np.random.default_rng(seed)
    lives = (
        np.sort(
            rng.choice([1, 3, 7, 14, 30, 61, 91, 182, 365, 730, 1825], rng.integers(1, 9), False)
        )[:, None]
        / 365
    )
    reach = rng.uniform(0.1, 0.6)
    shares = np.exp(np.linspace(-reach, 0.7 * reach, rng.integers(3, 22)))
    vols = ssvi(rng, lives, np.log(shares))
    found = jt.fit_surface(jt.vol_table(lives, shares, vols, spot=50, basis="forward"), rate=0.04)
    near = abs(np.log(shares)) < 5 * vols * lives**0.5
    back = found.implied_vol(shares * 50 * np.exp(0.04 * lives), lives)
    assert found.report.arbitrage == ()
    assert_allclose(back[near], vols[near], atol=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("point", "vol", "kind"), [((3, 2), 0.24, "butterfly"), ((1, 0), 0.17, "calendar")]
)
def test_a_point_with_arbitrage_is_named_and_the_others_come_back(point, vol, kind):
    vols = VOLS.copy()
    vols[point] = vol
    with pytest.warns(jt.FitWarning, match="left out for arbitrage"):
        found = jt.fit_surface(jt.vol_table(LIVES, STRIKES, vols, spot=100))
    (named,) = found.report.arbitrage
    assert (named["strike"], named["kind"]) == (STRIKES[point[1]], kind)
    assert named["maturity"] == pytest.approx(LIVES[point[0]])
    assert_allclose(
        found.implied_vol(STRIKES, LIVES[:, None])[vols == VOLS], VOLS[vols == VOLS], atol=5e-4
    )


@pytest.mark.slow
def test_quotes_with_no_spread_are_inside():
    def prices(strike, side, life):
        return black(100, strike, 0.25 * life**0.5, side)

    quotes = frame((30, 91), lambda _: np.arange(70, 135, 5.0), prices, lambda p, _: 0 * p, 100.0)
    assert jt.fit_surface(jt.read_chain(quotes.assign(style="european"))).report.inside == 1


def test_the_tolerance_of_a_quote_with_no_spread():
    locked = np.array([0.25, 0.25, 50, 50])
    inside = jt.Statistics.within(locked + np.array([0.009, 0.011, 0.04, 0.06]), locked, locked)
    assert inside.tolist() == [True, False, True, False]
