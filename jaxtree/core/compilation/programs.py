"""`jit` for functions that users call plainly.

A program is looked up by its arguments' kinds and shapes: in memory, and then on disk.
If it is in neither it is traced, and compiled unless the disk has code for the same lowered
program. Under a transformation it is a `jit`.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
from jax.core import eval_context
from jax.extend.backend import register_backend_cache
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, PyTree, PyTreeDef

from jaxtree.core.compilation import keys, machine_code
from jaxtree.core.compilation.cache import current_store
from jaxtree.core.compilation.executables import Executable, compiled, pack, unpack
from jaxtree.core.devices import shaped_for, target
from jaxtree.core.threads import side_by_side

Function = TypeVar("Function", bound=Callable[..., PyTree])

_MOST_IN_MEMORY = 256
"""Programs, so that a process that meets ever new kinds of contract does not grow without end."""


def program(function: Function, thorough: bool = False) -> Function:
    """Compile a function. As in `equinox.filter_jit`, arrays are traced and all else is static.

    A `thorough` one takes half as long again to compile, with XLA's newer emitters for a CPU. They
    alone vectorise long loops, and those of integers.
    """
    staged = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        return (
            prepared(function, thorough, arguments)()
            if _is_plain(arguments)
            else staged(*arguments)
        )

    return cast(Function, call)


def prepared(
    function: Callable[..., PyTree], thorough: bool, arguments: tuple
) -> Callable[[], PyTree]:
    """A plain call that is compiled, and ready to run."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return lambda: function(
            *jax.tree.map(lambda x: jax.numpy.asarray(x) if eqx.is_array(x) else x, arguments)
        )
    with jax.set_mesh(None):  # a program names its own devices
        code, results = _program_for(_Signature.of(function, thorough, arguments)).ready()

    def run() -> PyTree:
        with jax.set_mesh(None):
            return results.unflatten(code(*filter(eqx.is_array, jax.tree.leaves(arguments))))

    return run


def in_stages(*functions: Callable[..., tuple]) -> Callable[..., PyTree]:
    """Programs of which each takes the results of the one before. They compile side by side."""
    stages = [program(function) for function in functions]

    def call(*arguments: PyTree) -> PyTree:
        def traced(shapes: tuple) -> Iterator[_Program]:
            for function in functions:
                stage = _program_for(_Signature.of(function, False, shapes))
                shapes = stage.result_shapes()
                yield stage

        if _is_plain(arguments):
            with jax.set_mesh(None), side_by_side(_Program.ready, traced(arguments), 2) as done:
                list(done)
        return functools.reduce(lambda results, stage: stage(*results), stages, arguments)

    return call


def _is_plain(arguments: tuple) -> bool:
    """Whether no transformation is under way, and the caller chose no array's devices."""
    if jax.config.jax_disable_jit or under_transformation():  # type: ignore[attr-defined]
        return False
    return not any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(arguments))


def under_transformation() -> bool:
    """Whether a `jit`, `vmap` or `grad` is under way. A function may then close over a tracer."""
    current = get_opaque_trace_state()
    with eval_context():
        return current != get_opaque_trace_state()


class _Outline(NamedTuple):
    """A `jax.ShapeDtypeStruct` that is quick to make and to hash."""

    shape: tuple[int, ...]
    dtype: Any  # a NumPy dtype, or that of a random key
    weak_type: bool

    @classmethod
    def of(cls, leaf: Any) -> Any:
        if not (eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)):
            return leaf
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return cls(leaf.shape, dtype, getattr(leaf, "weak_type", False))


class _Signature(NamedTuple):
    """`leaves` are the arguments' static leaves, and the shapes of their arrays."""

    function: Callable[..., PyTree]
    thorough: bool
    structure: PyTreeDef  # type: ignore[valid-type]
    leaves: tuple
    settings: tuple

    @classmethod
    def of(cls, function: Callable[..., PyTree], thorough: bool, arguments: tuple) -> "_Signature":
        leaves, structure = jax.tree.flatten(arguments)
        return cls(function, thorough, structure, tuple(map(_Outline.of, leaves)), keys.settings())

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        arrays = (leaf for leaf in self.leaves if isinstance(leaf, _Outline))
        return [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in arrays]

    def arguments(self, arrays: Iterable[Array | jax.ShapeDtypeStruct]) -> tuple:
        rest = iter(arrays)
        return self.structure.unflatten(
            next(rest) if isinstance(leaf, _Outline) else leaf for leaf in self.leaves
        )

    def key(self) -> str:
        described = keys.describe((self.function, self.thorough, self.arguments(self.shapes)))
        return f"{described} {self.settings} {keys.backend()}"


class _Program:
    """Threads that want the same program wait for one compilation."""

    def __init__(self, signature: _Signature) -> None:
        self._signature, self._lock = signature, threading.RLock()
        self._found: Executable | None = None
        self._store, self._key = None, ""

    def result_shapes(self) -> PyTree:
        code, results = self._loaded_or_traced()
        return results.unflatten(
            jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in code.out_info
        )

    def ready(self) -> Executable:
        with self._lock:
            found = self._loaded_or_traced()
            if isinstance(found.code, jax.stages.Lowered):
                with machine_code.keys_looked_up() as code_keys:
                    found = self._found = compiled(found, self._signature.thorough)
                if self._store is not None and code_keys:
                    # If a backend or a new JAX cannot be packed, later runs only trace again.
                    with contextlib.suppress(Exception):
                        self._store.put(self._key, pack(found, code_keys[-1]))
            return found

    def _loaded_or_traced(self) -> Executable:
        with self._lock:
            if self._found is None:
                self._found = self._load()
            if self._found is None:
                self._found = self._trace()
            return self._found

    def _load(self) -> Executable | None:
        with contextlib.suppress(keys.ForeignCodeError):
            if (store := current_store()) is not None:
                self._key, self._store = self._signature.key(), store
        if self._store is not None and (entry := self._store.get(self._key)) is not None:
            with contextlib.suppress(Exception):  # however an entry fails, a new one replaces it
                return unpack(entry)
        return None

    def _trace(self) -> Executable:
        signature, structures = self._signature, []

        def flat(*arrays: Array) -> list[Array]:
            results, structure = jax.tree.flatten(signature.function(*signature.arguments(arrays)))
            structures.append(structure)
            return results

        flat.__name__ = signature.function.__name__.strip("_")
        with shaped_for(target()):
            return Executable(jax.jit(flat).lower(*signature.shapes), structures[0])


_program_for = functools.lru_cache(_MOST_IN_MEMORY)(_Program)
register_backend_cache(_program_for, "jaxtree's programs")  # for `jax.clear_caches`
