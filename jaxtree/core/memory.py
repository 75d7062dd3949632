"""How much memory there is to work in."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path

import jax
import psutil

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


@functools.cache
def device_memory() -> int:
    """Bytes on the default device. A CPU's devices share them, within any container's limit."""
    stats = jax.local_devices()[0].memory_stats() or {}
    return stats.get("bytes_limit") or min([psutil.virtual_memory().total, *_container_limits()])


def working_bytes(on_a_cpu: int) -> int:
    """How much a tile or a chunk should touch: a core's own cache, or enough to fill a device."""
    return on_a_cpu if jax.default_backend() == "cpu" else min(2**30, device_memory() // 32)


def _container_limits() -> Iterator[int]:
    """Those of this process's control groups and of the groups above them, in either version."""
    groups = {"/"}
    with contextlib.suppress(OSError):
        groups |= {line.split(":", 2)[-1] for line in _MEMBERSHIP.read_text().splitlines()}
    for group in (Path(name.lstrip("/")) for name in groups):
        for folder in (group, *group.parents):
            for path in (
                _GROUPS / folder / "memory.max",
                _GROUPS / "memory" / folder / "memory.limit_in_bytes",
            ):
                with contextlib.suppress(OSError, ValueError):  # "max" means none
                    yield int(path.read_text())
