import gc
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxtree as jt
from jaxtree.core.devices import Target, shaped_for

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)  # an odd number, so that most splits leave a remainder
gc.set_threshold(10**5)  # tracing makes many objects, and little garbage

QUICK_FLAGS = (
    "--xla_cpu_use_fusion_emitters=false",  # the older emitters compile in half the time
    "--xla_cpu_parallel_codegen_split_count=1",  # each worker has one core
    "--xla_disable_hlo_passes=cpu-parallel-task-assigner",
)
MOST_MAPS = 25_000
"""Linux allows a process 65,530 memory maps, and each live executable takes a few."""


def pytest_addoption(parser):
    parser.addoption(
        "--as-shipped", action="store_true", help="compile as for a user, which takes much longer"
    )
    parser.addoption(
        "--as-accelerator", action="store_true", help="run an accelerator's programs on the CPU"
    )


def pytest_configure(config):
    """The workers, and the commands that they start, inherit the environment."""
    if not hasattr(config, "workerinput"):
        own = config.rootpath / ".pytest_cache" / "d" / "jaxtree"  # --cache-clear empties it
        os.environ["JAXTREE_CACHE"] = os.environ.get("JAXTREE_TEST_CACHE", str(own))
        os.environ["JAXTREE_TRACEBACK"] = "1"
        if not config.getoption("as_shipped"):
            flags = [*filter(xla_knows, QUICK_FLAGS), os.environ.get("XLA_FLAGS", "")]
            os.environ["XLA_FLAGS"] = " ".join(flags).strip()
            os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its idle threads spin
    jt.enable_cache()


def xla_knows(flag):
    """Its flags come and go, and it aborts on one that it does not know."""
    probe = [sys.executable, "-c", "from jaxlib import _jax; _jax.CompileOptions()"]
    done = subprocess.run(probe, env=os.environ | {"XLA_FLAGS": flag}, capture_output=True)
    return done.returncode == 0


def pytest_collection_modifyitems(items):
    """The longest go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: "heavy" not in item.keywords)


@pytest.hookimpl(tryfirst=True)  # before the fixtures, which compile too
def pytest_runtest_setup(item):
    """Most tests spend their time compiling, which takes a third as long unoptimised."""
    optimised = item.config.getoption("as_shipped") or "heavy" in item.keywords
    jax.config.update("jax_disable_most_optimizations", not optimised)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(not optimised)


@pytest.fixture(autouse=True)
def device_shape(request):
    with shaped_for(Target.accelerator() if request.config.getoption("as_accelerator") else None):
        yield


@pytest.fixture
def mesh():
    return jax.sharding.Mesh(jax.devices(), ("devices",))


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def command(capsys):
    """Runs the command line in this process: (exit code, standard output, standard error)."""
    from jaxtree.cli.main import main

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def price_deals(command, tmp_path):
    """Prices records through `jaxtree price --json` and returns its results."""

    def run(records, *flags):
        path = tmp_path / "deals.jsonl"
        path.write_text("\n".join(json.dumps(record) for record in records))
        return json.loads(command("price", path, "--json", *flags)[1])

    return run


@pytest.fixture(autouse=True, scope="module")
def release_executables():
    """Only when it must, since later modules reuse many traces."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()
