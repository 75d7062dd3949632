"""Asians and lookbacks on one asset: formulas, the two grids, and their edges."""

import jax
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

import jaxtree as jt
from benchmarks import references
from tests import quantlib

MARKET, PROCESS = jt.BlackScholes(100, 0.3, 0.06, 0.02), quantlib.process(100.0, 0.3, 0.06, 0.02)
DATES = np.array([20, 21, 90, 200, 300]) / 365
SMALL = jt.PathGrid(96, 24)


def test_linetskys_continuous_asians():
    # Linetsky (2004), Table 3, and a price without volatility.
    vol, rate, life = [0.1, 0.3, 0.5, 0.5, 0], [0.02, 0.18, 0.05, 0.05, 0.05], [1, 1, 1, 2, 0.5]
    want = [0.0559860415, 0.2183875466, 0.2464156905, 0.350095219, 0.024587214]
    got = jt.price(jt.Option(jt.Call(2, jt.Average()), life), jt.BlackScholes(2, vol, rate))
    assert_allclose(got, want, atol=1e-6)


def test_the_last_month_has_its_price_and_gamma():
    option = jt.Option(jt.Vanilla(100, [True, False], jt.Average(np.arange(232, 253) / 252)), 1)
    got = jt.greeks(option, jt.BlackScholes(100, 0.3, 0.04))
    assert_allclose([got.price[0], got.gamma[0]], [13.3444, 0.0131], rtol=4e-3)


@pytest.mark.slow
def test_geometric_asians_against_quantlib():
    past = [90.0, 104.0]
    theirs = ql.DiscreteAveragingAsianOption(
        ql.Average.Geometric,
        90.0 * 104.0,
        2,
        [quantlib.date(time) for time in DATES],
        quantlib.payoff(False, 101),
        quantlib.european(1),
    )
    want = quantlib.value(theirs, ql.AnalyticDiscreteGeometricAveragePriceAsianEngine(PROCESS))
    option = jt.Option(jt.Put(101, jt.Average(DATES[::-1], past_fixings=past, geometric=True)), 1)
    assert_allclose(jt.price(option, MARKET), want, rtol=1e-9)
    assert_allclose(jt.price(option, MARKET, SMALL), want, atol=2e-3)

    floating = jt.Option(jt.Call(0, jt.Average(floating=True, geometric=True)), 1)
    assert jt.default_method(floating, MARKET) == jt.ClosedForm()
    assert_allclose(jt.price(floating, MARKET), jt.price(floating, MARKET, SMALL), atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("call", [True, False])
def test_continuous_lookbacks_against_quantlib_also_without_drift(call):
    past, strikes = (108.0, 94.0)[not call], [90.0, 100.0, 115.0]
    fixed, floating = (jt.RunningMax, jt.RunningMin)[:: 1 if call else -1]
    engine = ql.AnalyticContinuousFixedLookbackEngine(PROCESS)
    want = [
        quantlib.value(
            ql.ContinuousFixedLookbackOption(past, quantlib.payoff(call, k), quantlib.european(1)),
            engine,
        )
        for k in strikes
    ]
    option = jt.Option(jt.Vanilla(strikes, call, fixed(past_fixings=past)), 1)
    assert_allclose(jt.price(option, MARKET), want, rtol=1e-9)
    option = jt.Option(jt.Vanilla(0, call, floating(floating=True)), 1)
    market = jt.BlackScholes(100, 0.3, 0.03, 0.03 + np.array([0, 1e-9, 0.01, 0.011, -0.02]))
    assert_allclose(jt.price(option, market), jt.price(option, market, SMALL), atol=5e-3)


@pytest.mark.slow
def test_a_floating_lookback_on_twelve_dates():
    option = jt.Option(jt.Put(0, jt.RunningMax(np.arange(13) / 12, floating=True)), 1)
    got = jt.greeks(option, jt.BlackScholes(1, 0.2, 0.05))
    assert_allclose([got.price, got.delta, got.gamma], [0.10878, 0.10878, 0], atol=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["escrowed", "proportional"])
def test_the_two_grids_agree_with_curves_and_dividends(model):
    dividends = jt.Dividends([DATES[2], 0.7], 2.0 if model == "escrowed" else 0.02, model)
    market = jt.BlackScholes(
        100, jt.Curve([0.3, 1], [0.4, 0.2]), jt.Curve([0.5, 1], [0, 0.07]), 0, dividends
    )
    average = jt.Average(DATES, floating=model == "escrowed", past_fixings=[97, 99])
    option = jt.Option(jt.Vanilla(2 if average.floating else 98, [True, False], average), 1)
    assert_allclose(jt.price(option, market), jt.price(option, market, jt.PathGrid()), atol=1e-3)


@pytest.mark.slow
def test_greeks_are_the_slopes_of_the_price():
    def price(spot=100.0, vol=0.3, rate=0.06, elapsed=0.0):
        option = jt.Option(jt.Call(101, jt.Average(DATES - elapsed)), 1 - elapsed, jt.American())
        paid = jt.Dividends([0.4 - elapsed], 2)
        return option, jt.BlackScholes(spot, vol, rate, dividends=paid), SMALL

    def slope(name, at, by):
        return np.subtract(*(jt.price(*price(**{name: at + h})) for h in (by, -by))) / (2 * by)

    got = jt.greeks(*price())
    want = (
        slope("spot", 100, 0.5),
        slope("vol", 0.3, 0.01),
        slope("rate", 0.06, 0.005),
        slope("elapsed", 0, 0.004),
    )
    assert_allclose([got.delta, got.vega, got.rho, got.theta], want, rtol=0.01)
    assert_allclose(jax.grad(lambda vol: jt.price(*price(vol=vol)))(0.3), got.vega, rtol=1e-6)


@pytest.mark.parametrize("method", [None, SMALL], ids=["default", "path grid"])
def test_what_is_already_fixed(method):
    option = jt.Option(jt.Call(90, jt.Average([0.0], past_fixings=[80, 120, 108])), [0, 1])
    assert_allclose(jt.price(option, MARKET, method), [12, 12 * np.exp(-0.06)], rtol=1e-12)


@pytest.mark.slow
def test_a_right_that_begins_on_a_fixing_and_a_large_variance():
    average = jt.Average([1] * 5, floating=True, past_fixings=[100] * 3)
    got = jt.price(jt.Option(jt.Put(0, average), 1, jt.American(1.0)), MARKET, SMALL)
    assert_allclose(got, 3 / 8 * jt.price(jt.Option(jt.Put(100), 1), MARKET), atol=5e-3)
    wild = jt.BlackScholes(100, 1.2, 0.05)
    got = jt.price(jt.Option(jt.Call(200, jt.Average([5.0])), 5), wild)
    assert_allclose(got, jt.price(jt.Option(jt.Call(200), 5), wild), atol=5e-3)


def test_refusals():
    with pytest.raises(ValueError, match="give the fixings to come"):
        jt.price(jt.Option(jt.Call(90, jt.Average(past_fixings=[100])), 1), MARKET)
    with pytest.raises(ValueError, match="a past fixing is -1"):
        jt.RunningMax(past_fixings=[-1])
    with pytest.raises(jt.TooLargeError):
        jt.price(jt.Option(jt.Call(90, jt.Average()), 1), MARKET, jt.PathGrid(10**5))


@pytest.mark.slow
def test_a_bermudan_asian_whose_fixings_are_bunched_at_the_end_of_a_long_life():
    times = np.array([1.985, 1.995, 2.0])
    option = jt.Option(jt.Call(120.5, jt.Average(times)), 2.0, jt.Bermudan(times))
    true = references.bermudan_asian(True, 120.5, times, 100, 0.59, 0.046, 1201)
    assert jt.price(option, jt.BlackScholes(100, 0.59, 0.046)) == pytest.approx(true, abs=0.02)
