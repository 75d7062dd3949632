"""What can be tested of meshes and exports on a CPU."""

import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax import export
from numpy.testing import assert_allclose

import jaxtree as jt
from tests.kaut_wallace import random_subtree
from tests.marks import swept

STRIKES = np.linspace(90, 110, 7)
PUTS = jt.Option(jt.Put(STRIKES), 1, jt.American())
ONE, TWO = jt.BlackScholes(100, 0.3, 0.05), jt.MultiBlackScholes([100, 95], [0.3, 0.2], 0.4, 0.05)
TREE = jt.ScenarioMarket(100, random_subtree(0, 3, 1), 5, 0.05)
SMILE = jt.LocalVol(100, [0.5, 1], [70, 130], [[0.35, 0.2], [0.3, 0.22]], 0.05)
CASES = {
    "closed form": (jt.Option(jt.Call(STRIKES, jt.Max()), 1), TWO, jt.ClosedForm()),
    "exercise boundary": (PUTS, ONE, None),
    "binomial": (
        PUTS,
        jt.BlackScholes(100, 0.3, dividends=jt.Dividends([0.5], [2])),
        jt.Binomial(40),
    ),
    "lattice": (jt.Option(jt.Put(STRIKES, jt.Min()), 1, jt.American()), TWO, jt.Lattice(10)),
    "chunked lattice": (jt.Option(jt.Put(100, jt.Min()), 1), TWO, jt.Lattice(30, chunk=64)),
    "full tree": (PUTS, TREE, jt.FullTree(4)),
    "grid": (PUTS, ONE, jt.Grid(32, 8)),
    "asian grid": (jt.Option(jt.Put(STRIKES, jt.Average([0.5, 1])), 1), ONE, None),
    "path grid": (
        jt.Option(jt.Put(0, jt.RunningMax(floating=True)), 1, jt.American()),
        ONE,
        jt.PathGrid(32, 4),
    ),
    "monte carlo": (
        jt.Option(jt.Put(100, jt.Min()), 1, jt.Bermudan([0.5])),
        TWO,
        jt.MonteCarlo(2**12),
    ),
    "count lattice": (PUTS, TREE, jt.CountLattice()),
    "implied tree": (jt.Option(jt.Put(STRIKES), 1), SMILE, None),
    "pair grid": (
        jt.Option(jt.Put(STRIKES[:2], jt.Min()), 1, jt.American()),
        jt.Correlated([SMILE, ONE], 0.3),
        jt.PairGrid(32, 4),
    ),
    "note": (
        jt.Autocallable([0.5, 1], coupon=0.03, protection_level=0.8),
        jt.Correlated([SMILE, ONE], 0.3),
        jt.MonteCarlo(2**12),
    ),
}
SLOW = ("exercise boundary", "monte carlo", "implied tree", "pair grid", "note", "path grid")


def cases(*names):
    return [pytest.param(name, marks=pytest.mark.slow if name in SLOW else ()) for name in names]


def with_gradient(name, **settings):
    option, _, method = CASES[name]
    return jax.jit(jax.value_and_grad(lambda m: jt.price(option, m, method, **settings).sum()))


@pytest.mark.parametrize("name", cases(*CASES))
def test_price_and_gradient_lower_for_accelerators(name):
    text = export.export(with_gradient(name), platforms=["cuda", "tpu"])(
        CASES[name][1]
    ).mlir_module()
    assert "callback" not in text
    assert all("HIGHEST" in line for line in re.findall(r"stablehlo\.dot_general.*", text))


ON_A_MESH = ["chunked lattice", "full tree", "monte carlo", "implied tree"]
ON_A_MESH_IN_THE_SWEEP = ["binomial", "grid", "asian grid", "path grid", "pair grid"]


@pytest.mark.slow
@pytest.mark.parametrize("name", swept(ON_A_MESH + ON_A_MESH_IN_THE_SWEEP, but=ON_A_MESH))
def test_a_mesh_and_another_tile_give_the_same_price_and_gradient(name):
    market, mesh = CASES[name][1], jax.make_mesh((3,), ("x",))
    got, want = with_gradient(name, mesh=mesh, tile=2)(market), with_gradient(name)(market)
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(want), strict=True):
        assert_allclose(a, b, rtol=1e-12, atol=1e-12)


def test_an_exported_pricer_runs_in_a_new_process_without_jaxtree(tmp_path):
    def pricer(spot, vol):
        return jt.price(PUTS, jt.BlackScholes(spot, vol, 0.05), jt.Binomial(64))

    arguments = np.float64(101), np.float64(0.25)
    (tmp_path / "pricer").write_bytes(export.export(jax.jit(pricer))(*arguments).serialize())
    script = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
pricer = jax.export.deserialize(bytearray(open("pricer", "rb").read()))
np.save("prices", pricer.call(np.float64(101), np.float64(0.25)))
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)
    assert_allclose(np.load(tmp_path / "prices.npy"), pricer(*arguments), rtol=1e-13)


@pytest.mark.parametrize("verb", [jt.price, jt.greeks, lambda *a: jt.implied_vol(5.0, *a)])
def test_new_numbers_never_compile_again(verb, caplog):
    def call(spot, strike, vol):
        return verb(jt.Option(jt.Put(strike), 1), jt.BlackScholes(spot, vol, vol / 5))

    call(100.0, 100.0, 0.2)
    with jax.log_compiles():
        call(103.0, 90.0, 0.35)
    assert not caplog.records
