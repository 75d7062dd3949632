"""How the commands set JAX up: float64, every core, a compilation cache, and perhaps many hosts."""

import argparse
import contextlib
import os
import sys
from typing import NoReturn

import jax
from jax.sharding import Mesh

from jaxtree.cli.console import tell
from jaxtree.core.compilation.cache import enable_cache
from jaxtree.core.threads import cores

_SECONDS_TO_JOIN, _SECONDS_OF_SILENCE = 120, 20


def start(arguments: argparse.Namespace) -> Mesh | None:
    jax.config.update("jax_enable_x64", True)
    enable_cache()
    if "device_count" not in os.environ.get("XLA_FLAGS", "") and (
        "JAX_NUM_CPU_DEVICES" not in os.environ
    ):
        with contextlib.suppress(RuntimeError):  # JAX has started already, inside another program
            jax.config.update("jax_num_cpu_devices", cores())
    _join(arguments.coordinator, arguments.processes, arguments.process_index)
    return Mesh(jax.devices(), ("devices",)) if jax.device_count() > 1 else None


def abandon(error: Exception) -> NoReturn:
    """Leave at once: an orderly shutdown would wait for a process that is gone."""
    cause = "another process has failed" if jax.distributed.is_initialized() else "JAX has failed"
    tell(f"{cause}: {str(error).splitlines()[0]}")
    sys.stderr.flush()
    os._exit(3)


def _join(coordinator: str | None, processes: int | None, index: int | None) -> None:
    if (coordinator, processes, index) == (None, None, None):
        return
    if coordinator is None or processes is None or index is None:
        raise ValueError("give --coordinator, --processes and --process-index together")
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise ValueError(f"--coordinator is {coordinator!r}: give HOST:PORT")
    if not 0 <= index < processes:
        raise ValueError(f"--process-index is {index}: give 0 to {processes - 1}")
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    jax.distributed.initialize(
        coordinator,
        processes,
        index,
        cluster_detection_method="deactivate",
        initialization_timeout=_SECONDS_TO_JOIN,
        heartbeat_timeout_seconds=_SECONDS_OF_SILENCE,
        coordinator_bind_address=coordinator,
    )
    # Gloo reports its connections on standard output, which is for results.
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors=sys.stdout.errors)
    os.dup2(2, 1)
    tell(f"process {index} of {processes} has joined; there are {jax.device_count()} devices")
