"""A mapped axis is a batch: the same numbers, one loop over tiles, and a tile's memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose

import jaxtree as jt
from benchmarks import boxes
from tests.marks import swept

STRIKES, VOLS = np.array([90.0, 100.0, 115.0]), np.array([0.2, 0.45])
SUBTREE = jt.Subtree([-0.1, 0.0, 0.12], [0.3, 0.4, 0.3])


def one(vol):
    return jt.BlackScholes(100, vol, 0.05)


def two(vol):
    return jt.MultiBlackScholes([100, 95], vol[..., None] * np.ones(2), 0.3, 0.05)


def smile(vol):
    return jt.LocalVol(80 + 50 * vol, [1.0], [80, 120], [[0.3, 0.2]], 0.05)


def scenarios(vol):
    return jt.ScenarioMarket(80 + 50 * vol[..., None], SUBTREE, 4, 0.05)


EARLY, LATE, DATES = jt.American(), jt.European(), [0.5, 1.0]
CASES = {
    "closed form": (jt.ClosedForm(), one, LATE, None),
    "exercise boundary": (jt.ExerciseBoundary.fast(), one, EARLY, None),
    "grid": (jt.Grid(16, 4), one, EARLY, None),
    "binomial": (jt.Binomial(8), one, EARLY, None),
    "implied tree": (jt.ImpliedTree(), smile, LATE, None),
    "asian grid": (jt.AsianGrid(32, 8), one, LATE, jt.Average(DATES)),
    "path grid": (jt.PathGrid(32, 8), one, LATE, jt.RunningMin(DATES)),
    "pair grid": (jt.PairGrid(32, 4), two, LATE, jt.Min()),
    "lattice": (jt.Lattice(4), two, EARLY, jt.Min()),
    "count lattice": (jt.CountLattice(), scenarios, EARLY, None),
    "full tree": (jt.FullTree(), scenarios, EARLY, None),
    "monte carlo": (jt.MonteCarlo(256), two, LATE, jt.Min()),
}


def pricer(name):
    method, market, exercise, on = CASES[name]
    return lambda k, vol: jt.price(jt.Option(jt.Put(k, on), 1, exercise), market(vol), method)


def table(function):
    return jax.vmap(jax.vmap(function, (0, None)), (None, 0))


def batches_in(jaxpr):
    """How many options each use of the primitive values."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "jaxtree":
            yield equation.invars[0].aval.size
        for inner in jax.tree.leaves(equation.params):
            yield from batches_in(inner.jaxpr) if hasattr(inner, "jaxpr") else ()


@pytest.mark.parametrize("name", CASES)
def test_nested_maps_are_one_batch_inside_and_outside_a_gradient(name):
    value = pricer(name)
    inside = jax.grad(lambda *at: table(value)(*at).sum(), (0, 1))
    for function in (table(value), table(jax.value_and_grad(value, (0, 1))), inside):
        assert list(batches_in(jax.make_jaxpr(function)(STRIKES, VOLS).jaxpr)) == [6]


@pytest.mark.slow
@pytest.mark.parametrize("name", swept(CASES, but=["closed form", "grid", "count lattice"]))
def test_maps_give_the_prices_and_greeks_of_a_plain_batch(name):
    value, h = pricer(name), 1e-5
    prices, slopes = jax.jit(table(jax.value_and_grad(value)))(STRIKES + 0.01, VOLS)
    low, middle, high = (value(STRIKES + 0.01 + move, VOLS[:, None]) for move in (-h, 0, h))
    assert_allclose(prices, middle, rtol=1e-9)
    assert_allclose(slopes, (high - low) / (2 * h), atol=0.03 if "grid" in name else 1e-3)


def test_a_map_in_a_scan_under_a_gradient():
    value = pricer("closed form")

    def total(vol, mapped):
        def turn(vol, strike):
            prices = mapped(strike + STRIKES, vol)
            return vol + prices.mean() / 100, prices

        return jax.lax.scan(turn, vol, jnp.arange(3.0))[1].sum()

    def formula(strike, vol):
        d, normal = (jnp.log(100 / strike) + 0.05) / vol + vol / 2, jax.scipy.stats.norm.cdf
        return strike * np.exp(-0.05) * normal(vol - d) - 100 * normal(-d)

    both = jax.jit(
        lambda vol, f: (jax.grad(total)(vol, f), jax.hessian(total)(vol, f)), static_argnums=1
    )
    assert_allclose(both(0.2, jax.vmap(value, (0, None))), both(0.2, formula), rtol=1e-10)


def test_a_map_of_methods_keys_and_a_users_shard_map(mesh):
    def sampled(key):
        return jt.price(jt.Option(jt.Put(100), 1), one(0.2), jt.MonteCarlo(64, key=key))

    keys = jax.random.split(jax.random.key(0), 2)
    assert_allclose(jax.vmap(sampled)(keys), list(map(sampled, keys)), rtol=1e-12)

    value, split = pricer("closed form"), PartitionSpec(*mesh.axis_names)
    slopes = jax.grad(lambda strikes: value(strikes, 0.2).sum())
    shared = jax.shard_map(slopes, mesh=mesh, in_specs=split, out_specs=split)
    assert_allclose(jax.jit(shared)(STRIKES), slopes(STRIKES), rtol=1e-12)


def test_a_bad_option_spoils_only_its_own_price_and_gradient():
    both = jax.vmap(jax.value_and_grad(pricer("closed form")), (None, 0))
    prices, slopes = jax.jit(both)(100.0, np.array([0.2, -1, 0.2]))
    assert np.isnan(prices[1]) and prices[0] == prices[2] == pytest.approx(5.573526)
    assert slopes[0] == slopes[2] == pytest.approx(0.418905, rel=1e-5)


@pytest.mark.slow
def test_the_gradients_of_many_options_need_no_more_than_their_own_memory():
    each = jax.jit(jax.vmap(jax.value_and_grad(boxes.value)))
    compiled = each.lower(boxes.draw("wide", 100_000, dividends=4)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2e8
