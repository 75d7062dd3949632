"""Volatility that is 0 for a while: in the first span, an inner one, the last, or all."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxtree as jt

TIMES = np.array([0.25, 0.6, 1.0])
VOLS = np.array([[0, 0.3, 0.25], [0.2, 0, 0.25], [0.2, 0.3, 0], [0, 0, 0]])
RATE, YIELD = 0.06, 0.01
MARKET = jt.BlackScholes(100, jt.Curve(TIMES, VOLS), RATE, YIELD)
CALL = jt.Option(jt.Call(100), 1)
KNOCK_OUT = jt.Option(jt.Call(100), 1, barriers=jt.Barrier("up-out", 125))


def black(vols):
    forward = 100 * np.exp(RATE - YIELD)
    deviation = np.sqrt(vols**2 @ np.diff(TIMES, prepend=0)) + 1e-12
    high = np.log(forward / 100) / deviation + deviation / 2
    return np.exp(-RATE) * (forward * norm.cdf(high) - 100 * norm.cdf(high - deviation))


def american_put(vols, strike=105, steps=8000):
    """By explicit differences in the log of the forward."""
    logs, gap = np.linspace(-1.5, 1.5, 601, retstep=True)

    def gain(time):
        return np.exp(-RATE * time) * (strike - 100 * np.exp(logs + (RATE - YIELD) * time))

    values = np.maximum(gain(1), 0) + 0 * vols[:, :1]
    for time in np.arange(steps)[::-1] / steps:
        variance = vols[:, [np.searchsorted(TIMES, time + 0.5 / steps)]] ** 2 / steps
        slope = (values[:, 2:] - values[:, :-2]) / (2 * gap)
        values[:, 1:-1] += variance / 2 * (np.diff(values, 2) / gap**2 - slope)
        values = np.maximum(values, gain(time))
    return values[:, 300]


def knock_out(spot=100, rate=RATE):
    """With a volatility of 0.25 up to 0.6 and none after, by the reflection principle."""
    growth, variance, barrier = rate - YIELD, 0.25**2 * 0.6, np.log(125 / spot)
    logs = np.linspace(np.log(100 / spot), barrier, 20001) - 0.4 * growth
    density = norm.pdf(logs, 0.6 * growth - variance / 2, np.sqrt(variance))
    survival = -np.expm1(-2 * barrier * (barrier - logs) / variance)
    amounts = spot * np.exp(logs + 0.4 * growth) - 100
    return np.exp(-rate) * np.trapezoid(density * survival * amounts, logs)


def test_a_european_and_its_vega():
    found = jt.greeks(CALL, MARKET)
    assert_allclose(found.price, black(VOLS))
    assert_allclose(found.vega, (black(VOLS + 1e-6) - black(VOLS - 1e-6)) / 2e-6, atol=1e-6)


@pytest.mark.parametrize(
    "method", [None, jt.Binomial(1024, "kyng", True, True)], ids=["grid", "tree"]
)
def test_an_american(method):
    put = jt.Option(jt.Put(105), 1, jt.American())
    assert_allclose(jt.price(put, MARKET, method), american_put(VOLS), atol=4e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "rtol"), [(None, 2e-3), (jt.MonteCarlo(2**16), 0.03)])
def test_a_barrier_that_the_drift_alone_crosses(method, rtol):
    market = jt.BlackScholes(100, jt.Curve([0.6, 1], [0.25, 0]), RATE, YIELD)
    found = jt.greeks(KNOCK_OUT, market, method)
    rho = (knock_out(rate=RATE + 1e-4) - knock_out(rate=RATE - 1e-4)) / 2e-4
    assert_allclose(found.price, knock_out(), rtol=rtol / 4)
    assert_allclose(found.rho, rho, rtol=5 * rtol)
    assert_allclose(found.delta, (knock_out(100.01) - knock_out(99.99)) / 0.02, atol=rtol / 5)


def test_implied_volatilities_with_a_flat_total_variance():
    def variance(vols):
        curve = jt.Curve.from_implied_vols([0.3, 0.7, 1], vols)
        return jt.BlackScholes(100, curve).variance(np.array(1.0))

    vols = np.array([0.3, 0.3 * np.sqrt(3 / 7), 0.25])
    assert jt.Curve.from_implied_vols([0.3, 0.7, 1], vols).values[1] == 0
    assert_allclose(jax.jit(jax.grad(variance))(vols), [0, 0, 0.5], atol=1e-9)
    with pytest.raises(ValueError, match="must not fall"):
        variance(vols * [1, 0.999, 1])


def test_a_row_of_a_local_volatility():
    for vols in VOLS:
        market = jt.LocalVol(100, TIMES, [50, 200], np.stack([vols, vols], 1), RATE, YIELD)
        assert_allclose(jt.price(CALL, market), black(vols), rtol=2e-4)
    with pytest.raises(ValueError, match="a whole row of 0"):
        jt.LocalVol(100, [1], [50, 200], [[0, 0.2]])


@pytest.mark.parametrize(
    ("vols", "dates", "method", "message"),
    [
        (VOLS[0], [0.1], jt.Binomial(100), "is 0.1.*use a Grid"),
        (VOLS[2], [0.5, 0.8], jt.Binomial(100), "is 0.8.*use a Grid"),
        (VOLS[1], [0.25, 0.4, 0.5], jt.MonteCarlo(), "is 0.5.*third check"),
    ],
)
def test_dates_that_a_method_cannot_tell_apart_are_refused(vols, dates, method, message):
    option = jt.Option(jt.Call(100), 1, barriers=jt.Barrier("up-out", 125, times=dates))
    with pytest.raises(ValueError, match=message):
        jt.price(option, jt.BlackScholes(100, jt.Curve(TIMES, vols)), method)


@pytest.mark.slow
def test_a_lookback_that_is_fixed_before_anything_moves():
    option = jt.Option(jt.Call(100, jt.RunningMax([0.1, 0.2])), 1)
    market = jt.BlackScholes(100, jt.Curve(TIMES, VOLS[0]), RATE, YIELD)
    assert_allclose(jt.price(option, market), np.exp(-RATE) * 100 * np.expm1(0.01), rtol=1e-6)
    with pytest.raises(ValueError, match="0 up to the last fixing"):
        jt.price(option, market, jt.PathGrid())
