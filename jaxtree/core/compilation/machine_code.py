"""The cache's second level: JAX's own entries, keyed on the lowered program, in our store.

JAX has no public way to supply the storage, nor to read an entry.
"""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
from jax._src import compilation_cache, compiler
from jaxlib import xla_client

from jaxtree.core.compilation.store import Store

DeviceName = tuple[str, int]
"""A platform and an id, since the ids of each platform start at 0."""


class _Watch(threading.local):
    keys: list[str] | None = None


_watch = _Watch()


class _Entries:
    """JAX's own file cache neither replaces a damaged entry nor writes one atomically."""

    def __init__(self, store: Store, folder_for_jax: str) -> None:
        self._store, self._path = store, Path(folder_for_jax)

    def get(self, key: str) -> bytes | None:
        if _watch.keys is not None:
            _watch.keys.append(key)
        return self._store.get(key)

    def put(self, key: str, value: bytes) -> None:
        self._store.put(key, value)


def keep_in(store: Store, folder_for_jax: str) -> None:
    compilation_cache._cache = _Entries(store, folder_for_jax)  # type: ignore[assignment]


@contextlib.contextmanager
def keys_looked_up() -> Iterator[list[str]]:
    """The keys of what this thread compiles meanwhile."""
    _watch.keys = []
    try:
        yield _watch.keys
    finally:
        _watch.keys = None


def load(key: str, names: Sequence[DeviceName]) -> object:
    """XLA's executable, ready to run. Raises if the entry is gone."""
    cache = compilation_cache._cache
    if cache is None or (entry := cache.get(key)) is None:
        raise KeyError(key)
    entry = compilation_cache.decompress_executable(entry)
    code, _ = compilation_cache.extract_executable_and_time(entry)
    devices = devices_with(names)
    # JAX's key ignores which devices they are, so the entry may have been made for others.
    options = compiler.get_compile_options(1, len(devices), np.array([devices]))
    with ThreadPoolExecutor(1) as beside:
        linked = beside.submit(_link_lapack) if b"lapack_" in code else None
        loaded = devices[0].client.deserialize_executable(
            code, xla_client.DeviceList(devices), options
        )
        if linked is not None:
            linked.result()
    return loaded


def devices_with(names: Sequence[DeviceName]) -> tuple:
    by_id = {device.id: device for device in jax.devices(names[0][0])}
    return tuple(by_id[i] for _, i in names)


def _link_lapack() -> None:
    """JAX does this only when it lowers a call to a routine, which a loaded program has skipped."""
    from jaxlib import lapack

    lapack.prepare_lapack_call("getrf_ffi", np.float32)
