"""Listed stock options with cash dividends, and the conventions of a desk."""

import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

import jaxtree as jt
from benchmarks.desk_book import RATE, random_desk
from tests import finite_differences, quantlib

GREEKS = ("price", "delta", "gamma", "theta", "vega", "rho")


def shares_right(desk, nodes):
    """For the price and each Greek, the share of the book within the manual's tolerance."""
    got = jt.greeks(*desk.values())
    want = np.transpose(
        [
            finite_differences.greeks(
                call, spot, strike, days / 365, vol, RATE, [(d / 365, amount) for d in ex], nodes
            )
            for call, spot, strike, days, vol, _, amount, ex in zip(
                *desk, desk.ex_days, strict=True
            )
        ]
    )
    scale = desk.spot / 100
    floors = [2e-3 * scale, 1e-4, 2e-5 / scale, 5e-3 * scale, 2e-2 * scale, 2e-2 * scale]
    return {
        name: np.mean(abs(getattr(got, name) - true) <= np.maximum(floor, relative * abs(true)))
        for name, true, floor, relative in zip(GREEKS, want, floors, [0] + [0.005] * 5, strict=True)
    }


@pytest.mark.sweep
@pytest.mark.heavy
def test_the_desk_book_near_ex_dates_too():
    desk = random_desk(20, seed=3)
    desk = desk._replace(first=np.where(np.arange(20) % 2, desk.first, 1 + np.arange(20) % 3))
    shares = shares_right(desk._replace(days=desk.days + (desk.days - desk.first) % 91 // 90), 400)
    assert shares.pop("price") == 1 and min(shares.values()) >= 0.95, shares


def test_a_dividend_tomorrow():
    dividends = jt.Dividends((1 + 91 * np.arange(9)) / 365, 2.0)
    option = jt.Option(jt.Call(78), 2, jt.American())
    got = jt.greeks(option, jt.BlackScholes(100, 0.25, 0.04, dividends=dividends))
    assert_allclose([got.vega, got.rho], [16.06, 22.08], rtol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["spot", "escrowed"])
def test_calls_and_puts_against_quantlib(model):
    times, amounts = [40 / 365, 200 / 365, 364 / 365], [2.0, 5.0, 3.0]
    want = [quantlib.with_dividends(call, 95, times, amounts, model) for call in (True, False)]
    dividends = jt.Dividends([*times, 1.5], [*amounts, 9], model)
    option = jt.Option(jt.Vanilla(95, [True, False]), 1, jt.American())
    found = jt.estimate(option, jt.BlackScholes(100, 0.3, 0.06, 0.02, dividends))
    assert_allclose(found.price, want, atol=2e-3)
    assert (found.error < 1e-2).all()


@pytest.mark.slow
def test_a_tile_does_not_change_a_price_and_implied_vol_inverts_it():
    desk = random_desk(70, seed=1)
    option, market = desk.values()
    prices = jt.price(option, market)
    assert_allclose(jt.price(*desk.head(3).values()), prices[:3], rtol=1e-13)
    found = jt.implied_vol(prices, option, market)
    solved = found.status == jt.Status.SOLVED
    assert solved.mean() > 0.9 and (found.status[~solved] == jt.Status.NOT_IDENTIFIED).all()
    assert_allclose(found.vol[solved], desk.vol[solved], atol=1e-6)


@pytest.mark.slow
def test_proportional_dividends():
    dividends = jt.Dividends([0.7, 0.2, 1.5], [0.03, 0.02, 0.5], "proportional")
    market, european = jt.BlackScholes(100, 0.3, 0.05, 0, dividends), jt.Option(jt.Call(90), 1)
    lower = jt.price(european, jt.BlackScholes(100 * 0.97 * 0.98, 0.3, 0.05))
    assert_allclose(jt.price(european, market), lower, rtol=1e-12)
    assert_allclose(jt.price(european, market, jt.Grid()), lower, atol=2e-5 * 100)
    american = jt.Option(jt.Vanilla(90, [True, False]), 1, jt.American())
    tree = jt.Binomial(1000, "kyng", smooth=True, extrapolate=True)
    assert_allclose(jt.price(american, market), jt.price(american, market, tree), atol=2e-3)
    with pytest.raises(ValueError, match="fraction of the price"):
        jt.Dividends([0.5], [1.5], "proportional")


@pytest.mark.slow
def test_options_on_futures():
    got = jt.greeks(jt.Option(jt.Call(50), 0.3846), jt.Black(49, 0.2, 0.05))
    assert got.rho == pytest.approx(-0.747, abs=5e-4) and got.div_rho == 0
    put = jt.Option(jt.Put(50), 1, jt.American())
    future, stock = (
        jt.greeks(put, m) for m in (jt.Black(49, 0.2, 0.05), jt.BlackScholes(49, 0.2, 0.05, 0.05))
    )
    assert_allclose(
        future.price, quantlib.precise_american(False, 50, 1, 49, 0.2, 0.05, 0.05), 1e-6
    )
    assert_allclose([future.rho, future.theta], [stock.rho + stock.div_rho, stock.theta])


def test_the_floor_of_an_implied_volatility_needs_no_fine_grid():
    put, paid = jt.Option(jt.Put(110), 1, jt.American()), jt.Dividends([0.1], [2])
    market = jt.BlackScholes(100, 0, 0.04, dividends=paid)
    assert jt.default_method(put, market).narrowed(put, market) == jt.Grid()
    assert_allclose(jt.price(put, market), 112 * np.exp(-0.004) - 100, rtol=1e-6)


def test_div_rho_against_quantlib():
    theirs = ql.VanillaOption(quantlib.payoff(True, 95), quantlib.european(1))
    theirs.setPricingEngine(ql.AnalyticEuropeanEngine(quantlib.process(100.0, 0.3, 0.06, 0.02)))
    got = jt.greeks(jt.Option(jt.Call(95), 1), jt.BlackScholes(100, 0.3, 0.06, 0.02))
    assert_allclose([got.div_rho, got.theta], [theirs.dividendRho(), theirs.theta()], rtol=1e-10)


def test_a_quote_out_of_range_comes_with_its_bound():
    option = jt.Option(jt.Call([2600, 100, 100]), 133 / 252)
    found = jt.implied_vol([1529.75, 101, 8], option, jt.BlackScholes([4127.83, 100, 100], 0, 0.01))
    assert_allclose(found.bound, [1541.52, 100, np.nan], atol=5e-3)
    _, status = found  # still a pair
    assert status.tolist() == [jt.Status.TOO_LOW, jt.Status.TOO_HIGH, jt.Status.SOLVED]
