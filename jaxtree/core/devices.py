"""The kind of device that a program is shaped for, and its memory.

A CPU wants little work at a time, which stays in its cache, and loops that end as soon as they can.
An accelerator pays microseconds to launch each operation, and more to tell the host whether a loop
goes on. So it wants all the work at once, in few operations and in loops of a known length.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import psutil
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxtree.core.containers import memory_limits

_UNKNOWN_MEMORY = 16 * 10**9
"""The bytes that an accelerator is taken to have if it is absent, as in an export."""


class Target(NamedTuple):
    is_cpu: bool
    memory: int

    @classmethod
    def cpu(cls) -> "Target":
        return cls(True, host_memory())

    @classmethod
    def accelerator(cls) -> "Target":
        """The default one, if there is any."""
        present = (cls.of(device) for device in (default_device(), jax.local_devices()[0]))
        return next((own for own in present if not own.is_cpu), cls(False, _UNKNOWN_MEMORY))

    @classmethod
    def of(cls, device: Any) -> "Target":
        return cls.cpu() if device.platform == "cpu" else cls(False, _memory_of(device))


_chosen: contextvars.ContextVar[Target | None] = contextvars.ContextVar("target", default=None)


def default_device() -> Any:
    """Where JAX runs a program whose arguments are on no device yet."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device


def chosen_target() -> Target | None:
    """None while a user's function is traced, since that may yet be compiled for any platform."""
    return _chosen.get()


def target() -> Target:
    return chosen_target() or Target.of(default_device())


def on_cpu() -> bool:
    return target().is_cpu


@contextlib.contextmanager
def shaped_for(wanted: Target | None) -> Iterator[None]:
    """The outermost choice holds, so that a test can run an accelerator's programs on a CPU.

    JAX must not reuse a trace from another target, and its caches are keyed on this metadata.
    `jax.make_user_context` would do too, but making one has every `jit` of the user compile again.
    """
    if wanted is None or chosen_target() is not None:
        yield
        return
    key = {} if wanted == target() else {"jaxtree_target": f"{wanted.is_cpu} {wanted.memory}"}
    token = _chosen.set(wanted)
    try:
        with set_xla_metadata(**key):  # type: ignore[attr-defined]
            yield
    finally:
        _chosen.reset(token)


def lower_by_platform(primitive: Primitive, rule: Callable[..., Any]) -> None:
    """Register a lowering rule that is `shaped_for` each platform that a program is lowered for."""

    def shaped(which: Callable[[], Target], *arguments: Any, **parameters: Any) -> Any:
        with shaped_for(which()):
            return rule(*arguments, **parameters)

    mlir.register_lowering(primitive, functools.partial(shaped, Target.cpu), platform="cpu")
    mlir.register_lowering(primitive, functools.partial(shaped, Target.accelerator))


def device_memory() -> int:
    """In bytes."""
    return target().memory


def working_bytes(on_a_cpu: int = 0) -> int:
    """How much of one option to work on at once: a core's cache, or enough to fill a device."""
    return on_a_cpu if on_cpu() else min(2**30, device_memory() // 32)


@functools.cache
def host_memory() -> int:
    """A CPU's devices share it, within any container's limit."""
    return min([psutil.virtual_memory().total, *memory_limits()])


@functools.cache
def _memory_of(accelerator: Any) -> int:
    return (accelerator.memory_stats() or {}).get("bytes_limit") or _UNKNOWN_MEMORY
