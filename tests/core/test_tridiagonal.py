"""The parallel solve, run on the CPU, beside a dense one and beside the sequential one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxtree.core.devices import Target, shaped_for
from jaxtree.core.solvers.tridiagonal import System, solve

LANES = 24


def seeded(nodes, stiffest=1e4):
    """Each lane has its own stiffness, and some nodes have no neighbours, as beyond a barrier."""
    rng = np.random.default_rng(nodes)
    stiffness = np.geomspace(1e-3, stiffest, LANES) * (rng.random((nodes, LANES)) > 0.03)
    before, after = stiffness * rng.uniform(0.5, 2, (2, nodes, LANES))
    before[0] = after[-1] = 0
    return System(before, after, rng.uniform(0, 1, (nodes, LANES)))


def densely(system):
    def one(before, after, right):
        matrix = np.diag(1 + before + after) - np.diag(before[1:], -1) - np.diag(after[:-1], 1)
        return np.linalg.solve(matrix, right)

    return np.stack(list(map(one, *(array.T for array in system[:3]))), 1)


def both_ways(function, *arguments):
    """In parallel, and node by node."""
    with shaped_for(Target.accelerator()):
        parallel = jax.jit(function)(*arguments)
    with shaped_for(Target.cpu()):
        return parallel, jax.jit(function)(*arguments)


@pytest.mark.parametrize("nodes", [2, 4, 5, 16, 17, 67, 513])
def test_any_number_of_nodes(nodes):
    system = seeded(nodes)
    for found in both_ways(solve, system, 1.0):
        assert_allclose(found, densely(system), rtol=1e-10)


@pytest.mark.parametrize("both_ends", [None, False, True])
def test_a_floor_and_its_derivatives(both_ends):
    system, rng = seeded(65, 30), np.random.default_rng(0)
    floor = np.where(rng.random((65, LANES)) < 0.2, -np.inf, rng.uniform(0, 0.8, (65, LANES)))
    system = system._replace(keep=rng.uniform(0.5, 2, (65, LANES)))

    def results(*inputs):
        def values(*inputs):
            return solve(*inputs, both_ends if both_ends is None else jnp.array(both_ends))

        found, pull_back = jax.vjp(values, *inputs)
        return found, pull_back(jnp.cos(found)), jax.jvp(values, inputs, (*inputs[:2], found))[1]

    parallel, sequential = both_ways(results, system, 0.7, np.maximum(floor, -1e30))
    assert 0.05 < (sequential[0] == floor).mean() < 0.95
    assert_array_equal(parallel[0] == floor, sequential[0] == floor)
    for found, wanted in zip(*map(jax.tree.leaves, (parallel, sequential)), strict=True):
        assert_allclose(found, wanted, rtol=1e-9, atol=1e-12)
    assert_allclose(*both_ways(solve, system, 0.7, floor), rtol=1e-13)


def test_a_floor_under_a_drift_that_makes_coefficients_negative():
    drift = np.linspace(-1, 1, LANES) * np.pad(np.ones((31, 1)), ((1, 1), (0, 0)))
    right, floor = np.random.default_rng(0).uniform(0, 1, (2, 33, LANES))
    assert_allclose(*both_ways(solve, System(-drift, drift, right), 1.0, floor), atol=1e-12)


def test_a_step_of_no_length_changes_no_digit():
    system = seeded(129)
    assert_array_equal(both_ways(solve, system, 0.0)[0], system.right)


@pytest.mark.parametrize("nodes", [129, 2049])
def test_float32_is_as_accurate_as_node_by_node_however_stiff(nodes):
    system = jax.tree.map(np.float32, seeded(nodes, 1e9))

    def results(system):
        found, pull_back = jax.vjp(
            lambda right: solve(system._replace(right=right), 1.0), system.right
        )
        return found, *pull_back(system.right)

    true = both_ways(results, jax.tree.map(np.float64, system))[1]
    with jax.enable_x64(False):
        parallel, sequential = both_ways(results, system)
    errors = [abs(np.asarray(own, float) / true - 1).max((1, 2)) for own in (parallel, sequential)]
    assert np.max(errors) < 1e-5 and (errors[0] < 2 * errors[1]).all(), errors


def test_outside_the_verbs_the_platform_chooses():
    traced = jax.jit(solve).trace(seeded(65), 1.0)
    assert "while" in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "while" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_the_adjoint_is_the_transpose():
    system, weights = seeded(67), np.random.default_rng(1).normal(size=(67, LANES))

    def adjoint(right):
        return jax.grad(lambda own: (weights * solve(system._replace(right=own), 1.0)).sum())(right)

    for found in both_ways(adjoint, system.right):
        assert_allclose(
            (found * system.right).sum(0), (weights * densely(system)).sum(0), rtol=1e-9
        )
