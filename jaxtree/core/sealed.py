"""A function that runs one way, and is differentiated and mapped another.

It is a primitive, because a gradient of a scan opens a `custom_jvp` and takes it apart.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

Tree = TypeVar("Tree")
Flat = Callable[..., list[Array]]


@dataclasses.dataclass(frozen=True)  # JAX keeps a weak reference, which a tuple cannot have
class Sealed:
    """`quick` and `plain` give the same arrays, of these `types`, and close over no tracer.

    A transformation goes through `plain`, unless it has its own rule here, in JAX's form.
    """

    quick: Flat
    plain: Flat
    types: tuple[Any, ...]
    jvp: Callable[..., tuple[list, list]] | None = None
    transpose: Callable[..., list] | None = None
    vmap: Callable[..., list[Array]] | None = None

    def __call__(self, *arrays: Array) -> list[Array]:
        return _sealed.bind(*arrays, function=self)


def sealed(
    quick: Callable[[PyTree], Tree], plain: Callable[[PyTree], Tree], argument: PyTree
) -> Tree:
    """`quick(argument)`, with the derivatives of `plain`."""
    leaves, structure = jax.tree.flatten(argument)
    traced, shapes = jax.make_jaxpr(quick, return_shape=True)(argument)

    def reference(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(plain(structure.unflatten(leaves)))

    results = Sealed(core.jaxpr_as_fun(traced), reference, tuple(traced.out_avals))(*leaves)
    return jax.tree.structure(shapes).unflatten(results)


def keeps_sealed(primitive: core.Primitive, *_: Any, **__: Any) -> bool:
    """The policy of a `jax.checkpoint` that computes all else again."""
    return primitive is _sealed


def _opened(*arrays: Array, function: Sealed) -> list[Array]:
    return function.quick(*arrays)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, function: Sealed) -> tuple:
    if function.jvp is not None:
        return function.jvp(primals, tangents)
    return jax.jvp(function.plain, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _transpose(cotangents: Sequence[Any], *operands: Any, function: Sealed) -> list:
    assert function.transpose is not None
    return function.transpose(cotangents, *operands)


def _vmap(arrays: Sequence[Array], axes: Sequence[int | None], *, function: Sealed) -> tuple:
    if function.vmap is not None:
        results = function.vmap(arrays, axes)
    else:
        results = jax.vmap(function.plain, tuple(axes))(*arrays)
    return results, [0] * len(results)


_sealed = core.Primitive("sealed")
_sealed.multiple_results = True
_sealed.def_impl(_opened)
_sealed.def_abstract_eval(lambda *_, function: function.types)
mlir.register_lowering(_sealed, mlir.lower_fun(_opened))
ad.primitive_jvps[_sealed] = _jvp
ad.primitive_transposes[_sealed] = _transpose
batching.primitive_batchers[_sealed] = _vmap
