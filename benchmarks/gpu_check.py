"""Compiles every default for an A100 with XLA's CUDA compiler, which needs no device.

    make gpu-check                          all cases, in both precisions
    make gpu-check CASES="note Asian"       some of them

It counts what was compiled (`launches.py`), and fails past the budgets. Nothing runs on a GPU.
"""

import concurrent.futures
import functools
import importlib.util
import multiprocessing
import os
import sys
from unittest import mock

# These come before JAX starts. Its CUDA plugin then only compiles, with the toolkit from PyPI.
TOOLKIT = importlib.util.find_spec("nvidia.cu13").submodule_search_locations[0]
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={TOOLKIT}"

import equinox as eqx  # noqa: E402
import jax  # noqa: E402
import launches  # noqa: E402
import numpy as np  # noqa: E402
from default_cases import CASES, before_earnings, put  # noqa: E402
from jax.experimental import topologies  # noqa: E402

import jaxtree as jt  # noqa: E402
from jaxtree.core.devices import Target, shaped_for  # noqa: E402
from jaxtree.core.solvers import tridiagonal  # noqa: E402
from jaxtree.pricing import plain  # noqa: E402

MEMORY = 42_298_834_944
A100 = f"""
gpu_device_info {{
  threads_per_block_limit: 1024 threads_per_warp: 32 core_count: 108 fpus_per_core: 64
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 1555200000000 l2_cache_size: 41943040 device_memory_size: {MEMORY}
  clock_rate_ghz: 1.41 cuda_compute_capability {{ major: 8 }}
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
}}
platform_name: "CUDA"
dnn_version_info {{ major: 9 minor: 10 }}
device_description_str: "NVIDIA A100-SXM4-40GB"
"""
TARGET = Target(is_cpu=False, memory=MEMORY * 3 // 4)
"""JAX takes that share of a GPU's memory."""

PUTS = CASES["American with a dividend"]
DAYS = np.arange(1, 253) / 252
LARGER = {
    "16 times the puts": PUTS._replace(options=16_000),
    "16 times the nodes": PUTS._replace(options=64, method=jt.Grid(2048)),
    "American before earnings": PUTS._replace(market=before_earnings),
    "daily lookback": CASES["lookback"]._replace(option=put(lambda: jt.RunningMin(DAYS))),
}
PRECISIONS = "float64", "float32"
MOST_LAUNCHES = {"price": 10_000, "gradient": 40_000}
"""For `PUTS`, however many they are and however fine their grid is."""

FEW_WAITS, LAUNCHES_FOR_A_WAIT = 12, 64
"""Beyond a few, a wait must follow more launches than any time step on one asset has."""

FULL = 2**20
"""So many options fill the memory for any method but a formula. Half of it must stay free."""


@functools.cache
def a100():
    jax.devices()  # which loads the plugin
    topology = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def compiled(function, arguments):
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=a100()), arguments
    )
    with launches.named_loops():
        return jax.jit(function).lower(*shapes).compile()


def planned_bytes(program):
    plan = program.memory_analysis()
    return plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes


def counted(function, arguments):
    """The turns of its loops in a run on the CPU, and results of the right shape.

    No loop's length depends on the solves, so the run leaves them out.
    """
    quickly = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
    unsolved = mock.patch.object(tridiagonal, "_in_parallel", lambda system, *_: system.right)
    with launches.named_loops(counted=True) as counts, unsolved:
        results = jax.block_until_ready(jax.jit(function, compiler_options=quickly)(*arguments))
    return counts, results


def costs(function, arguments, counts):
    """Launches, waits and bytes in each precision. Those in float32 take the same counts."""
    narrow = jax.tree.map(lambda a: a.astype("float32") if a.dtype == float else a, arguments)
    found = []
    for precision, own in zip(PRECISIONS, (arguments, narrow), strict=True):
        with jax.enable_x64(precision == "float64"):
            program = compiled(function, own)
        found.append([*launches.cost_of(program.as_text(), counts), planned_bytes(program)])
    return np.array(found)


def of_plain_price(case):
    """Over all the programs that the call runs."""
    runs = []

    def prepared(function, _, arguments):
        def program(*arrays):
            return function(*eqx.combine(arrays, rest))

        arrays, rest = eqx.partition(arguments, eqx.is_array)
        counts, results = counted(program, arrays)
        runs.append(costs(program, arrays, counts))
        return lambda: results

    with mock.patch.multiple(plain, prepared=prepared, _workers=lambda *_: 1):
        jt.price(*case.batch(), case.method)
    return np.column_stack([np.sum(runs, 0)[:, :2], np.max(runs, 0)[:, 2]])


def check(name, verb):
    """Rows of the table, and the budgets that they miss."""
    case, rows, misses = (CASES | LARGER)[name], [], []

    def price(option, market):
        return jt.price(option, market, case.method).sum()

    function = price if verb == "price" else jax.value_and_grad(price, 1)
    with jax.enable_x64(True), shaped_for(TARGET):
        batch = case.batch()
        method = case.method or jt.default_method(*batch)
        if verb == "price":
            found = of_plain_price(case)
        else:
            found = costs(function, batch, counted(function, batch)[0])
        full = planned_bytes(compiled(function, case.batch(FULL))) if name in CASES else 0
    for precision, (started, waits, planned) in zip(PRECISIONS, found, strict=True):
        row = f"{name:26}{method.name:19}{case.options:8,} {verb:9}{precision}"
        row += f"{started:10,}{waits:7,}{planned / 1e6:8,.0f}"
        rows.append(row + (f"{full / 1e6:12,.0f}" if full and not rows else ""))
        if case.market is PUTS.market and started >= MOST_LAUNCHES[verb]:
            misses.append(f"{row}: over {MOST_LAUNCHES[verb]:,} launches")
        if waits > FEW_WAITS + started / LAUNCHES_FOR_A_WAIT:
            misses.append(f"{row}: it waits for the host too often")
    if full > TARGET.memory / 2:
        misses.append(f"{rows[0]}: a full tile takes over half the memory")
    return rows, misses


def main(names):
    if unknown := set(names) - (CASES | LARGER).keys():
        return f"no case is called {unknown.pop()!r}: the cases are {', '.join(CASES | LARGER)}"
    print(f"JAX {jax.__version__}, compiled for an A100 and not run on one")
    print(f"{'options':>53}{'launches':>27}{'waits':>7}{'MB':>8}{'MB if full':>12}")
    jobs = [(name, verb) for name in names or CASES | LARGER for verb in MOST_LAUNCHES]
    missed, fresh = [], multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(2, fresh, max_tasks_per_child=1) as pool:
        for rows, misses in pool.map(check, *zip(*jobs, strict=True)):
            print(*rows, sep="\n", flush=True)
            missed += misses
    return "\n".join(["Past a budget:", *missed]) if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
