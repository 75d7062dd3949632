"""Strong drifts, large variances, and dividends next to barriers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from tests import quantlib

TOLERANCE = 2e-5 * 100


def on_the_grid(vol, rate, div_yield=0.0):
    """A flat curve keeps the formulas away."""
    return jt.BlackScholes(100, vol, jt.Curve([50.0], np.array(rate)[..., None]), div_yield)


@pytest.mark.slow
def test_a_barrier_that_the_drift_leaves_behind():
    life, vol, rate, level = np.transpose(
        [(5, 0.01, 0.1, 99.9), (5, 0.03, 0.1, 99.5), (2, 0.01, 0.05, 99.9), (30, 0.25, 0.1, 93)]
    )
    option = jt.Option(jt.Call(100), life, barriers=jt.Barrier("down-out", level))
    want = jt.price(option, jt.BlackScholes(100, vol, rate))
    assert_allclose(jt.price(option, on_the_grid(vol, rate)), want, atol=TOLERANCE)


@pytest.mark.slow
def test_americans_with_a_strong_drift_or_two_boundaries_also_under_jit():
    rows = [(100, 10, 0.2, 0.15, 0), (100, 30, 0.2, 0.05, 0), (100, 1, 0.03, 0.08, 0)]
    want = [quantlib.precise_american(False, k, life, 100, *market) for k, life, *market in rows]
    # By a fine grid of second order with exact exercise, in C.
    rows, want = (
        [*rows, (390, 5, 0.1, -0.01, -0.04), (100, 1, 0.3, 0, 0)],
        [*want, 290.258, 11.9235],
    )
    strike, life, *market = np.transpose(rows)
    inputs = jt.Option(jt.Put(strike), life, jt.American()), on_the_grid(*market)
    assert_allclose(plain := jt.price(*inputs), want, atol=TOLERANCE)
    assert_allclose(jax.jit(jt.price)(*inputs), plain, rtol=1e-10)


def test_a_large_variance():
    life = np.array([3.0, 30.0])
    dividends = jt.Dividends(np.stack([life * 0 + 1 / 365, 0.999 * life], 1), 0.5)
    market = jt.BlackScholes(100, [1.5, 0.3], 0.05, dividends=dividends)
    got = jt.price(jt.Option(jt.Call(100), life, jt.American()), market)
    assert_allclose(got, [81.565, 83.391], atol=TOLERANCE)  # by the same grid in C


@pytest.mark.slow
def test_a_dividend_today_or_at_maturity_beside_a_barrier():
    option = jt.Option(jt.Call(90), 1, barriers=jt.Barrier("down-out", [94.9, 94.99, 95.01]))
    got = jt.greeks(option, jt.BlackScholes(100, 0.2, 0.03, dividends=jt.Dividends([0], [5])))
    want = jt.greeks(option, jt.BlackScholes(95, 0.2, 0.03))
    assert_allclose([got.delta, got.gamma], [want.delta, want.gamma], rtol=0.02, atol=1e-9)

    levels, flat = np.arange(60.0, 76, 2), jt.BlackScholes(100, 0.25, 0.03)

    def knocked_out(payoff, market=flat):
        return jt.price(jt.Option(payoff, 1, barriers=jt.Barrier("down-out", levels)), market)

    lost = knocked_out(jt.Put(levels + 3)) + knocked_out(jt.DigitalPut(levels + 3, 110 - levels))
    paying = jt.BlackScholes(100, 0.25, 0.03, dividends=jt.Dividends([1], [3]))
    assert_allclose(
        knocked_out(jt.Put(110), paying), knocked_out(jt.Put(113)) - lost, atol=TOLERANCE
    )


def test_exercise_just_before_a_barrier():
    option = jt.Option(jt.Call(90), 1, jt.American(), jt.Barrier("up-out", 102))
    market = jt.BlackScholes(100, 0.1, 0.03, dividends=jt.Dividends([0.5], [2]))
    assert jt.price(option, market) == pytest.approx(10.66173, abs=TOLERANCE)  # by the grid in C


def test_dates_that_differ_by_rounding_and_a_jump_in_a_function():
    barrier = jt.Barrier("up-out", 130, times=[1 - 1e-9, 1])
    got = jt.price(jt.Option(jt.Call(100), 1, barriers=barrier), jt.BlackScholes(100, 0.25, 0.03))
    assert got == pytest.approx(4.44441, abs=TOLERANCE)  # by quadrature
    market = jt.BlackScholes(100, 0.2, 0.03)
    got = jt.price(jt.Option(lambda s: jnp.where(s[0] > 103, 100.0, 0.0), 1), market)
    assert_allclose(got, jt.price(jt.Option(jt.DigitalCall(103, 100), 1), market), atol=TOLERANCE)


def test_an_american_butterfly_is_exercised_on_its_peak():
    market, peak = jt.BlackScholes(100, 0.3, 0.05, 0.02), jt.Barrier("up-out", 104, rebate=5)
    butterfly = jt.Option(lambda s: jnp.maximum(5 - abs(s[0] - 104), 0), 1, jt.American())
    want = jt.price(jt.Option(jt.Call(99), 1, barriers=peak), market)  # by formula
    assert_allclose(jt.price(butterfly, market), want, atol=TOLERANCE)
