"""What the benchmarks share: float64 on every core, interleaved timing, C baselines, memory."""

import ctypes
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", os.cpu_count())

SHORTEST_TURN = 0.1
HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"
sys.path.append(str(HERE.parent))  # for the papers' figures in examples/


def all_devices():
    return jax.sharding.Mesh(jax.devices(), ("devices",))


def describe_machine():
    devices = jax.devices()
    print(
        f"JAX {jax.__version__}, Python {platform.python_version()}, float64, "
        f"{len(devices)} × {devices[0].device_kind}"
    )


def seconds(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def race(contestants, rounds=5):
    """name -> (best warm seconds, seconds that the first call took beyond that, result).

    Contestants take turns, so that a noisy spell hits them all. A turn repeats a short call, whose
    first run finds the processor's caches full of the contestant before.
    """
    first = {name: seconds(function) for name, function in contestants.items()}
    best = dict.fromkeys(contestants, np.inf)
    for _ in range(rounds):
        for name, function in contestants.items():
            end = time.perf_counter() + SHORTEST_TURN
            while time.perf_counter() < end:
                best[name] = min(best[name], seconds(function)[0])
    return {
        name: (best[name], max(0.0, cold - best[name]), result)
        for name, (cold, result) in first.items()
    }


def compile_c(source, *flags):
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "baseline.so"
        command = ["cc", "-O3", "-march=native", *flags, "-shared", "-fPIC", HERE / source]
        subprocess.run([*command, "-o", library, "-lm"], check=True)
        return ctypes.CDLL(str(library))


def pointer(array):
    return array.ctypes.data_as(ctypes.c_void_p)


def peak_megabytes():
    """The peak resident memory of this process."""
    status = Path("/proc/self/status")
    if status.exists():  # unlike getrusage, this does not inherit the parent's peak
        line = next(row for row in status.read_text().splitlines() if row.startswith("VmHWM"))
        return int(line.split()[1]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def run(main, alone):
    """Run `main`, then each case of `alone` in a process of its own, to measure its memory."""
    if len(sys.argv) > 1:
        if sys.argv[1] == "speed":
            return main()
        print(f"{sys.argv[1]}: {alone[sys.argv[1]]()}; peak memory {peak_megabytes():.0f} MB")
        return None
    describe_machine()
    main()
    sys.stdout.flush()
    for name in alone:
        subprocess.run([sys.executable, sys.argv[0], name], check=True)
    return None
