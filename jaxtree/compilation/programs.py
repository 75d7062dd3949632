"""`jit` for functions that users call plainly.

A program is looked up by its arguments' kinds and shapes: in memory, and then on disk.
Only if it is in neither is it traced and compiled. Under a transformation it is a `jit`.
"""

import contextlib
import functools
import pickle
import re
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.core import eval_context
from jax.experimental import serialize_executable
from jax.extend.backend import register_backend_cache
from jax.extend.core import get_opaque_trace_state

from jaxtree.compilation import keys
from jaxtree.compilation.cache import PROGRAM_PREFIX, current_store

Function = TypeVar("Function", bound=Callable[..., Any])

_MOST_IN_MEMORY = 256
_cpu_options: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # the older emitters take a third less time
    "xla_backend_optimization_level": 1,  # the loops come ready to vectorise, and run as fast
    "xla_cpu_parallel_codegen_split_count": 2,  # each part has a fixed cost; the default is 32
    "xla_cpu_prefer_vector_width": 512,
}


def program(function: Function, unrolled: bool = False) -> Function:
    """Compile a function. As in `equinox.filter_jit`, arrays are traced and all else is static.

    An `unrolled` one has loops with hundreds of operations, and needs the newer emitters.
    """
    staged = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        eager = jax.config.jax_disable_jit  # type: ignore[attr-defined]
        if eager or under_transformation() or any(map(_is_placed, arrays)):
            return staged(*arguments)
        outline = tuple(_outline(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves)
        with jax.set_mesh(None):  # a program names its own devices
            signature = _Signature(function, unrolled, structure, outline, keys.settings())
            return _program_for(signature)(arrays)

    return cast(Function, call)


def under_transformation() -> bool:
    """Whether a `jit`, `vmap` or `grad` is under way. A function may then close over a tracer."""
    current = get_opaque_trace_state()
    with eval_context():
        return current != get_opaque_trace_state()


def _is_placed(array: Any) -> bool:
    """Whether the caller chose its devices."""
    return getattr(array, "committed", False)


def _outline(array: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(array)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


class _Signature(NamedTuple):
    """`leaves` are the arguments' static leaves, and the shapes of their arrays."""

    function: Callable[..., Any]
    unrolled: bool
    structure: Any
    leaves: tuple
    settings: tuple

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [leaf for leaf in self.leaves if isinstance(leaf, jax.ShapeDtypeStruct)]

    def arguments(self, arrays: Iterable[Any]) -> tuple:
        rest = iter(arrays)
        return self.structure.unflatten(
            next(rest) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf for leaf in self.leaves
        )

    def key(self) -> str:
        described = keys.describe((self.function, self.unrolled, self.arguments(self.shapes)))
        return f"{described} {self.settings} {keys.backend()}"


class _Program:
    """Threads that want the same program wait for one compilation."""

    def __init__(self, signature: _Signature) -> None:
        self._signature, self._lock = signature, threading.Lock()
        self._executable: _Executable | None = None

    def __call__(self, arrays: list[Any]) -> Any:
        with self._lock:
            if self._executable is None:
                self._executable = _load_or_compile(self._signature)
        compiled, results = self._executable
        return results.unflatten(compiled(*arrays))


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

    def flat(*arrays: Any) -> list[Any]:
        results, structure = jax.tree.flatten(signature.function(*signature.arguments(arrays)))
        structures.append(structure)
        return results

    flat.__name__ = prefix + signature.function.__name__.strip("_")
    lowered = jax.jit(flat).lower(*signature.shapes)
    while True:
        try:
            options = dict(_cpu_options) if jax.default_backend() == "cpu" else {}
            if signature.unrolled:
                options.pop("xla_cpu_use_fusion_emitters", None)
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
    saved, ids, skeleton = pickle.loads(entry)
    by_id = {device.id: device for device in jax.devices()}
    devices = [by_id[i] for i in ids]
    with ThreadPoolExecutor(1) as beside:
        linked = beside.submit(_link_lapack) if b"lapack_" in entry else None
        compiled = serialize_executable.deserialize_and_load(*saved, execution_devices=devices)
        if linked is not None:
            linked.result()
    return _Executable(compiled, jax.tree.structure(skeleton))


def _link_lapack() -> None:
    """JAX does this only when it lowers a call to a routine, which a loaded program has skipped."""
    from jaxlib import lapack

    lapack.prepare_lapack_call("getrf_ffi", np.float32)
