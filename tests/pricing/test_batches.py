import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from tests.kaut_wallace import random_subtree, recursion

TREE = random_subtree(0, 3, 1)
BOTH = pytest.mark.parametrize("method", [jt.FullTree(lanes=4), jt.CountLattice()], ids=type)


def put(strike, spot, rate=0.04, method=None, **keywords):
    option = jt.Option(jt.Put(strike), 1.0, jt.American())
    market = jt.ScenarioMarket(jnp.asarray(spot)[..., None], TREE, 4, rate)
    return jt.price(option, market, method, **keywords)


@np.vectorize
def plain_put(strike, spot):
    return recursion(lambda s: max(strike - s[0], 0), [spot], [TREE] * 4, np.exp(-0.01), range(4))


@BOTH
def test_numbers_broadcast_over_tiles_devices_and_progress(method, mesh):
    strikes, spots, reports = np.linspace(80, 120, 7)[:, None], np.linspace(90, 110, 5), []
    want = plain_put(strikes, spots)
    assert_allclose(put(strikes, spots, method=method, mesh=mesh), want, rtol=1e-12)
    assert_allclose(put(strikes, spots, method=method, progress=reports.append), want, rtol=1e-12)
    assert reports == sorted(reports) and reports[-1] == 1


@BOTH
def test_vmap_and_jacfwd(method):
    spots = jnp.array([90.0, 101.0])
    values = jax.jit(jax.vmap(lambda spot: put(100.0, spot, method=method)))(spots)
    assert_allclose(values, plain_put(100, spots), rtol=1e-12)
    slopes = (plain_put(100, spots + 1e-5) - plain_put(100, spots - 1e-5)) / 2e-5
    assert_allclose(jax.jacfwd(put, 1)(100.0, spots, 0.04, method), np.diag(slopes), atol=1e-7)


def test_an_empty_batch():
    assert put(np.zeros((0, 2)), 100.0).shape == (0, 2)


def test_a_bad_traced_element_is_nan_alone_and_spares_shared_gradients():
    spots = jnp.array([100.0, -1.0, jnp.nan])
    values = jax.jit(put)(100.0, spots)
    assert_allclose(values, [plain_put(100, 100), np.nan, np.nan])
    rho = jax.jit(jax.grad(lambda rate, spots: jnp.nansum(put(100.0, spots, rate))))
    assert_allclose(rho(0.04, spots), rho(0.04, spots[:1]))


def test_new_numbers_do_not_trace_again():
    traces = []

    class Counting(jt.FullTree):
        def value(self, *arguments):
            traces.append(None)
            return super().value(*arguments)

    def payoff(prices):
        return prices[0]

    counts = []
    for spot in (100.0, 101, np.float64(102), [103.0], jnp.asarray(104.0)):
        jt.price(jt.Option(payoff, 1), jt.ScenarioMarket(spot, TREE, 2), Counting())
        counts.append(len(traces))
    assert counts[0] > 0 and counts == counts[:1] * 5


def test_the_dtype_follows_the_inputs():
    tree = jax.tree.map(lambda array: array.astype(np.float32), TREE)
    value = jt.price(
        jt.Option(jt.Put(100), 1, jt.American()), jt.ScenarioMarket(100, tree, 4, 0.04)
    )
    assert value.dtype == np.float32
    assert_allclose(value, plain_put(100, 100), rtol=1e-5)


def test_importing_starts_no_backend_and_changes_no_setting():
    check = (
        "import jax, sys, jaxtree; jax.config.update('jax_num_cpu_devices', 2);"
        "assert not jax.config.jax_enable_x64 and not {'pandas', 'rich'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", check], check=True)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: put([1.0, 2.0], [1.0, 2.0, 3.0]), r"strike \(2,\), spot \(3,\)"),
        (lambda: put(100.0, [1.0, -2.0]), r"spot is -2 at index \[1, 0\]"),
        (lambda: put("100", 100.0), "strike is '100'"),
        (lambda: put(100.0, 100.0, method="full"), "method is 'full'"),
        (lambda: put(100.0, 100.0, mesh=2), "mesh is 2"),
        (lambda: jt.Option(jt.Put(1), -1), "maturity is -1"),
        (lambda: jt.Option(jt.Put(1), 1, jt.Bermudan([2])), "after the maturity"),
        (lambda: jt.Option(jt.Put(1), 1, jt.American), "exercise is"),
        (lambda: jt.Call(1)([1, 2]), "on=Max"),
        (lambda: jt.Call(1, jt.Basket([1, 2, 3]))([1, 2]), "one weight for each asset"),
        (lambda: jt.Option(lambda s: s, 1).payoff([1, 2]), "one number for one node"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
