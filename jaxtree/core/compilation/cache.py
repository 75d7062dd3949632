"""Keeping compiled programs on disk, at two levels.

1. A plain call's *signature* finds its program with no tracing, until jaxtree's source changes.
2. The *lowered program* finds its machine code, which alone is large. JAX makes this key from the
   text without source locations, the compile options and the backend, so it outlasts an edit.

An entry of the first level holds the key of one of the second.
"""

import dataclasses
import os
import warnings
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxtree.core.compilation import keys, machine_code
from jaxtree.core.compilation.store import Store, is_private

_MEGABYTES = 1000

_store: Store | None = None


def enable_cache(
    folder: str | os.PathLike | None = None, *, megabytes: float | None = None
) -> Path | None:
    """Keep compiled code on disk, so that a later run neither traces nor compiles a plain call.

    What JAX compiles for `jit`, `grad` and your own functions is kept there too, though it is
    traced again. After an upgrade of jaxtree, only the programs that changed are compiled again.
    Entries are executable code, so a folder that others can write to is not used.
    They go in its subfolder `programs`, and no file but them is ever removed.
    If JAX has a cache folder of its own (`JAX_COMPILATION_CACHE_DIR`), that one serves alone.

    Args:
        folder: by default `JAXTREE_CACHE`, or else the user's cache folder. Empty text turns the
            cache off.
        megabytes: the size limit; by default `JAXTREE_CACHE_MB`, or else 1,000.

    Returns:
        The folder, or None if no cache is used.

    Examples:
        >>> _ = jt.enable_cache()
    """
    if folder is None:
        folder = os.environ.get("JAXTREE_CACHE", platformdirs.user_cache_dir("jaxtree"))
    limit = _limit(megabytes)
    if _folder_of_jax() and not _jax_uses_our_store():
        return None
    entries = _private_folder(Path(folder).expanduser().absolute()) if folder else None
    _use(None if entries is None else Store(entries, keys.installation(), limit))
    return None if entries is None else entries.parent


def current_store() -> Store | None:
    """Processes on several hosts must all compile alike, so none of them loads a program."""
    return _store if _jax_uses_our_store() and jax.process_count() == 1 else None


def _jax_uses_our_store() -> bool:
    return _store is not None and _folder_of_jax() == _folder_for_jax(_store)


def _folder_of_jax() -> str | None:
    return jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]


def _folder_for_jax(store: Store) -> str:
    """Apart from the user's files: if JAX's cache is reset, JAX evicts by its own rules there."""
    return str(store.folder / "jaxtree-xla")


def _limit(megabytes: float | None) -> int:
    name = "JAXTREE_CACHE_MB" if megabytes is None else "megabytes"
    given = (os.environ.get(name) or _MEGABYTES) if megabytes is None else megabytes
    try:
        if (limit := int(float(given) * 1e6)) >= 0:
            return limit
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{name} is {given!r}: give a number of megabytes, 0 or more")


def _private_folder(folder: Path) -> Path | None:
    entries = folder / "programs"
    try:
        for path in (folder, entries):
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not is_private(path.stat()):
                raise PermissionError(0, "it is not yours alone to write to")
    except OSError as error:
        remedy = "name a private folder in JAXTREE_CACHE"
        warnings.warn(f"{folder} is not used as a cache ({error.strerror}): {remedy}", stacklevel=3)
        return None
    return entries


def _use(store: Store | None) -> None:
    global _store
    if store == _store:
        return
    _store = store
    reset_cache()
    if store is None:
        jax.config.update("jax_compilation_cache_dir", None)
        return
    jax.config.update("jax_compilation_cache_dir", _folder_for_jax(store))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    machine_code.keep_in(dataclasses.replace(store, salt=keys.machine()), _folder_for_jax(store))
    store.trim()
