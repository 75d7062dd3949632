"""Dates, barriers, dividends and curves on the tree and the grid, against independent prices."""

import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.interpolate import CubicSpline

import jaxtree as jt
from tests import quantlib

TREE = jt.Binomial(1000, "kyng", smooth=True, extrapolate=True)
METHODS = pytest.mark.parametrize("method", [TREE, jt.Grid(512, 96)], ids=["tree", "grid"])
MARKET = jt.BlackScholes(100.0, 0.3, 0.06, 0.02)
PROCESS = quantlib.process(100.0, 0.3, 0.06, 0.02)


def one_date(value_then, time):
    """Today's value of a function of the price at `time`, on a fine grid."""
    z = np.linspace(-8, 8, 200_001)
    prices = 100 * np.exp((0.04 - 0.045) * time + 0.3 * np.sqrt(time) * z)
    return np.exp(-0.06 * time) * integrate.trapezoid(stats.norm.pdf(z) * value_then(prices), z)


def european(payoff, maturity, spots):
    return np.asarray(
        jt.price(jt.Option(payoff, maturity), jt.BlackScholes(spots, 0.3, 0.06, 0.02))
    )


@pytest.mark.slow
@METHODS
def test_an_exercise_date_between_steps_is_not_moved(method):
    times = np.array([0.0, 0.1001, 0.1005, 0.1009, 0.9995, 1.0])
    want = [
        one_date(lambda s, t=t: np.maximum(125 - s, european(jt.Put(125), 1 - t, s)), t)
        for t in times
    ]
    option = jt.Option(jt.Put(125), 1, jt.Bermudan(times[:, None]))
    got = jt.price(option, MARKET, method)
    assert (abs(got - np.array(want)) < np.where(times == 0.9995, 2e-3, 2e-4)).all()  # a last step
    assert_allclose(np.diff(got[1:4]), np.diff(want[1:4]), rtol=0.1)


@METHODS
def test_a_barrier_watched_on_dates(method):
    levels = np.linspace(85, 99, 8)
    want = [
        one_date(lambda s, b=b: np.where(s > b, european(jt.Call(90), 0.5877, s), 2), 0.4123)
        for b in levels
    ]
    barrier = jt.Barrier("down-out", levels, rebate=2, times=[0.4123, 0.4123])
    assert_allclose(
        jt.price(jt.Option(jt.Call(90), 1, barriers=barrier), MARKET, method), want, atol=5e-4
    )


def test_fifty_barrier_checks_against_quadrature():
    def on_a_grid(level):
        x = np.log(level) + (np.arange(2000) + 0.5) * 5e-4
        step = stats.norm((0.1 - 0.045) * 0.004, 0.3 * 0.004**0.5)
        kernel, values = 5e-4 * step.pdf(x - x[:, None]), np.maximum(np.exp(x) - 100, 0)
        for _ in range(49):
            values = kernel @ values
        return np.exp(-0.02) * 5e-4 * step.pdf(x - np.log(100)) @ values

    levels = [85, 95, 99]
    barrier = jt.Barrier("down-out", levels, times=np.arange(1, 51) * 0.004)
    got = jt.price(jt.Option(jt.Call(100), 0.2, barriers=barrier), jt.BlackScholes(100, 0.3, 0.1))
    assert_allclose(got, [on_a_grid(level) for level in levels], atol=5e-4)


@pytest.mark.slow
@METHODS
def test_an_american_with_a_first_exercise_date(method):
    start = 200 / 365
    grid = np.geomspace(15, 600, 400)
    then = [quantlib.precise_american(False, 120, 1 - start, s, 0.3, 0.06, 0.02) for s in grid]
    want = one_date(CubicSpline(grid, then), start)
    assert_allclose(
        jt.price(jt.Option(jt.Put(120), 1, jt.American(start)), MARKET, method), want, atol=5e-4
    )


@pytest.mark.parametrize("kind", ["up-in", "up-out", "down-in", "down-out"])
@METHODS
def test_barriers_have_no_sawtooth(method, kind):
    levels = 100 * np.exp((1 if "up" in kind else -1) * np.linspace(-0.01, 0.4, 42))
    payoff = jt.Call(95.0) if "up" in kind else jt.Put(105.0)
    option = jt.Option(payoff, 1.0, barriers=[jt.Barrier(kind, levels, rebate=3.0)])
    # Checked at nodes alone, these prices are out by up to 0.3.
    assert_allclose(jt.price(option, MARKET, method), jt.price(option, MARKET), atol=1e-3)


@pytest.mark.parametrize("effect", ["in", "out"])
@METHODS
def test_double_barriers(method, effect):
    kind = ql.DoubleBarrier.KnockIn if effect == "in" else ql.DoubleBarrier.KnockOut
    theirs = ql.DoubleBarrierOption(
        kind, 70, 135, 0, quantlib.payoff(True, 95), quantlib.european(1)
    )
    want = quantlib.value(theirs, ql.AnalyticDoubleBarrierEngine(PROCESS))
    barriers = [jt.Barrier(f"down-{effect}", 70), jt.Barrier(f"up-{effect}", 135)]
    assert_allclose(
        jt.price(jt.Option(jt.Call(95), 1, barriers=barriers), MARKET, method), want, atol=1e-3
    )


@pytest.mark.slow
@METHODS
def test_one_touches(method):
    for payoff in (jt.DigitalCall([90, 100, 101, 130], 15), jt.DigitalPut([70, 99, 100, 110], 15)):
        option = jt.Option(payoff, 1, jt.American())
        assert_allclose(jt.price(option, MARKET, method), jt.price(option, MARKET), rtol=1e-4)


@pytest.mark.slow
@METHODS
def test_american_barriers(method):
    # A put that is knocked out below its exercise boundary is exercised first.
    plain = quantlib.precise_american(False, 100, 1, 100, 0.3, 0.06, 0.02)
    out = jt.Option(jt.Put(100), 1, jt.American(), [jt.Barrier("down-out", [40, 98])])
    touch = jt.price(jt.Option(jt.DigitalPut(98, 2), 1, jt.American()), MARKET)
    assert_allclose(jt.price(out, MARKET, method), [plain, touch], atol=5e-4)

    # Reflection gives the knock-in call whose barrier is below its strike (Haug, 2001).
    power = 2 * 0.04 / 0.09 - 1
    want = 0.9**power * quantlib.precise_american(True, 100, 1, 81, 0.3, 0.06, 0.02)
    knock_in = jt.Option(jt.Call(100), 1, jt.American(), [jt.Barrier("down-in", 90)])
    assert_allclose(jt.price(knock_in, MARKET, method), want, atol=5e-4)


@pytest.mark.parametrize("model", ["spot", "escrowed"])
@pytest.mark.parametrize("call", [True, False])
def test_americans_with_cash_dividends(model, call):
    times, amounts = [40 / 365, 200 / 365, 364 / 365], [2.0, 5.0, 3.0]
    want = quantlib.with_dividends(call, 95, times, amounts, model)
    market = jt.BlackScholes(
        100, 0.3, 0.06, 0.02, jt.Dividends([*times, 1.5], [*amounts, 9], model)
    )
    option = jt.Option((jt.Call if call else jt.Put)(95), 1, jt.American())
    assert_allclose(jt.price(option, market, TREE), want, atol=1e-3)


@METHODS
def test_curves(method):
    times, rates, vols = [0.2, 0.6, 1.0], [0.01, 0.05, 0.07], [0.45, 0.35, 0.3]
    dates = [quantlib.date(t) for t in times]
    discounts = np.exp(-np.multiply(rates, times))
    process = quantlib.process(
        100.0,
        ql.BlackVarianceCurve(quantlib.TODAY, dates, vols, quantlib.DAYS),
        ql.DiscountCurve([quantlib.TODAY, *dates], [1, *discounts], quantlib.DAYS),
        0.02,
    )
    vol, rate = jt.Curve.from_implied_vols(times, vols), jt.Curve.from_zero_rates(times, rates)
    market = jt.BlackScholes(100, vol, rate, jt.Curve([5.0], [0.02]))
    theirs = ql.VanillaOption(quantlib.payoff(False, 110), quantlib.american(1))
    coarse, fine = (
        quantlib.value(theirs, ql.FdBlackScholesVanillaEngine(process, t, 1200))
        for t in (1460, 2920)
    )
    got = jt.price(jt.Option(jt.Put(110), 1, jt.American()), market, method)
    assert_allclose(got, 2 * fine - coarse, atol=5e-4)
    option = jt.Option(jt.Put(110), 0.6)
    assert_allclose(
        jt.price(option, market), jt.price(option, jt.BlackScholes(100, 0.35, 0.05, 0.02))
    )


def test_a_function_payoff_is_smoothed_too():
    straddle = jt.Option(lambda s: jnp.abs(s[0] - 103), 1)
    want = european(jt.Call(103), 1, 100) + european(jt.Put(103), 1, 100)
    assert_allclose(jt.price(straddle, MARKET), want, atol=1e-4)


@METHODS
def test_greeks_with_next_to_no_volatility_in_float32(method, float32):
    market = jt.BlackScholes(100, [0, 1e-4], 0.05, dividends=jt.Dividends([0.5], [2], "escrowed"))
    got = jt.greeks(jt.Option(jt.Put([[103], [110]]), 1), market, method)
    assert_allclose(got.delta, [[0, 0], [-1, -1]], atol=5e-3)


@pytest.mark.slow
def test_a_barrier_watched_for_a_part_of_the_life():
    option = jt.Option(jt.Call(1.1), 0.5, barriers=jt.Barrier("down-out", 1.05, start=0, end=0.25))
    assert jt.price(option, jt.BlackScholes(1.1, 0.1, 0.04, 0.02)) == pytest.approx(
        0.032925, abs=2e-6
    )

    # From a later start, it is the whole barrier on whatever the price is then.
    whole = jt.Option(jt.Call(100), 0.6, barriers=jt.Barrier("down-out", 90))
    want = one_date(lambda s: np.asarray(jt.price(whole, jt.BlackScholes(s, 0.3, 0.06, 0.02))), 0.4)
    late = jt.Option(jt.Call(100), 1, barriers=jt.Barrier("down-out", 90, start=0.4, end=1))
    assert_allclose(jt.price(late, MARKET), want, atol=5e-4)
    assert_allclose(
        jt.price(late, jt.MultiBlackScholes([100], 0.3, 0, 0.06, 0.02)), want, atol=1e-2
    )
    with pytest.raises(ValueError, match="part of the life"):
        jt.price(late, MARKET, TREE)


@pytest.mark.slow
@pytest.mark.heavy
def test_theta_of_a_daily_barrier_near_its_level():
    def value(level, elapsed):
        x = np.log(level) + (np.arange(2000) + 0.5) * 5e-4
        first, step = (stats.norm(0.055 * t, 0.3 * t**0.5) for t in (0.004 - elapsed, 0.004))
        kernel, values = 5e-4 * step.pdf(x - x[:, None]), np.maximum(np.exp(x) - 100, 0)
        for _ in range(49):
            values = kernel @ values
        return np.exp(-0.1 * (0.2 - elapsed)) * 5e-4 * first.pdf(x - np.log(100)) @ values

    levels = [98, 99.5]
    barrier = jt.Barrier("down-out", levels, times=np.arange(1, 51) * 0.004)
    got = jt.greeks(jt.Option(jt.Call(100), 0.2, barriers=barrier), jt.BlackScholes(100, 0.3, 0.1))
    assert_allclose(got.theta, [(value(h, 1e-6) - value(h, -1e-6)) / 2e-6 for h in levels], 5e-3)
