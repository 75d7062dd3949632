import datetime
import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from tests.made_up_chains import FUND_DIVIDENDS, TODAY, index_fund, shifted_lognormal
from tests.marks import swept
from tests.shared import DATA, needs_data

QUOTES = shifted_lognormal()


def fit(frame, **settings):
    return jt.fit_surface(jt.read_chain(frame), **settings)


def repriced(found, exercise=None, listing=None):
    own = listing or found.report.listing
    option = jt.Option(jt.Vanilla(own.strike, own.is_call), own.maturity, exercise or jt.European())
    return np.asarray(jt.price(option, found.market))


@pytest.fixture(scope="module")
def known():
    return fit(QUOTES)


def test_every_quote_is_priced_inside_by_the_market_itself(known):
    report = known.report
    assert (report.inside, report.exercise, report.misses) == (1, "european", [])
    assert len(report.quotes) == (QUOTES["bid"] > 0).sum()
    assert_allclose(repriced(known), report.model, atol=1e-7)
    assert_allclose(known.discount([0.1, 1]), np.exp([-0.003, -0.03]), atol=3e-5)
    assert_allclose(known.forward([0.1, 0.6, 1]), 100, atol=3e-3)


@pytest.mark.slow
def test_volatilities_and_densities_at_any_strike_and_date(known):
    strikes, life = np.array([83.3, 100, 118]), 0.61
    scores = np.log((strikes + 60) / 160) / (0.15 * life**0.5) + 0.15 * life**0.5 / 2
    want = np.exp(-(scores**2) / 2) / ((strikes + 60) * 0.15 * (2 * np.pi * life) ** 0.5)
    assert_allclose(known.density(strikes, life), want, rtol=0.01)
    harmonic = 0.15 * np.log(100 / (strikes + 1e-6)) / np.log(160 / (strikes + 60 + 1e-6))
    assert_allclose(known.implied_vol(strikes, life), harmonic, rtol=3e-3)


@pytest.mark.slow
def test_barriers_and_digitals_come_back(known):
    def contracts(shift):
        yield jt.Option(jt.DigitalPut(np.array([80, 100, 115]) + shift, 10), 0.6)
        for kind, level in (("down-out", 85), ("up-out", 130), ("down-in", 70)):
            payoff = jt.Vanilla(100 + shift, [True, False])
            yield jt.Option(payoff, 0.9, barriers=jt.Barrier(kind, level + shift))

    for ours, shifted in zip(contracts(0), contracts(60), strict=True):
        want = jt.price(shifted, jt.BlackScholes(160, 0.15, 0.03, 0.03))
        assert_allclose(jt.price(ours, known), want, atol=0.01)


@pytest.mark.slow
def test_stale_quotes_and_a_stale_expiry_spoil_nothing_else():
    frame, rng = QUOTES.copy(), np.random.default_rng(0)
    stale = (rng.random(len(frame)) < 0.04) & (frame["bid"] > 0.3)
    frame.loc[stale, ["bid", "ask"]] += rng.choice([-0.25, 0.2, 1.5], (stale.sum(), 1))
    expiries = frame["expiry"].unique()
    frame.loc[frame["expiry"] == expiries[2], ["bid", "ask"]] = QUOTES.loc[
        QUOTES["expiry"] == expiries[5], ["bid", "ask"]
    ].to_numpy()
    report = fit(frame).report
    spoilt = frame[stale | (frame["expiry"] == expiries[2])]
    allowed = set(zip(spoilt["expiry"], spoilt["type"], spoilt["strike"], strict=True))
    missed = {(str(q["expiry"]), q["right"], q["strike"]) for q in report.misses}
    assert missed <= allowed and len(missed) > stale.sum()
    assert any(f"left out {expiries[2]}" in note for note in report.notes)


def test_another_chain_compiles_nothing(known, caplog):
    fit(QUOTES)
    with jax.log_compiles():
        other = fit(shifted_lognormal(20, 0.3, days=(3, 40, 41, 500)), rate=0.03)
    assert not caplog.records and other.report.inside == 1


def test_calls_alone_one_expiry_and_the_users_curves():
    calls = QUOTES[(QUOTES["type"] == "call") & (QUOTES["expiry"] == QUOTES["expiry"].max())]
    curve = jt.Curve([0.5, 2], [0.03, 0.03])
    assert fit(calls, rate=curve, div_yield=0.03).report.inside == 1
    assert any("a guess" in note for note in fit(calls).report.notes)
    with pytest.raises(ValueError, match="need the spot"):
        fit(calls.drop(columns="underlying_price"))


def test_an_expiry_with_a_small_discount_factor():
    assert fit(shifted_lognormal(0, 0.2, 0.04, days=(365, 9125))).report.inside == 1


@pytest.mark.slow
@pytest.mark.heavy
def test_terms_that_cannot_be_meant():
    for settings in ({"rate": np.nan}, {"div_yield": 5.0}, {"dividends": {"2026-03-01": 200}}):
        with pytest.raises(ValueError, match=next(iter(settings))):
            fit(QUOTES, **settings)
    assert "the fit is poor" in fit(QUOTES, rate=0.5).report.notes[-1]


def test_a_stale_spot_gives_way_unless_it_is_passed():
    frame = QUOTES.assign(underlying_price=101.5)
    assert fit(frame).market.spot == pytest.approx(100, abs=0.01)
    given = fit(frame, spot=101.5)
    assert given.market.spot == 101.5 and given.report.inside == 1


@pytest.mark.slow
def test_the_vega_map_is_that_of_refitting(known, command, tmp_path):
    option = jt.Option(jt.Call(100), 0.9, barriers=jt.Barrier("up-out", 130))
    table = jt.vega_map(option, known)
    for expiry, strike in ((5, 130.0), (6, 100.0), (6, 127.5)):
        day = QUOTES["expiry"].unique()[expiry]
        prices = []
        for bump in (1e-4, -1e-4):  # the call and the put, which leaves the forward alone
            frame = QUOTES.copy()
            frame.loc[(frame["expiry"] == day) & (frame["strike"] == strike), ["bid", "ask"]] += (
                bump
            )
            prices.append(jt.price(option, fit(frame)))
        own = table[(table["expiry"].astype(str) == day) & (table["strike"] == strike)]
        assert_allclose(own["sensitivity"].sum(), (prices[0] - prices[1]) / 2e-4, rtol=0.03)
    assert_allclose(table["vega"].sum(), jt.greeks(option, known).vega, rtol=0.1)

    deal, out, picture = (tmp_path / name for name in ("deal.json", "vega.csv", "vega.png"))
    jt.save_surface(tmp_path / "surface.json", known)
    terms = {"right": "call", "strike": 100, "maturity": 0.9, "surface": "surface.json"}
    deal.write_text(json.dumps(terms | {"barrier": {"type": "up-out", "level": 130}}))
    assert command("price", deal, "--vega-map", out, "--plot", picture)[0] == 0 and picture.exists()
    assert_allclose(pd.read_csv(out)["vega"], table["vega"], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("given", swept([False, True], but=[True]))
@pytest.mark.heavy
def test_an_american_index_fund(given):
    frame = index_fund((4, 11, 25, 46, 74, 85, 130, 165, 256, 438), 30)
    paid = [(TODAY + datetime.timedelta(round(365 * t)), cash) for t, cash in FUND_DIVIDENDS]
    found = fit(frame, dividends=paid if given else None)
    assert found.report.exercise == "american" and found.report.inside > 0.98
    assert_allclose(repriced(found, jt.American()), found.report.model, atol=1e-6)
    assert_allclose(-np.log(found.discount(1.0)), 0.0505, atol=2e-3 if given else 8e-3)


@needs_data
@pytest.mark.parametrize("name", ["cboe_old", "cboe_dat", "cboe_new", "optionmetrics", "datashop"])
def test_real_european_chains(name):
    report = fit(next((DATA / "chains").glob(f"{name}*"))).report
    assert report.exercise == "european" and report.inside >= 0.995


@needs_data
@pytest.mark.slow
def test_every_second_strike_prices_the_others():
    chain = jt.read_chain(next((DATA / "chains").glob("cboe_new*")))
    every = jt.fit_surface(chain).report.listing
    kept = np.unique(chain.strike)[::2]
    others = every.rows(~np.isin(every.strike, kept))
    prices = repriced(jt.fit_surface(chain.rows(np.isin(chain.strike, kept))), listing=others)
    assert jt.Statistics.of(prices, others.bid, others.ask).inside >= 0.98


@needs_data
@pytest.mark.sweep
@pytest.mark.heavy
def test_the_real_american_chain_and_its_first_dividend():
    found = fit(next((DATA / "chains").glob("optionsdx*")))
    assert found.report.inside >= 0.985
    times, amounts = map(np.asarray, (found.market.dividends.times, found.market.dividends.amounts))
    assert amounts[times < 34 / 365].sum() == pytest.approx(0.52, abs=0.08)  # on 4 February 2016


def test_a_saved_surface_is_the_fit_and_prices_deals(known, command, price_deals, tmp_path):
    QUOTES.to_csv(chain := tmp_path / "chain.csv", index=False)
    code, out, _ = command("imply", chain, "--all", "--json", "--save", tmp_path / "surface.json")
    quotes = json.loads(out)["quotes"]
    assert code == 0 and {"expiry", "maturity", "right", "strike", "bid", "ask"} < set(quotes[0])
    loaded = jt.load_surface(tmp_path / "surface.json")
    assert loaded.report.quotes == known.report.quotes and loaded.date == TODAY
    assert [quote["model"] for quote in quotes] == known.report.model.tolist()
    for got, want in zip(*map(jax.tree.leaves, (loaded.market, known.market)), strict=True):
        assert np.array_equal(got, want)

    deal = {key: quotes[200][key] for key in ("right", "strike", "maturity")}
    good, bad = price_deals([deal | {"surface": "surface.json"} | x for x in ({}, {"vol": 0.2})])
    assert good["price"] == pytest.approx(quotes[200]["model"]) and "vol" in bad["status"]
    rows = pd.DataFrame([deal | {"surface": str(tmp_path / "surface.json")}])
    assert jt.price_book(rows)["price"][0] == pytest.approx(good["price"], rel=1e-12)
    assert "100.00% are inside" in command("imply", chain, "--all")[1]


@pytest.mark.parametrize(
    "change", [{"version": 3}, {"vols": [[0.2]]}, {"quotes": {}}, {"rate": 5}, {"date": 1}]
)
def test_a_damaged_or_newer_file_is_refused(known, tmp_path, change):
    jt.save_surface(path := tmp_path / "surface.json", known)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match="is not a surface"):
        jt.load_surface(path)


@pytest.mark.parametrize(
    "text",
    [
        "Date,Dividends\n2026-02-05,0.52\n2026-05-07,0.57",
        "2026-02-05,0.52\n2026-05-07,0.57",
        "Ex/EFF Date,Type,Cash Amount,Payment Date\n02/05/2026,Cash,$0.52,02/19/2026\n"
        "May 7 2026,Cash,$0.57,05/21/2026",
        "pay date;ex-dividend date;amount\n19.02.2026;05.02.2026;0,52\n21.05.2026;07.05.2026;0,57",
    ],
)
def test_files_of_dividends(text, tmp_path):
    (path := tmp_path / "paid.csv").write_text(text)
    want = [(datetime.date(2026, 2, 5), 0.52), (datetime.date(2026, 5, 7), 0.57)]
    assert jt.read_dividends(path, day_first=None if "$" not in text else False) == want
