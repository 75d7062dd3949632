"""Threads that run independent work side by side, so that XLA compiles on every core."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import TypeVar

import jax

from jaxtree.core.slices import Progress
from jaxtree.core.threads import with_these_settings

_Result = TypeVar("_Result")


class Workers:
    """A pool that computes in float64. With no threads, a task runs when it is submitted."""

    def __init__(self, threads: int) -> None:
        self._pool = ThreadPoolExecutor(threads, "jaxtree") if threads else None

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        """After an error or Ctrl-C, nobody waits for a compilation to end."""
        if self._pool is not None:
            self._pool.shutdown(wait=kind is None, cancel_futures=True)

    def submit(self, task: Callable[..., _Result], *arguments: object) -> Future[_Result]:
        def in_float64() -> _Result:
            with jax.enable_x64(True):
                return task(*arguments)

        if self._pool is not None:
            return self._pool.submit(with_these_settings(in_float64))
        done = Future()
        done.set_result(in_float64())
        return done


class Meter:
    """The progress of many tasks as one fraction. Once it is stopped, a report ends its task."""

    def __init__(self) -> None:
        self.done, self.stopped = 0.0, False
        self._lock = threading.Lock()

    def part(self, share: float) -> Progress:
        """What a task that is `share` of the work reports to. A second try does not go back."""
        best = 0.0

        def report(fraction: float) -> None:
            nonlocal best
            if self.stopped:
                raise CancelledError
            with self._lock:
                self.done += share * max(0.0, fraction - best)
                best = max(best, fraction)

        return report
