"""The published figures of Kyng (2005) and of Korn and Müller (2010), with their true inputs."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from examples import published

THREE = published.kyngs_three_assets()
SPOTS = np.asarray(THREE.spot)


def test_kyngs_prices():
    for label, (ours, theirs, tolerance) in published.kyngs_figures().items():
        assert_allclose(ours, theirs, rtol=0, atol=tolerance, err_msg=label)


def test_kyngs_matrix_vectors_and_sample_node():
    put = jt.Put(10, jt.Basket([1, 1, 1]))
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
    assert_allclose([node.sum(), put(node)], [9.3656, 0.6344], atol=5e-5)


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


@pytest.mark.slow
@pytest.mark.parametrize("n", [100, 250, 500])
def test_the_barrier_table(n):
    assert_allclose(published.barrier_row(n), published.BARRIER_TABLE[n], rtol=0, atol=0.006)


@pytest.mark.slow
def test_the_default_gives_the_continuous_barrier_price():
    assert jt.price(*published.barrier_example()) == pytest.approx(35.758681, abs=0.005)


@pytest.mark.parametrize("scheme", ["beg", "rendleman-bartter"])
def test_the_three_assets_with_a_negative_probability(scheme):
    market = jt.MultiBlackScholes(100, 0.2, [[1, -0.8, 0.2], [-0.8, 1, -0.6], [0.2, -0.6, 1]], 0.02)
    with pytest.raises(ValueError, match=r"is -0\.025.*'decoupled'"):
        jt.price(jt.Option(jt.Call(100, jt.Max()), 1), market, jt.Lattice(4, scheme))
