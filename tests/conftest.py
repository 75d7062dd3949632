import gc
import json
import os
import tempfile

import jax
import pytest

import jaxtree as jt

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)  # an odd number, so that most splits leave a remainder
gc.set_threshold(10**5)  # tracing makes many objects, and little garbage


def pytest_configure(config):
    """The workers, and the commands that they start, share a cache that is not the user's."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="jaxtree-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAXTREE_CACHE"] = os.environ.get("JAXTREE_TEST_CACHE", folder.name)
    os.environ["JAXTREE_TRACEBACK"] = "1"
    jt.enable_cache()


@pytest.fixture(autouse=True)
def quick_compilation(request):
    """Most tests spend their time compiling, which takes half as long unoptimised."""
    jax.config.update("jax_disable_most_optimizations", "heavy" not in request.keywords)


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
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
