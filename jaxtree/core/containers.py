"""The limits that a container sets, through Linux's control groups of either version."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory_limits() -> Iterator[int]:
    """In bytes."""
    for folder in _folders("memory"):
        yield from _numbers(folder, "memory.max")
        yield from _numbers(folder, "memory.limit_in_bytes")


def cpu_quotas() -> Iterator[float]:
    """In cores, of which a quota may be a fraction."""
    for folder in _folders("cpu"):
        match _numbers(folder, "cpu.max") or _numbers(
            folder, "cpu.cfs_quota_us", "cpu.cfs_period_us"
        ):
            case [quota, period] if quota > 0 and period > 0:  # -1 means none
                yield quota / period


def _folders(controller: str) -> Iterator[Path]:
    """Those of this process's group and of the groups above it, whose limits hold too."""
    groups = {"": "/", controller: "/"}  # version 2 names no controller
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                groups[controllers] = group
                if controllers:
                    groups[controller] = group  # "cpu" links to "cpu,cpuacct"
    for mount, name in groups.items():
        group = Path(name.lstrip("/"))
        yield from (_GROUPS / mount / folder for folder in (group, *group.parents))


def _numbers(folder: Path, *files: str) -> list[int]:
    try:
        return [int(word) for file in files for word in (folder / file).read_text().split()]
    except (OSError, ValueError):  # "max" means none
        return []
