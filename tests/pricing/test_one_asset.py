"""Properties, edge cases, Greeks and implied volatilities, by default and on a tree."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from tests import quantlib

TREE = jt.Binomial(1024, "kyng", smooth=True, extrapolate=True)
METHODS = pytest.mark.parametrize("method", [None, TREE], ids=["default", "tree"])
COUNT = 64
RNG = np.random.default_rng(1)
BOOK = {
    "strike": RNG.uniform(70, 130, COUNT),
    "maturity": RNG.integers(30, 731, COUNT) / 365,
    "spot": np.full(COUNT, 100.0),
    "vol": RNG.uniform(0.1, 0.6, COUNT),
    "rate": RNG.uniform(0, 0.08, COUNT),
    "div_yield": RNG.uniform(0, 0.04, COUNT),
}


def book(payoff=jt.Put, exercise=None, **changes):
    """Every variation has the same shapes, and so shares one compilation."""
    strike, maturity, *market = (np.resize(v, COUNT) for v in (BOOK | changes).values())
    return jt.Option(payoff(strike), maturity, exercise or jt.American()), jt.BlackScholes(*market)


@np.vectorize
def true_put(strike, maturity, spot, vol, rate, div_yield):
    """Any maturity is one year at other rates."""
    scaled = vol * maturity**0.5, rate * maturity, div_yield * maturity
    return quantlib.precise_american(False, strike, 1, spot, *scaled)


@pytest.fixture(scope="module")
def true_greeks():
    def bumped(name, h):
        return [true_put(**BOOK | {name: BOOK[name] + k * h}) for k in (1, -1)]

    value, (up, down) = true_put(**BOOK), bumped("spot", 0.05)
    slopes = {"delta": (up - down) / 0.1, "gamma": (up - 2 * value + down) / 0.05**2}
    for greek, name, sign in [("theta", "maturity", -1), ("vega", "vol", 1), ("rho", "rate", 1)]:
        slopes[greek] = sign * np.subtract(*bumped(name, 1e-4)) / 2e-4
    return slopes | {"price": value}


FLOORS = {"delta": 1e-4, "gamma": 2e-5, "theta": 5e-3, "vega": 2e-2, "rho": 2e-2}


def share_right(got, want, name):
    return np.mean(abs(got - want[name]) <= np.maximum(0.005 * abs(want[name]), FLOORS[name]))


@pytest.mark.slow
@METHODS
def test_greeks(method, true_greeks):
    got = jt.greeks(*book(), method)
    assert_allclose(got.price, true_greeks["price"], atol=2e-3)
    for name in FLOORS:
        assert share_right(getattr(got, name), true_greeks, name) >= 0.95, name


@pytest.mark.slow
def test_grad_of_the_default_price(true_greeks):
    option, market = book()
    slope = jax.grad(lambda market: jt.price(option, market).sum())(market)
    assert share_right(slope.spot, true_greeks, "delta") >= 0.95
    assert share_right(slope.vol, true_greeks, "vega") >= 0.95


def test_the_gamma_of_a_plain_tree_is_not_zero():
    option, market = jt.Option(jt.Call(105), 1), jt.BlackScholes(100, 0.2, 0.05)
    got, want = jt.greeks(option, market, jt.Binomial(500)), jt.greeks(option, market)
    assert_allclose([got.delta, got.gamma], [want.delta, want.gamma], rtol=3e-3)


@pytest.mark.slow
def test_greeks_beside_a_barrier_with_curves_and_dates():
    option = jt.Option(jt.Call(100), 1, barriers=jt.Barrier("down-out", [80, 99.5]))
    want = jt.greeks(option, jt.BlackScholes(100, 0.3, 0.05))
    curves = jt.Curve([0.4, 2], [0.3, 0.3]), jt.Curve([0.7], [0.05])
    got = jt.greeks(option, jt.BlackScholes(100, *curves), TREE)
    for name in ("price", "delta", "theta", "vega", "rho"):
        assert_allclose(getattr(got, name), getattr(want, name), rtol=0.02, err_msg=name)
    # Within one node of the barrier the stencil is one-sided, and gamma only of first order.
    assert (abs(got.gamma / want.gamma - 1) < np.array([1e-3, 0.1])).all()


@pytest.mark.slow
@METHODS
def test_edge_cases(method):
    rows = [  # strike, maturity, spot, vol, rate, yield
        (100, 1, 90, 0, 0.05, 0),
        (110, 14 / 365, 100, 0.1, 0.05, 0),
        (110, 0, 100, 0.2, 0.05, 0),
        (120, 40, 100, 0, 0.01, 0.5),  # best exercised inside its life
        (100, 3, 80, 0.03, 0, -0.05),  # by symmetry, a call at a negative rate
    ]
    got = jt.greeks(*book(**dict(zip(BOOK, np.array(rows).T, strict=True))), method)
    assert_allclose(got.price[:5], [10, 10, 10, 108.9809045611846, 20], rtol=5e-6)
    assert_allclose(got.delta[:3], -1, atol=1e-7)
    assert_allclose([got.gamma[:2], got.vega[:2], got.theta[:2]], 0, atol=1e-8)
    assert all(np.isfinite(values).all() for values in jax.tree.leaves(got))


def test_exercise_just_before_a_dividend_and_dividends_of_nothing():
    option = jt.Option(jt.Call(2800), 28 / 365, jt.American())

    def value(times, amounts):
        return jt.price(option, jt.BlackScholes(2900, 0.2, dividends=jt.Dividends(times, amounts)))

    assert value([27 / 365], [40]) == pytest.approx(124.303, abs=2e-3)
    assert value([], []) == value([0.01], [0]) == jt.price(option, jt.BlackScholes(2900, 0.2))


@METHODS
@pytest.mark.parametrize("scale", [1e-4, 1e6])
def test_scaling(method, scale):
    base = jt.greeks(*book(), method)
    got = jt.greeks(*book(strike=BOOK["strike"] * scale, spot=100 * scale), method)
    for name, power in (dict.fromkeys(FLOORS, 1) | {"price": 1, "delta": 0, "gamma": -1}).items():
        assert_allclose(getattr(got, name) / scale**power, getattr(base, name), 1e-6, 1e-8)


@pytest.mark.parametrize("method", [None, jt.Binomial(100)])
def test_put_call_parity(method):
    call, put = (jt.price(*book(payoff, jt.European()), method) for payoff in (jt.Call, jt.Put))
    forward = 100 * np.exp(-BOOK["div_yield"] * BOOK["maturity"])
    assert_allclose(call - put, forward - BOOK["strike"] * np.exp(-BOOK["rate"] * BOOK["maturity"]))


def test_more_rights_are_worth_more_and_prices_are_monotone():
    dates = jt.Bermudan(BOOK["maturity"][:, None] * [0.21, 0.5, 0.77])
    american, bermudan, european = (
        jt.price(*book(exercise=e)) for e in (None, dates, jt.European())
    )
    assert (american >= bermudan - 2e-4).all() and (bermudan >= european - 1e-5).all()
    for name, sign in [("strike", 1), ("maturity", 1), ("vol", 1), ("spot", -1), ("rate", -1)]:
        moved = jt.price(*book(**{name: BOOK[name] * 1.05}))
        assert (sign * (moved - american) >= -1e-5).all(), name


@METHODS
def test_float32_is_right_to_2e_5_of_the_spot(method, true_greeks, float32):
    got = jt.price(*book(), method)
    assert got.dtype == np.float32
    assert_allclose(got, true_greeks["price"], atol=2e-3)


@pytest.mark.parametrize("method", [None, jt.Binomial(100)])
def test_implied_vol_inverts_the_method_that_prices(method):
    option, market = book()
    quotes = jt.price(option, market, method)
    found = jt.implied_vol(
        quotes, option, jt.BlackScholes(100, 0, market.rate, market.div_yield), method
    )
    intrinsic = quotes <= option.payoff(market.spot[:, None]) + 1e-9
    assert 0 < intrinsic.sum() < 10
    assert (found.status == np.where(intrinsic, jt.Status.NOT_IDENTIFIED, jt.Status.SOLVED)).all()
    assert_allclose(found.vol[~intrinsic], market.vol[~intrinsic], atol=1e-7)


@pytest.mark.slow
def test_implied_vol_with_dividends_and_its_derivative():
    option, method = jt.Option(jt.Call(95), 1, jt.American()), jt.Binomial(60, smooth=True)

    def market(vol):
        return jt.BlackScholes(100, vol, 0.03, dividends=jt.Dividends([0.4], [4]))

    quote, vega = jax.jvp(lambda vol: jt.price(option, market(vol), method), (0.27,), (1.0,))
    vol, slope = jax.value_and_grad(lambda q: jt.implied_vol(q, option, market(1), method).vol)(
        quote
    )
    assert_allclose([vol, slope], [0.27, 1 / vega], rtol=1e-8)


def test_each_quote_gets_its_status():
    rows = [  # quote, strike, maturity, spot, rate
        (1529.75, 2600, 133 / 252, 4127.83, 0.01),
        (1576.65, 500, 93 / 365, 2076.65, 0),
        (101, 100, 1, 100, 0),
        (np.nan, 100, 1, 100, 0),
        (1e-12, 200, 0.1, 100, 0),
        (0, 200, 0.1, 100, 0),
    ]
    quote, strike, maturity, spot, rate = np.array(rows).T
    found = jt.implied_vol(
        quote, jt.Option(jt.Call(strike), maturity), jt.BlackScholes(spot, 1, rate)
    )
    want = ["too low", "not identified", "too high", "invalid", "solved", "not identified"]
    assert found.labels().tolist() == want
    assert (jnp.isnan(found.vol) == (found.status != jt.Status.SOLVED)).all()


def test_a_price_that_turns_may_have_two_volatilities():
    option, market = jt.Option(jt.DigitalCall([90, 120, 120]), 1), jt.BlackScholes(100, 0.3)
    quotes = jt.price(option, market).at[2].set(0.5)
    found = jt.implied_vol(quotes, option, market)
    assert found.labels().tolist() == ["solved", "not identified", "too high"]
    assert_allclose(found.vol[0], 0.3)
