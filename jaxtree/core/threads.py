"""Host threads, in which XLA compiles and runs programs side by side."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def side_by_side(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int
) -> Iterator[Iterator[Result]]:
    """The results in order. Leaving early drops the items that have not begun."""
    if workers <= 1:
        yield map(function, items)
        return
    wide, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def with_the_callers_settings(item: Item) -> Result:
        with jax.enable_x64(wide), jax.default_device(device):
            return function(item)

    pool = ThreadPoolExecutor(workers)
    try:
        yield pool.map(with_the_callers_settings, items)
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
