"""The published figures of Kyng (2005) and of Korn and Müller (2010), with their true inputs."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt

CORR = [[1, 0.9, 0.6], [0.9, 1, 0.8], [0.6, 0.8, 1]]
SPOTS = np.array([5.0, 3.0, 2.0])
THREE = jt.MultiBlackScholes(SPOTS, [0.2, 0.4, 0.1], CORR, 0.06, [0.04, 0.01, 0.02])


def metals(corr=0.7, rate=0.1):
    return jt.MultiBlackScholes([380, 400], 0.2, corr, rate)


def test_kyngs_two_asset_examples():
    def value(weights, strike, market):
        return jt.price(
            jt.Option(jt.Call(strike, jt.Basket(weights)), 5), market, jt.Lattice(60, "kyng")
        )

    exchange = jt.Option(jt.Call(0, jt.Basket([1, -1])), 5)
    two_calls = value([1, 0], 380, metals()) + value([0, 1], 400, metals())
    analytic = jt.price(jt.Option(jt.Call([380, 400]), 5), jt.BlackScholes([380, 400], 0.2, 0.1))
    published = {
        44.25: value([1, -1], 0, metals()),
        44.21: jt.price(exchange, metals(), jt.ClosedForm()),
        59.73: value([1, -1], 0, metals(rate=0.06)) * np.exp(0.3),
        38.11: value([1, -1], 20, metals(rate=0.06)),
        324.66: two_calls,
        324.60: analytic.sum(),
        324.53: value([1, 1], 780, metals(0.99)),
        311.92: value([1, 1], 780, metals(0.0)),
    }
    assert_allclose(list(published.values()), list(published), rtol=0, atol=0.005)


@pytest.mark.parametrize(
    ("payoff", "tree", "analytic"), [(jt.Call, 0.5145, 0.5156), (jt.Put, 0.4328, 0.4340)]
)
def test_kyngs_three_options(payoff, tree, analytic):
    each = jt.Option(payoff(SPOTS, jt.Basket(np.eye(3))), 0.25)
    assert abs(jt.price(each, THREE, jt.Lattice(30, "kyng")).sum() - tree) < 5e-5
    singly = jt.BlackScholes(SPOTS, THREE.vol, 0.06, THREE.div_yield)
    assert abs(jt.price(jt.Option(payoff(SPOTS), 0.25), singly).sum() - analytic) < 5e-5


def test_kyngs_appendix():
    put = jt.Option(jt.Put(10, jt.Basket([1, 1, 1])), 0.25)
    values = [jt.price(put, THREE, jt.Lattice(m, "kyng")) for m in (4, 20, 30)]
    assert_allclose(
        [values[0] * np.exp(0.015), *values], [0.4214, 0.4151, 0.4139, 0.4134], atol=5e-5
    )

    a = np.array([[0.1, 0, 0], [0.18, 0.087178, 0], [0.03, 0.029824, 0.026656]])
    bs = {"moment": [-0.2, -0.541856, -0.164209], "martingale": [-0.199998, -0.541833, -0.164209]}
    for drift, b in bs.items():
        # Nodes x = A y + b are found with their probabilities only if A and b are the paper's.
        x = jnp.asarray(np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 3, 4]]) @ a.T + b)

        def at_nodes(prices, x=x):
            return (jnp.abs(jnp.log(prices / SPOTS) - x).max(-1) < 4e-6).sum()

        found = jt.price(jt.Option(at_nodes, 0.25), THREE, jt.Lattice(4, "kyng", drift=drift))
        assert_allclose(found * np.exp(0.015), (1 + 4 + 4 + 4 + 16) / 4096)
    node = SPOTS * np.exp(x[-1])
    assert_allclose(x[-1], [-0.099998, -0.100299, 0.061885], atol=2e-6)
    assert_allclose([node.sum(), put.payoff(node)], [9.3656, 0.6344], atol=5e-5)


def test_kyngs_three_dates_against_his_formula():
    def first_is_highest(s):
        return jnp.where((s[0] > s[1]) & (s[0] > s[2]), s[0], 0.0)

    arguments = first_is_highest, [0.25, 0.5, 1.0], 1.0, jt.BlackScholes(100, 0.2, 0.05)
    assert jt.price_on_dates(*arguments) == pytest.approx(29.647365, abs=3e-3)


def test_expectations():
    mean, cov = np.array([0.3, -1.0]), np.array([[0.04, 0.03], [0.03, 0.09]])
    assert_allclose(jt.expectation(jnp.prod, mean, cov, 3), mean.prod() + 0.03)
    got = jt.expectation(jnp.prod, mean, cov, 400, lognormal=True)
    assert_allclose(got, np.exp(mean.sum() + cov.sum() / 2), rtol=1e-5)


BARRIER = jt.Option(
    lambda s: 100.0, 1, barriers=[jt.Barrier("up-in", 25), jt.Barrier("down-out", 15, 1)]
)
PAIR = jt.MultiBlackScholes([20, 30], [0.2, 0.25], 0.5, 0.1)
BARRIER_TABLE = {
    100: (32.40, 33.71, 33.28, 35.26),
    250: (34.88, 34.55, 34.12, 35.65),
    500: (35.65, 34.69, 34.59, 35.71),
}


@pytest.mark.parametrize("n", BARRIER_TABLE)
def test_the_barrier_table(n):
    methods = [jt.Lattice(n, scheme) for scheme in ("beg", "rendleman-bartter", "decoupled")]
    got = [jt.price(BARRIER, PAIR, m) for m in (*methods, jt.Lattice(n, extrapolate=True))]
    assert_allclose(got, BARRIER_TABLE[n], rtol=0, atol=0.006)


def test_the_default_gives_the_continuous_barrier_price():
    assert jt.price(BARRIER, PAIR) == pytest.approx(35.758681, abs=0.005)


@pytest.mark.parametrize("scheme", ["beg", "rendleman-bartter"])
def test_the_three_assets_with_a_negative_probability(scheme):
    market = jt.MultiBlackScholes(100, 0.2, [[1, -0.8, 0.2], [-0.8, 1, -0.6], [0.2, -0.6, 1]], 0.02)
    with pytest.raises(ValueError, match=r"is -0\.025.*'decoupled'"):
        jt.price(jt.Option(jt.Call(100, jt.Max()), 1), market, jt.Lattice(4, scheme))
