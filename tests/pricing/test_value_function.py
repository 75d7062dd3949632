"""Values and exercise boundaries from one solve, against a price at each point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxtree as jt
from tests import finite_differences, quantlib
from tests.marks import swept

SPOTS, TIMES = np.array([55.0, 82.0, 100.0, 131.0]), np.array([0.7, 0.0, 0.25])
PUT = jt.Option(jt.Put(100), 1.0, jt.American())
FLAT = jt.BlackScholes(100, 0.3, 0.06)


def black_scholes(side, spot, life, vol=0.3, rate=0.06):
    up = (np.log(spot / 100) + (rate + vol**2 / 2) * life) / (vol * life**0.5)
    chances = stats.norm.cdf(side * up), stats.norm.cdf(side * (up - vol * life**0.5))
    return side * (spot * chances[0] - 100 * np.exp(-rate * life) * chances[1])


def paying(amount=4.0):
    return jt.BlackScholes(100, 0.3, 0.06, dividends=jt.Dividends([0.5], [amount]))


def test_an_american_with_a_dividend():
    found = jt.value_function(PUT, paying(), SPOTS, TIMES)
    for row, time in enumerate(TIMES):
        due = [(0.5 - time, 4.0)] * int(time < 0.5)
        terms = 100, 1 - time, 0.3, 0.06, due, 300
        values, deltas, _ = np.transpose(
            [finite_differences.american(False, spot, *terms) for spot in SPOTS]
        )
        assert_allclose(found.value[row], values, atol=2e-3)
        assert_allclose(found.delta[row], deltas, atol=3e-4)
    late = jt.value_function(PUT, paying(), SPOTS, [1.0, 2.0, 1.0])
    assert_allclose(late.value, 3 * [np.maximum(100 - SPOTS, 0)], atol=1e-9)


@pytest.mark.parametrize("kind", swept(["down-out", "up-in"], but=["down-out"]))
def test_a_barrier_against_its_formula(kind):
    def option(life):
        level = 80 if kind == "down-out" else 132
        return jt.Option(jt.Call(100), life, barriers=jt.Barrier(kind, level, rebate=1))

    found = jt.value_function(option(1.0), FLAT, SPOTS, TIMES)
    exact = jt.greeks(option(1 - TIMES[:, None]), jt.BlackScholes(SPOTS, 0.3, 0.06))
    assert_allclose(found.value, exact.price, atol=1e-3)
    assert_allclose(found.delta, exact.delta, atol=3e-4)


@pytest.mark.sweep
def test_heston_with_its_variance_at_the_mean():
    def market(spot, v0):
        return jt.Heston(spot, v0, 2.0, 0.05, 0.5, -0.6, 0.03)

    found = jt.value_function(jt.Option(jt.Put(100), 1.0), market(100, 0.09), SPOTS, TIMES)
    means = 0.05 + 0.04 * np.exp(-2 * TIMES[:, None])
    exact = jt.greeks(jt.Option(jt.Put(100), 1 - TIMES[:, None]), market(SPOTS, means))
    assert_allclose(found.value, exact.price, atol=5e-3)
    assert_allclose(found.delta, exact.delta, atol=1e-3)


@pytest.mark.slow
@pytest.mark.heavy  # only an optimised program rounds an end of the mesh in two ways
def test_no_heston_market_loses_the_end_of_its_mesh():
    bounds = [0.01, 0.5, 0.02, 0.2, -0.9], [0.2, 4, 0.09, 1.0, 0]
    put, grid = jt.Option(PUT.payoff, 1.0), jt.HestonGrid(128, 32, 24)
    drawn = np.random.default_rng(0).uniform(*bounds, (24, 5))[[4, 6, 12, 19, 23]]
    for terms in [(0.09, 2, 0.04, 0.6, -0.7), *drawn]:
        market = jt.Heston(95, *terms, 0.05)
        found = jt.value_function(put, market, 95, 0, grid).value
        assert_allclose(found, jt.price(put, market), atol=5e-3)


def test_the_derivative_in_time_is_theta_today_too():
    def value(times):
        return jt.value_function(jt.Option(PUT.payoff, 1), FLAT, SPOTS, times).value

    theta = jax.jvp(value, (TIMES,), (np.ones(3),))[1]
    lives = 1 - TIMES[:, None]
    exact = (black_scholes(-1, SPOTS, lives - 1e-5) - black_scholes(-1, SPOTS, lives + 1e-5)) / 2e-5
    assert_allclose(theta, exact, atol=5e-3)


def test_it_is_differentiable_under_vmap():
    def value(vol, spot):
        market = jt.BlackScholes(100, vol, 0.06)
        return jt.value_function(PUT, market, spot, 0.25, jt.Grid(256, 64)).value.sum()

    vols, spots = jnp.array([0.2, 0.4, -1.0]), jnp.array([95.0, 120.0, 100.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value, (0, 1))))(vols, spots)
    later = jt.Option(PUT.payoff, 0.75, jt.American())
    exact = jt.greeks(later, jt.BlackScholes(spots[:2], vols[:2], 0.06))
    found = np.array([values, *slopes])
    assert_allclose(found[:, :2], [exact.price, exact.vega, exact.delta], rtol=3e-3)
    assert np.isnan(values[2])


@pytest.mark.sweep
def test_second_derivatives_and_the_slopes_of_delta():
    def at(spot, vol):
        found = jt.value_function(PUT, jt.BlackScholes(100, vol, 0.06), spot, 0.25)
        return found.value.sum(), found.delta.sum()

    later = jt.Option(PUT.payoff, 0.75, jt.American())
    exact = jax.hessian(lambda s, v: jt.price(later, jt.BlackScholes(s, v, 0.06)), (0, 1))(
        90.0, 0.3
    )
    assert_allclose(jax.hessian(lambda *x: at(*x)[0], (0, 1))(90.0, 0.3), exact, 0.02)
    assert_allclose(jax.grad(lambda *x: at(*x)[1], (0, 1))(90.0, 0.3), exact[0], 0.02)


def test_a_bad_traced_spot_or_time_is_nan():
    value = jax.vmap(lambda *at: jt.value_function(PUT, FLAT, *at, jt.Grid(64, 16)).value.sum())
    found = value(jnp.array([100.0, -1.0, 100.0]), jnp.array([0.1, 0.1, -0.1]))
    assert np.isnan(found).tolist() == [False, True, True]


def test_an_american_that_starts_later():
    later = jt.Option(PUT.payoff, 1.0, jt.American(0.5))
    found, usual = (jt.value_function(own, FLAT, SPOTS, TIMES) for own in (later, PUT))
    assert_allclose(found.value[0], usual.value[0], atol=1e-3)
    assert found.value[0, 0] == pytest.approx(45, 1e-12) and found.value[2, 0] < 44


@pytest.mark.parametrize("x64", swept([True, False], but=[True]))
def test_wide_americans_against_the_integral_equation(x64):
    """The accuracy that the manual states."""
    rng, shares = np.random.default_rng(1), np.array([0, 0.3, 0.7, 0.9, 0.99])
    ranges = [np.log(0.02), 0.08, 0.005, 0.005, -1], [np.log(5), 0.9, 0.1, 0.1, 1]
    log_life, vol, rate, div_yield, side = rng.uniform(*ranges, (64, 5)).T
    life = np.exp(log_life)
    times = life[:, None] * shares
    spots = 100 * np.exp(np.minimum(vol * life**0.5, 0.8)[:, None] * np.linspace(-2.5, 2.5, 21))

    def american(spot, life):
        option = jt.Option(jt.Vanilla(100, side > 0), life, jt.American())
        return option, jt.BlackScholes(spot, vol, rate, div_yield)

    exact = jt.greeks(*american(spots.T[:, None], life - times.T))
    levels = jt.exercise_boundary(*american(100, life), times)
    with jax.enable_x64(x64):
        found = jt.value_function(*american(100, life), spots, times)
        on_a_grid = jt.exercise_boundary(*american(100, life), times, jt.Grid(1024, 256))
    assert_allclose(found.value, exact.price.T, atol=0.01)
    assert_allclose(found.delta, exact.delta.T, atol=3e-3)
    assert_allclose(on_a_grid, levels, 2e-3 if x64 else 0.06)
    assert np.quantile(abs(on_a_grid / levels - 1), 0.85) < 0.01


def test_the_grids_boundary_is_the_integral_equations():
    times, options = [0, 0.5, 0.9, 0.99], jt.Option(jt.Vanilla(100, [0, 1]), 1.0, jt.American())
    market = jt.BlackScholes(100, 0.3, 0.06, 0.04)
    on_a_grid = jt.exercise_boundary(options, market, times, jt.Grid(1024, 256))
    assert_allclose(on_a_grid, jt.exercise_boundary(options, market, times), rtol=1e-3)
    # Just inside it QuantLib's put has no time value, and just outside it has.
    below, above = on_a_grid[0, 0] * np.array([0.997, 1.003])
    assert quantlib.precise_american(False, 100, 1.0, below, 0.3, 0.06, 0.04) < 100 - below + 1e-7
    assert quantlib.precise_american(False, 100, 1.0, above, 0.3, 0.06, 0.04) > 100 - above + 1e-5


def test_a_call_is_exercised_only_before_its_dividend():
    """There the critical spot is that of Roll, Geske and Whaley."""

    def boundary(amount, times):
        return jt.exercise_boundary(
            jt.Option(jt.Call(100), 1, jt.American()), paying(amount), times
        )

    def exact(amount):
        return optimize.brentq(lambda s: black_scholes(1, s - amount, 0.5) - (s - 100), 100, 400)

    assert_allclose(boundary(5.0, [0.2, 0.5, 0.8, 1.0]), [np.inf, exact(5), np.inf, np.inf], 2e-4)
    assert np.isinf(boundary(2.0, [0.2, 0.5, 0.8, 0.9])).all()  # less than the strike's interest
    slope = jax.grad(lambda amount: boundary(amount, 0.5)[0])(5.0)
    assert_allclose(slope, (exact(5.01) - exact(4.99)) / 0.02, 1e-2)


@pytest.mark.parametrize("x64", [True, False])
def test_without_interest_nothing_is_exercised_between_dividends(x64):
    with jax.enable_x64(x64):
        both = jt.Vanilla(100, [0, 1])
        market = jt.BlackScholes(100, 0.25, dividends=jt.Dividends([0.3], [4.0]))
        for exercise in (jt.American(), jt.Bermudan([0.6, 0.9])):
            found = jt.exercise_boundary(jt.Option(both, 1, exercise), market, [0, 0.25, 0.6, 0.9])
            assert found.tolist() == [[0] * 4, [np.inf] * 4]


def test_a_boundary_far_from_the_strike_and_its_limit():
    options = jt.Option(jt.Vanilla(100, [0, 1, 0, 0, 1, 1]), 1.0, jt.American())
    rates, yields = [0.001, 0.05, 0.004, 0.05, 0.05, 0.03], [0.06, 0.001, 0.05, 0, 0, 0.03]
    arguments = options, jt.BlackScholes(100, 0.2, rates, yields), [0, 0.5, 0.9, 1]
    found = jt.exercise_boundary(*arguments, jt.Grid(1024, 256))
    assert_allclose(found, jt.exercise_boundary(*arguments), 2e-3)
    assert_allclose(found[:, -1], [100 / 60, 5000, 8, 100, np.inf, 100])


def test_a_dividend_at_the_maturity():
    market = jt.BlackScholes(100, 0.25, 0.05, dividends=jt.Dividends([1.0], [4.0]))
    options = jt.Option(jt.Vanilla(100, [0, 1]), 1, jt.American())
    assert jt.exercise_boundary(options, market, 1.0).tolist() == [[0], [100]]


def test_the_grids_boundary_under_transformations():
    def level(rate, vol, method):
        return jt.exercise_boundary(PUT, jt.BlackScholes(100, vol, rate), [0.3, 1], method).sum()

    slopes = jax.jit(jax.vmap(jax.grad(level, (0, 1)), (0, 0, None)))
    at = jnp.array([0.02, 0.06]), jnp.array([0.2, 0.4])
    assert_allclose(slopes(*at, jt.Grid(1024, 256)), slopes(*at, None), 0.02)


def test_a_put_waits_for_its_dividend():
    early, just_before, after = jt.exercise_boundary(PUT, paying(1.0), [0.1, 0.45, 0.6])
    assert 0 < early < after and just_before == 0
    assert_allclose(after, jt.exercise_boundary(PUT, FLAT, 0.6), 1e-3)


def test_a_bermudan_has_a_boundary_on_its_dates():
    bermudan = jt.Option(jt.Put(100), 1.0, jt.Bermudan([0.3, 0.6]))
    first, between, last = jt.exercise_boundary(bermudan, FLAT, [0.3, 0.45, 0.6])
    exact = optimize.brentq(lambda spot: black_scholes(-1, spot, 0.4) - (100 - spot), 10, 100)
    assert first < last and between == 0
    assert_allclose(last, exact, 1e-4)


def test_on_a_smile_the_time_value_begins_at_the_boundary():
    smile = jt.LocalVol(100, [2.0], [50, 100, 150], [[0.5, 0.25, 0.2]], rate=0.06)
    (level,) = jt.exercise_boundary(PUT, smile, 0.0)
    spots = level * np.array([0.99, 1.01, 1.02, 1.03])
    fine = jt.price(PUT, jt.LocalVol(spots, smile.times, smile.levels, smile.vols, rate=0.06))
    time_values = fine - (100 - spots)
    assert time_values[0] < 1e-6
    assert_allclose(np.sqrt(time_values[1:] / time_values[1]), [1, 2, 3], 0.1)


def test_what_has_no_value_function_or_boundary():
    two = jt.MultiBlackScholes([100, 100], 0.2, 0.5)
    with pytest.raises(ValueError, match="one diffusing asset"):
        jt.value_function(jt.Option(jt.Put(100, on=jt.Min()), 1), two, SPOTS)
    with pytest.raises(TypeError, match="takes a Grid"):
        jt.value_function(PUT, FLAT, SPOTS, method=jt.Binomial(10))
    with pytest.raises(ValueError, match="a spot is -1"):
        jt.value_function(PUT, FLAT, [-1.0])
    with pytest.raises(ValueError, match="American or Bermudan"):
        jt.exercise_boundary(jt.Option(jt.Put(100), 1), FLAT, 0.5)
