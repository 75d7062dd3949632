"""How much memory there is to work in."""

import functools

import jax
import psutil

from jaxtree.core.containers import memory_limits


@functools.cache
def device_memory() -> int:
    """Bytes on the default device. A CPU's devices share them, within any container's limit."""
    stats = jax.local_devices()[0].memory_stats() or {}
    return stats.get("bytes_limit") or min([psutil.virtual_memory().total, *memory_limits()])


def working_bytes(on_a_cpu: int) -> int:
    """How much a tile or a chunk should touch: a core's own cache, or enough to fill a device."""
    return on_a_cpu if jax.default_backend() == "cpu" else min(2**30, device_memory() // 32)
