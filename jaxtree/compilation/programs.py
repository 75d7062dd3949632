"""`jit` for functions that users call plainly.

With concrete arguments, a program is looked up by their kinds and shapes: in memory, then on disk.
Only if it is in neither is it traced and compiled. With traced arguments it is `jax.jit`.
"""

import contextlib
import functools
import pickle
import re
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
from jax.core import Tracer
from jax.experimental import serialize_executable
from jax.extend.backend import register_backend_cache

from jaxtree.compilation import keys
from jaxtree.compilation.cache import PROGRAM_PREFIX, current_store

Function = TypeVar("Function", bound=Callable[..., Any])

_MOST_IN_MEMORY = 256
_cpu_options: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # the older emitters take a third less time
    "xla_cpu_parallel_codegen_split_count": 2,  # each part has a fixed cost; the default is 32
    "xla_cpu_prefer_vector_width": 512,
}


def program(static: int = 0) -> Callable[[Function], Function]:
    """Compile a function whose first `static` arguments are hashable, and the others pytrees."""

    def decorate(function: Function) -> Function:
        staged = jax.jit(function, static_argnums=tuple(range(static)))

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            leaves, structure = jax.tree.flatten(arguments[static:])
            if jax.config.jax_disable_jit or not all(map(_is_plain, leaves)):
                return staged(*arguments)
            types = tuple(map(jax.typeof, leaves))
            signature = _Signature(function, arguments[:static], structure, types, keys.settings())
            return _program_for(signature)(leaves)

        return cast(Function, call)

    return decorate


def _is_plain(leaf: Any) -> bool:
    """Neither traced, nor placed on a device that the caller chose."""
    return not isinstance(leaf, Tracer) and not getattr(leaf, "committed", False)


class _Signature(NamedTuple):
    function: Callable[..., Any]
    static: tuple
    structure: Any
    types: tuple
    settings: tuple

    @property
    def leaves(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in self.types]

    def key(self) -> str:
        described = self.function, self.static, self.structure.unflatten(self.leaves)
        return f"{keys.describe(described)} {self.settings} {keys.backend()}"


class _Program:
    """Threads that want the same program wait for one compilation."""

    def __init__(self, signature: _Signature) -> None:
        self._signature, self._lock = signature, threading.Lock()
        self._executable: _Executable | None = None

    def __call__(self, leaves: list[Any]) -> Any:
        with self._lock:
            if self._executable is None:
                self._executable = _load_or_compile(self._signature)
        compiled, results = self._executable
        return results.unflatten(compiled(*leaves))


_program_for = functools.lru_cache(_MOST_IN_MEMORY)(_Program)
register_backend_cache(_program_for, "jaxtree's programs")  # for `jax.clear_caches`


class _Executable(NamedTuple):
    """A function from leaves to leaves, and the structure of its results."""

    compiled: Any
    results: Any


def _load_or_compile(signature: _Signature) -> _Executable:
    store, key = current_store(), None
    with contextlib.suppress(keys.ForeignCodeError):
        key = store and signature.key()
    if store is None or key is None:
        return _compile(signature, "")
    if (entry := store.get(key)) is not None:
        with contextlib.suppress(Exception):  # however an entry fails, a new one replaces it
            return _unpack(entry)
    executable = _compile(signature, PROGRAM_PREFIX)
    with contextlib.suppress(ValueError, NotImplementedError):  # not every backend can save one
        store.put(key, _pack(executable))
    return executable


def _compile(signature: _Signature, prefix: str) -> _Executable:
    structures = []

    def flat(*leaves: Any) -> list[Any]:
        arguments = signature.structure.unflatten(leaves)
        results, structure = jax.tree.flatten(signature.function(*signature.static, *arguments))
        structures.append(structure)
        return results

    flat.__name__ = prefix + signature.function.__name__.strip("_")
    with jax.set_mesh(None):
        lowered = jax.jit(flat).lower(*signature.leaves)
    while True:
        try:
            options = dict(_cpu_options) if jax.default_backend() == "cpu" else None
            return _Executable(lowered.compile(options), structures[0])
        except jax.errors.JaxRuntimeError as error:  # XLA's options come and go
            if not (unknown := re.search(r"No such compile option: '(\w+)'", str(error))):
                raise
            _cpu_options.pop(unknown[1], None)


def _pack(executable: _Executable) -> bytes:
    compiled, results = executable
    shardings = jax.tree.leaves((compiled.input_shardings, compiled.output_shardings))
    meshes = [s.mesh.device_ids.ravel().tolist() for s in shardings if hasattr(s, "mesh")]
    devices = meshes[0] if meshes else [device.id for device in shardings[0].device_set]
    skeleton = results.unflatten(range(results.num_leaves))
    return pickle.dumps((serialize_executable.serialize(compiled), devices, skeleton))


def _unpack(entry: bytes) -> _Executable:
    if b"lapack_" in entry:
        from jaxlib import lapack  # JAX links these routines only when it lowers a call to one

        lapack.prepare_lapack_call("getrf_ffi", jax.numpy.float32)
    saved, ids, skeleton = pickle.loads(entry)
    by_id = {device.id: device for device in jax.devices()}
    devices = [by_id[i] for i in ids]
    compiled = serialize_executable.deserialize_and_load(*saved, execution_devices=devices)
    return _Executable(compiled, jax.tree.structure(skeleton))
