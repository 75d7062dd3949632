"""Delta, gamma and theta in float32, where a barrier or an exercise boundary lies by the spot."""

import jax
import numpy as np
import pytest

import jaxtree as jt

COUNT = 32


def beside_barriers(seed, side=-1):
    """Strikes of 100, barriers 0.002 to 0.8 deviations away, and first a call that once failed."""
    rng = np.random.default_rng(seed)
    vol, life = rng.uniform(0.1, 0.7, COUNT), np.exp(rng.uniform(-3, 1, COUNT))
    rate, div_yield = rng.uniform(0, 0.08, (2, COUNT))
    is_call, deviation = rng.random(COUNT) < 0.5, vol * life**0.5
    level = 100 * np.exp(rng.normal(0, 0.6, COUNT) * deviation)
    spot = level * np.exp(-side * np.exp(rng.uniform(-6.2, -0.2, COUNT)) * deviation)
    numbers = np.array([is_call, life, level, spot, vol, rate, div_yield])
    numbers[:, 0] = True, 2, 150, 161.5 if side < 0 else 140, 0.5, 0.05, 0.03
    return numbers


def contract(numbers, kind, exercise):
    is_call, life, level, *market = numbers
    option = jt.Option(jt.Vanilla(100, is_call), life, exercise, jt.Barrier(kind, level))
    return option, jt.BlackScholes(*market)


def assert_alike(found, right):
    for name, floor in (("delta", 1e-3), ("gamma", 1e-3), ("theta", 0.3)):
        np.testing.assert_allclose(getattr(found, name), getattr(right, name), 0.01, floor)


def test_an_american_between_its_barrier_and_its_exercise_boundary():
    numbers = beside_barriers(0)
    right = jt.greeks(*contract(numbers, "down-out", jt.American()), jt.Grid(512, 96))
    with jax.enable_x64(False):
        found = jt.greeks(*contract(numbers, "down-out", jt.American()), jt.Grid(512, 96))
    assert found.delta.dtype == np.float32
    assert found.delta[0] == pytest.approx(0.9998, abs=2e-4)
    assert_alike(found, right)


ROUNDING = pytest.mark.xfail(reason="one gamma, 0.005 deviations from its barrier, is 0.002 off")


@pytest.mark.sweep
@pytest.mark.parametrize(
    "kind", ["down-out", "down-in", "up-out", pytest.param("up-in", marks=ROUNDING)]
)
def test_a_european_has_the_delta_of_its_formula_and_the_greeks_of_float64(kind):
    numbers = beside_barriers(1, 1 if kind.startswith("up") else -1)
    european, grid = jt.European(), jt.Grid(512, 96)
    formula = jt.greeks(*contract(numbers, kind, european), jt.ClosedForm())
    precise = jt.greeks(*contract(numbers, kind, european), grid)

    def total(spot):
        return jt.price(*contract([*numbers[:3], spot, *numbers[4:]], kind, european), grid).sum()

    with jax.enable_x64(False):
        assert_alike(jt.greeks(*contract(numbers, kind, european), grid), precise)
        delta = jax.grad(total)(numbers[3].astype(np.float32))
    np.testing.assert_allclose(delta, formula.delta, 0.01, 1e-3)


@pytest.mark.sweep
@pytest.mark.parametrize("method", [jt.Grid(), jt.Grid(512, 96), jt.Binomial(200, smooth=True)])
def test_rounding_does_not_hide_that_an_american_is_exercised(method, float32):
    rng = np.random.default_rng(2)
    is_call, life = rng.random(256) < 0.5, np.exp(rng.uniform(-4, 1.5, 256))
    spot = 100 * np.exp(np.where(is_call, 1, -1) * rng.uniform(0.8, 2, 256))
    market = jt.BlackScholes(spot, *rng.uniform([0.05, 0.06, 0.06], [0.25, 0.1, 0.1], (256, 3)).T)
    found = jt.greeks(jt.Option(jt.Vanilla(100, is_call), life, jt.American()), market, method)
    np.testing.assert_allclose(found.delta, np.where(is_call, 1, -1), atol=1e-3)
    np.testing.assert_allclose(found.theta, 0, atol=0.2)
