"""The engines on a local volatility, beside a shifted lognormal and a flat market."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from tests.made_up_chains import americans, black

LEVELS = np.geomspace(5, 900, 120)
SHIFTED = jt.LocalVol(100, [0.3, 1], LEVELS, [0.15 * (1 + 60 / LEVELS)] * 2, 0.03, 0.03)
"""Its price plus 60 is that of `LOGNORMAL`."""
LOGNORMAL = jt.BlackScholes(160, 0.15, 0.03, 0.03)


def test_europeans_before_between_and_after_the_dates():
    strike, life = np.array([[70.0], [99.97], [125]]), np.array([1e-4, 0.01, 0.3, 0.55, 2.5])
    want = np.exp(-0.03 * life) * black(160, strike + 60, 0.15 * life**0.5, -1)
    assert_allclose(jt.price(jt.Option(jt.Put(strike), life), SHIFTED), want, rtol=3e-4, atol=6e-4)
    assert jt.price(jt.Option(jt.Put(103), 0), SHIFTED) == 3


def test_a_wild_table_still_has_no_arbitrage():
    vols = np.exp(np.random.default_rng(0).uniform(-4.5, 1, (2, 120)))
    market, strikes = jt.LocalVol(100, [0.3, 1], LEVELS, vols, 0, 0), np.linspace(40, 200, 300)
    lives = np.array([[0.01], [0.29], [0.3], [0.3001], [0.6], [1], [1.5]])
    calls = np.asarray(jt.price(jt.Option(jt.Call(strikes), lives), market))
    assert np.diff(calls, 2).min() > -1e-11 and np.diff(calls, axis=0).min() > -1e-9
    puts = jt.price(jt.Option(jt.Put(strikes), lives), market)
    assert_allclose(calls - puts, 100 - strikes + 0 * lives, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("exercise", [jt.European(), jt.American()], ids=["tree", "grid"])
def test_greeks_hold_the_volatility_at_each_price(exercise):
    got = jt.greeks(jt.Option(jt.Put(104), 0.8, exercise), SHIFTED)
    want = jt.greeks(jt.Option(jt.Put(164), 0.8, exercise), LOGNORMAL)
    for name in ("price", "delta", "gamma", "theta"):
        assert_allclose(getattr(got, name), getattr(want, name), rtol=2e-3, err_msg=name)
    bumped = jt.LocalVol(100, [0.3, 1], LEVELS, SHIFTED.vols, 0.03, 0.03, vol_shift=[1e-3, -1e-3])
    up, down = jt.price(jt.Option(jt.Put(104), 0.8, exercise), bumped)
    assert_allclose(got.vega, (up - down) / 2e-3, rtol=2e-3)


@pytest.mark.slow
def test_gamma_by_two_derivatives_in_float32(float32):
    def value(spot):
        market = jt.LocalVol(spot, [1], LEVELS, [0.15 * (1 + 60 / LEVELS)], 0.03, 0.03)
        return jt.price(jt.Option(jt.Call(104), 0.8), market)

    want = jt.greeks(jt.Option(jt.Call(164), 0.8), jt.BlackScholes(160, 0.15, 0.03, 0.03))
    assert_allclose(value(100.0), want.price, rtol=4e-4)
    assert_allclose(jax.grad(jax.grad(value))(100.0), want.gamma, rtol=0.02)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "contract",
    [
        lambda s: jt.Option(jt.Call(100 + s), 1, barriers=jt.Barrier("down-out", 88 + s)),
        lambda s: jt.Option(jt.Put(100 + s, jt.Average(np.arange(1, 8) / 7)), 1),
        lambda s: jt.Option(jt.Put(95 + s, jt.RunningMin()), 1),
    ],
    ids=["barrier", "Asian", "lookback"],
)
def test_exotics_by_the_default_and_by_sampling(contract):
    want = jt.price(contract(60), LOGNORMAL)
    assert_allclose(jt.price(contract(0), SHIFTED), want, atol=5e-3)
    assert_allclose(jt.price(contract(0), SHIFTED, jt.MonteCarlo(2**16)), want, rtol=2e-3)


@pytest.mark.slow
def test_cash_dividends_are_escrowed():
    paid, life = jt.Dividends([0.2, 0.7], [2, 3], "escrowed"), np.array([0.7, 1])
    flat = jt.LocalVol(100, [1], [50, 150], [[0.3, 0.3]], 0.05, 0.01, paid)
    for exercise in (jt.European(), jt.American()):
        option = jt.Option(jt.Call(95), life, exercise)
        want = jt.price(option, jt.BlackScholes(100, 0.3, 0.05, 0.01, paid))
        assert_allclose(jt.price(option, flat), want, atol=2e-3)


@pytest.mark.slow
def test_americans_against_plain_finite_differences():
    strikes, sides = np.array([80.0, 100, 120]), -np.ones(3)
    want = americans(strikes, sides, 1, 100, lambda _: 0.06, 0.06, [], lambda s, _: 0.15 + 9 / s)
    market = jt.LocalVol(100, SHIFTED.times, LEVELS, SHIFTED.vols, 0.06, 0.06)
    assert_allclose(jt.price(jt.Option(jt.Put(strikes), 1, jt.American()), market), want, atol=3e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1], [90, 110], [0.2, 0.2, 0.2]), "a row of vols for each time"),
        (([1], [110, 90], [0.2, 0.2]), "they must increase"),
        (([1], [90, 110], [0.2, np.nan]), "a vol is nan"),
        (([1, 1], [90, 110], np.ones((2, 2))), "a time is 1"),
    ],
)
def test_bad_tables_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        jt.LocalVol(100, *arguments)


def test_a_wild_wing_does_not_lose_the_grid():
    """A call without a yield is never exercised, so the tree's European price is the American's."""
    market = jt.LocalVol(100, [0.1, 1], [100, 130, 200], [[0.3, 2, 40], [0.3, 0.3, 0.3]], 0.04)
    call = jt.Call([90, 110])
    want = jt.price(jt.Option(call, 1), market)
    assert_allclose(jt.price(jt.Option(call, 1, jt.American()), market), want, rtol=1e-3)


@pytest.mark.slow
def test_a_sampled_step_that_ends_on_a_date_keeps_its_derivative_in_time():
    def slope(market, method):
        return jax.grad(lambda life: jt.price(jt.Option(jt.Call(100), life), market, method))(1.0)

    table = jt.LocalVol(100, [0.5, 1.5], [50, 150], [[0.2, 0.2], [0.3, 0.3]], 0.05)
    curve = jt.BlackScholes(100, jt.Curve([0.5, 1.5], [0.2, 0.3]), 0.05)
    assert_allclose(slope(table, jt.MonteCarlo(2**17)), slope(curve, None), rtol=0.02)
