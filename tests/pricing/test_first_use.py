"""What a new user meets: float32, printing, and the usual slips."""

import datetime

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from benchmarks import precision

PUT, MARKET = jt.Option(jt.Put(60), 0.5), jt.BlackScholes(62, 0.31, 0.04)
DAYS = np.array([1, 2, 7, 30]) / 365
SLOW = ("American with dividends", "double barrier", "European on a smile")


@pytest.mark.parametrize(
    "kind", ["barrier", *(pytest.param(k, marks=pytest.mark.slow) for k in SLOW)]
)
def test_prices_and_greeks_in_float32_are_those_of_float64(kind):
    miss, shares = precision.measure(kind, precision.COUNTS[kind] // 4, seed=1)
    assert miss < 3e-5
    assert min(shares.values()) >= 0.95, shares


@pytest.mark.slow
def test_a_lookback_on_close_dates_in_float32():
    def value():
        highest = jt.RunningMax(np.arange(1, 13) / 12 * 8 / 365)
        return jt.price(jt.Option(jt.Call(100.7, highest), 8 / 365), jt.BlackScholes(100, 0.75))

    with jax.enable_x64(False):
        narrow = float(value())
    assert narrow == pytest.approx(float(value()), abs=1e-3)


def test_a_far_barrier_in_float32_leaves_the_plain_gamma_and_no_price_below_zero(float32):
    market = jt.BlackScholes(100, 0.15, 0.04)
    far = jt.Option(jt.Put(100), DAYS, barriers=jt.Barrier("down-out", 80))
    plain = jt.greeks(jt.Option(jt.Put(100), DAYS), market)
    assert_allclose(jt.greeks(far, market).gamma, plain.gamma, rtol=1e-3)
    near = jt.Barrier("up-out", np.linspace(100.01, 101, 200))
    assert jt.price(jt.Option(jt.Call(100), 1, barriers=near), market).min() >= 0


@pytest.mark.slow
def test_a_call_that_is_never_exercised_has_the_europeans_rho_however_deep():
    calls, market = jt.Call([[50], [80], [300]]), jt.BlackScholes(100, 0.3)
    american = jt.greeks(jt.Option(calls, DAYS, jt.American()), market)
    assert_allclose(american.rho, jt.greeks(jt.Option(calls, DAYS), market).rho, atol=1e-12)
    assert american.price.min() >= 0


def test_values_and_results_print_their_numbers():
    assert repr(MARKET) == "BlackScholes(spot=62, vol=0.31, rate=0.04, div_yield=0)"
    assert repr(PUT) == "Option(payoff=Put(strike=60), maturity=0.5, exercise=European())"
    assert repr(jt.Greeks(*np.arange(12.0).reshape(6, 2))).startswith("Greeks(price=[0, 1], delta")
    assert repr(jt.Put(np.arange(1000))) == "Put(strike=[0, 1, 2, ..., 997, 998, 999])"


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: jt.BlackScholes(62, 31), "vol is 31: its unit is a fraction"),
        (lambda: jt.Black(62, 0.3, 4), "rate is 4: its unit is a fraction"),
        (lambda: jt.MultiBlackScholes([1, 2], [20, 30], 0.5), "vol is 20 or more"),
        (lambda: jt.Option(jt.Put(60), 180), "maturity is 180: its unit is years"),
    ],
)
def test_a_likely_wrong_unit_warns_at_the_users_line(slip, message):
    with pytest.warns(UserWarning, match=message) as caught:
        slip()
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: jt.price(MARKET, PUT), "give the option first"),
        (lambda: jt.implied_vol(PUT, MARKET, 4.0), r"implied_vol\(quote, option, market\)"),
        (lambda: jt.Option(jt.Put(60), 0.5, jt.Barrier("up-out", 70)), "as barriers="),
        (lambda: jt.BlackScholes(62, 0.3, dividends=0.02), "div_yield"),
        (lambda: jt.Vanilla(60, ["call", "put"]), "True or False"),
        (lambda: jt.Option(jt.Put(60), datetime.timedelta(30)), "years from now"),
        (lambda: jt.Put(np.array([1, None])), "astype"),
    ],
)
def test_a_slip_is_told_its_remedy(slip, message):
    with pytest.raises(TypeError, match=message):
        slip()
