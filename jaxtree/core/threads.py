"""Host threads, in which XLA compiles and runs programs side by side."""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, TypeVar

from jax._src.config import config_states

from jaxtree.core.containers import cpu_quotas
from jaxtree.core.devices import chosen_target, shaped_for

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_LINTS = ("jax_numpy_rank_promotion", "jax_numpy_dtype_promotion", "jax_transfer_guard")
"""Settings that change no result, and only refuse a way of writing the caller's own code."""


def cores() -> int:
    """How many this process may use. A container's quota counts, rounded up."""
    if hasattr(os, "sched_getaffinity"):
        return min([len(os.sched_getaffinity(0)), *_cores_of_quotas()])
    return os.cpu_count() or 1


@functools.cache
def _cores_of_quotas() -> list[int]:
    return [math.ceil(quota) for quota in cpu_quotas()]


def with_these_settings(function: Callable[..., Result]) -> Callable[..., Result]:
    """For another thread to call. What a `with` block sets in JAX holds for its own thread alone.

    JAX has no public list of its settings' context managers.
    """
    states = (own for name, own in list(config_states.items()) if not name.startswith(_LINTS))
    settings, target = {own: own.value for own in states}, chosen_target()

    def call(*arguments: object) -> Result:
        with contextlib.ExitStack() as stack:
            for setting, value in settings.items():
                if setting.value != value:
                    stack.enter_context(setting(value))
            stack.enter_context(shaped_for(target))
            return function(*arguments)

    return call


@contextlib.contextmanager
def side_by_side(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int
) -> Iterator[Iterator[Result]]:
    """The results in order. Leaving early drops the items that have not begun."""
    if workers <= 1:
        yield map(function, items)
        return
    pool = ThreadPoolExecutor(workers)
    try:
        yield pool.map(with_these_settings(function), items)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class Turns:
    """Many threads may hold it together, or one alone. One that waits to be alone goes first."""

    def __init__(self) -> None:
        self._door, self._change, self._inside = threading.Lock(), threading.Condition(), 0

    @contextlib.contextmanager
    def taken(self, alone: bool) -> Iterator[None]:
        with self._door, self._change:
            if alone:
                self._change.wait_for(lambda: not self._inside)
                yield
                return
            self._inside += 1
        try:
            yield
        finally:
            with self._change:
                self._inside -= 1
                self._change.notify_all()


class _OneBlasThread(contextlib.ContextDecorator):
    """The limit is the whole process's, and threadpoolctl lets only the thread that set it lift it.

    So the first thread to enter owns it, and the others share it for as long as it lasts.
    """

    def __init__(self) -> None:
        self._owner, self._thread = threading.Lock(), threading.local()

    def __enter__(self) -> None:
        with contextlib.ExitStack() as undo:
            if self._owner.acquire(blocking=False):
                undo.callback(self._owner.release)
                undo.enter_context(_blas_libraries().limit(limits=1))
            vars(self._thread).setdefault("blocks", []).append(undo.pop_all())

    def __exit__(self, *_: object) -> None:
        self._thread.blocks.pop().close()


one_blas_thread = _OneBlasThread()
"""A decorator or a `with` block, for fits. BLAS's threads wait for each other by spinning, so on
a busy machine they make small factorisations many times slower."""


@functools.cache
def _blas_libraries() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401  (jaxlib calls SciPy's LAPACK, and would load it too late)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
