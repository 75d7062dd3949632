"""Chains with a future for each expiry."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from tests.made_up_chains import black, frame
from tests.shared import DATA, needs_data

pytestmark = pytest.mark.slow

FAULTS = Path(__file__).parents[1] / "io" / "faults"
FUTURES = {15: (70, 0.4), 29: (70, 0.4), 60: (66, 0.25), 90: (72, 0.3)}
"""By days: the price and the volatility. The first two expiries share a future."""


def quotes():
    def prices(strike, side, life):
        future, vol = FUTURES[round(365 * life)]
        return np.exp(-0.04 * life) * black(future, strike, vol * life**0.5, side)

    parts = (
        frame([days], lambda _: np.arange(50, 95, 2.0), prices, lambda p, _: 0.01 + 0 * p, future)
        for days, (future, _) in FUTURES.items()
    )
    return pd.concat(parts, ignore_index=True).assign(style="european")


@pytest.fixture(scope="module")
def strip():
    return jt.fit_surface(jt.read_chain(quotes()))


def test_each_option_has_the_greeks_of_its_own_future(strip):
    days = np.array([7, 20, 60, 90])
    futures, vols = np.transpose([FUTURES[own] for own in (15, 15, 60, 90)])
    option = jt.Option(jt.Call(69), days / 365)
    found, exact = jt.greeks(option, strip), jt.greeks(option, jt.Black(futures, vols, 0.04))
    assert strip.report.inside == 1 and not strip.report.warnings
    for name in ("price", "delta", "gamma", "theta", "rho"):
        assert_allclose(getattr(found, name), getattr(exact, name), rtol=0.02)
    assert_allclose(strip.forward(days / 365), futures, atol=0.01)
    assert_allclose(strip.implied_vol(69, days / 365), vols, atol=2e-3)
    assert_allclose(jt.implied_vol(found.price, option, strip).vol, vols, atol=2e-3)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        (jt.Option(jt.Call(69), 45 / 365), "each expiry has its own future"),
        (jt.Option(jt.Call(69), 1), "each expiry has its own future"),
        (jt.Option(jt.Call(69, on=jt.Average(np.array([20, 60]) / 365)), 60 / 365), "spans two"),
        (jt.Option(jt.Call(69, on=jt.RunningMax()), 60 / 365), "spans two"),
    ],
)
def test_a_contract_that_spans_two_is_refused(strip, option, message):
    with pytest.raises(ValueError, match=message):
        jt.price(option, strip)


def test_a_chosen_future_takes_any_life_and_a_traced_gap_is_nan(strip):
    exact = np.exp(-0.04 * 45 / 365) * black(66, 69, 0.25 * (45 / 365) ** 0.5, 1)
    chosen = strip.market.future(60 / 365)
    assert jt.price(jt.Option(jt.Call(69), 45 / 365), chosen) == pytest.approx(exact, abs=0.01)
    prices = jax.vmap(lambda life: jt.price(jt.Option(jt.Call(69), life), strip))(
        np.array([45, 60]) / 365
    )
    assert np.isnan(prices).tolist() == [True, False]


@pytest.mark.sweep
def test_only_its_own_futures_quotes_hedge_an_option(strip):
    table = jt.vega_map(jt.Option(jt.Call(69), 60 / 365), strip).groupby("expiry")["vega"].sum()
    vega = jt.greeks(jt.Option(jt.Call(69), 60 / 365), jt.Black(66, 0.25, 0.04)).vega
    assert_allclose(table, [0, 0, vega, 0], rtol=0.03)


def test_with_no_prices_in_the_rows_it_takes_the_flag(command, tmp_path, price_deals):
    quotes().drop(columns="underlying_price").to_csv(path := tmp_path / "gas.csv", index=False)
    flags = "--save", tmp_path / "gas.json", "--plot", tmp_path / "gas.png", "--json"
    code, out, _ = command("imply", "--all", "--futures", path, *flags)
    assert code == 0
    assert_allclose(
        [row["forward"] for row in json.loads(out)["expiries"]], [70, 70, 66, 72], atol=0.01
    )
    deal = {"right": "put", "strike": 70, "surface": "gas.json"}
    good, bad = price_deals([deal | {"maturity": days / 365} for days in (90, 75)])
    exact = np.exp(-0.04 * 90 / 365) * black(72, 70, 0.3 * (90 / 365) ** 0.5, -1)
    assert good["price"] == pytest.approx(exact, abs=0.01) and "own future" in bad["status"]


def test_a_stock_whose_price_moved_during_the_download_is_no_future():
    def prices(strike, side, life):
        spot = dict(zip((7, 14, 30, 60), (100, 100.2, 100.8, 101.3), strict=True))[
            round(365 * life)
        ]
        return np.exp(-0.04 * life) * black(
            spot * np.exp(0.04 * life), strike, 0.3 * life**0.5, side
        )

    parts = (
        frame([days], lambda _: np.arange(80, 125, 5.0), prices, lambda p, _: 0.02 + 0 * p, spot)
        for days, spot in ((7, 100), (14, 100.2), (30, 100.8), (60, 101.3))
    )
    found = jt.fit_surface(jt.read_chain(pd.concat(parts).assign(style="european")))
    assert not isinstance(found.market, jt.FuturesStrip)


@pytest.mark.parametrize(
    ("name", "strike", "days", "exercise", "exact"),
    [("american", 60, 80, jt.American(), 8.727), ("seasonal", 3.9, 50, jt.European(), 0.4565)],
)
def test_the_faults_of_0_2_0(name, strike, days, exercise, exact):
    found = jt.fit_surface(jt.read_chain(FAULTS / f"futures_{name}.csv"))
    assert found.report.inside == 1
    assert jt.price(jt.Option(jt.Call(strike), days / 365, exercise), found) == pytest.approx(
        exact, rel=2e-4
    )


@needs_data
def test_vix_is_known_by_its_root():
    found = jt.fit_surface(jt.read_chain(DATA / "chains" / "datashop_vix_2016-06-01.csv"))
    assert isinstance(found.market, jt.FuturesStrip)
    assert found.report.inside == 1 and not found.report.warnings
