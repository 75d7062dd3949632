"""Every derivative is right, or raises."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from benchmarks import references
from benchmarks.derivatives import SWEEPS, measure
from tests.marks import swept

PAGE = (Path(__file__).parents[2] / "docs" / "jax.md").read_text()
PUT = jt.Option(jt.Put(100), 1, jt.American())


@pytest.mark.parametrize("name", SWEEPS)
def test_the_manual_has_each_promise(name):
    cells = next(line for line in PAGE.splitlines() if line.startswith(f"| {name} |")).split("|")
    shares = [float(cell.strip(" %")) / 100 for cell in cells[-3:-1]]
    assert shares == pytest.approx([SWEEPS[name].first, SWEEPS[name].second])


@pytest.mark.slow
@pytest.mark.parametrize("name", swept(SWEEPS, but=["barrier"], marks=[pytest.mark.heavy]))
def test_each_default_keeps_its_promise(name):
    first, second = measure(name, 3, seed=1).max((0, 2, 3))
    assert first <= SWEEPS[name].first and second <= SWEEPS[name].second


@pytest.mark.slow
@pytest.mark.parametrize(
    "market",
    [
        lambda vol: jt.BlackScholes(100, jt.Curve([1], vol[None]), 0.05),
        lambda vol: jt.LocalVol(100, [1], [80, 120], jnp.full((1, 2), vol), 0.05),
    ],
    ids=["curve", "smile"],
)
def test_an_americans_volga_sees_the_boundary_move(market):
    def value(vol):
        return jt.price(PUT, market(vol))

    assert jax.jit(jax.hessian(value))(0.2) == pytest.approx(9.99, rel=0.02)


@pytest.mark.slow
def test_the_second_derivative_in_a_correlation():
    def value(corr):
        market = jt.MultiBlackScholes([100] * 3, 0.25, corr, 0.03)
        return jt.price(jt.Option(jt.Put(100, jt.Min()), 1), market)

    assert jax.jit(jax.grad(jax.grad(value)))(0.3) == pytest.approx(-2.70, rel=0.04)


@pytest.mark.slow
def test_a_kink_along_a_row_of_a_lattices_nodes_leaves_it_smooth():
    sweep = SWEEPS["American on 2 assets"]

    def terms(strike):
        return sweep.named([133.4, strike, 1.3276, 0.3455, 0.0219, 0.0269, 120.3, 0.3087, 0.3717])

    both = jax.jit(jax.value_and_grad(lambda strike: jt.price(*sweep.deal(terms(strike)))))
    for strike in (97.0, 99.0, 100.0):
        true = sweep.true(terms(strike + 0.5)) - sweep.true(terms(strike - 0.5))
        assert_allclose(both(strike), (sweep.true(terms(strike)), true), rtol=2e-3)


@pytest.mark.slow
def test_the_gradient_in_a_dividend_at_a_very_large_variance():
    vols, amounts = np.array([1.5, 2.5, 3.0, 3.0]), np.array([2.0, 1.0, 0.7, 3.0])

    def value(amounts):
        market = jt.BlackScholes(100, vols, 0.04, dividends=jt.Dividends([0.8], amounts[:, None]))
        return jt.price(jt.Option(jt.Call(100), 5), market, jt.Grid(512, 96))

    def true(vol, amount):
        return references.call_with_a_dividend(100, 100, 5, vol, 0.04, 0.8, amount)

    up, down = (np.vectorize(true)(vols, amounts + move) for move in (0.01, -0.01))
    assert_allclose(jax.jvp(value, (amounts,), (np.ones(4),))[1], (up - down) / 0.02, rtol=3e-3)


def test_what_cannot_be_had_raises_and_says_what_to_do():
    def sampled(vol):
        return jt.price(PUT, jt.BlackScholes(100, vol, 0.05), jt.MonteCarlo(256))

    def on_a_tree(vol):
        return jt.price(PUT, jt.BlackScholes(100, vol, 0.05), jt.Binomial(8))

    with pytest.raises(ValueError, match="sampled exercise policy: take gamma from `greeks`"):
        jax.hessian(sampled)(0.2)
    with pytest.raises(ValueError, match="third derivative: take a difference"):
        jax.grad(jax.grad(jax.grad(on_a_tree)))(0.2)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.checkpoint], ids=["plain", "traced"])
def test_a_reused_payoff_sees_what_it_captures_now(wrap):
    terms, market = {"strike": 90.0, "weights": np.ones(1)}, jt.BlackScholes(100, 0.2, 0.05)

    def payoff(prices):
        return jnp.maximum(prices @ terms["weights"] - terms["strike"], 0)

    def value(payoff):
        return wrap(lambda: jt.price(jt.Option(payoff, 1), market, jt.Binomial(8)))()

    assert value(payoff) == pytest.approx(value(jt.Call(90)))
    terms["strike"] = 110.0
    assert value(payoff) == pytest.approx(value(jt.Call(110)))
    terms["weights"] *= 2
    assert value(payoff) == pytest.approx(2 * value(jt.Call(55)))


def on_a_small_tree(payoff, vol=0.2):
    return jt.price(jt.Option(payoff, 1), jt.BlackScholes(100, vol, 0.05), jt.Binomial(8))


def test_a_reused_payoff_sees_what_a_jitted_helper_captures():
    def payoff(prices):
        return helper(prices)

    for strike in (90, 110):
        strikes = jnp.full(1, strike)
        helper = jax.jit(lambda prices, own=strikes: jnp.maximum(prices - own, 0).sum())
        assert on_a_small_tree(payoff) == pytest.approx(on_a_small_tree(jt.Call(strike)))


def test_a_payoff_may_capture_a_random_key():
    def payoff(prices):
        return prices[0] * jax.random.uniform(key)

    for key in jax.random.split(jax.random.key(0)):
        true = float(jax.random.uniform(key) * on_a_small_tree(jt.Call(0)))
        assert on_a_small_tree(payoff) == pytest.approx(true)
        assert jax.jit(lambda vol: on_a_small_tree(payoff, vol))(0.2) == pytest.approx(true)


def test_a_payoff_may_have_only_a_reverse_derivative():
    @jax.custom_vjp
    def call(price):
        return jnp.maximum(price - 97, 0)

    call.defvjp(lambda price: (call(price), price), lambda price, weight: (weight * (price > 97),))
    vega = jax.grad(on_a_small_tree, 1)
    assert vega(lambda prices: call(prices[0]), 0.2) == pytest.approx(float(vega(jt.Call(97), 0.2)))
