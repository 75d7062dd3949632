"""Timing whole jobs from the shell. Nothing here imports JAX, which would take a core."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
COMMAND = ("-m", "jaxtree")


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def python(*arguments, cache="", source=ROOT):
    """Run Python on the package in `source`, with the compilation cache in `cache`."""
    settings = {"JAXTREE_CACHE": str(cache), "PYTHONPATH": str(source)}
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"} | settings
    with tempfile.TemporaryDirectory() as elsewhere, tempfile.TemporaryFile("w+") as messages:
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            env=environment,
            cwd=elsewhere,
            stdout=subprocess.DEVNULL,
            stderr=messages,
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            messages.seek(0)
            raise RuntimeError(f"{arguments} failed:\n{messages.read()}")
    return Cost(seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3))


def jax_start(rounds=5):
    """Seconds to import JAX, compute one number and exit."""
    script = "import jax.numpy as jnp; print(jnp.zeros(()) + 1)"
    return min(python("-c", script).seconds for _ in range(rounds))
