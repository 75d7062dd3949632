"""Loops that XLA runs fast on a CPU."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jaxtree.core.batches import anywhere

State = TypeVar("State")
_Flat = Callable[..., list[Array]]


def as_one_kernel(function: Callable[..., State], *arguments: PyTree) -> State:
    """`function(*arguments)`, compiled for a CPU as one piece of machine code.

    XLA otherwise returns to its runtime for each operation of each turn of a loop, which costs
    more than a short row of arithmetic. It does this of itself only for the very smallest loops.

    The function may use elementwise operations, slices and loops, but no sort, scatter or library.
    XLA aborts on a parameter that the kernel does not read, and so on one that is a constant. So
    each argument, a pytree of which something must be used, is packed into one array behind a
    barrier. A gradient around the call moves the function's own constants out and passes them
    back as parameters, so a function that makes any scalar one needs `sealed` too.
    """
    packed, unpackers = zip(*map(_pack, arguments), strict=True)

    @jax.jit
    def kernel(*packed: Array) -> State:
        return function(*(unpack(array) for unpack, array in zip(unpackers, packed, strict=True)))

    results = kernel(*map(jax.lax.optimization_barrier, packed))
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")  # type: ignore[return-value]


def sealed(
    quick: Callable[[PyTree], State], plain: Callable[[PyTree], State], argument: PyTree
) -> State:
    """`quick(argument)`, with the derivatives of `plain`, which gives the same.

    It is a primitive, because a gradient of a scan opens a `custom_jvp` and takes it apart.
    """
    leaves, structure = jax.tree.flatten(argument)
    traced, shapes = jax.make_jaxpr(quick, return_shape=True)(argument)

    def reference(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(plain(structure.unflatten(leaves)))

    results = _sealed.bind(*leaves, quick=traced, plain=reference)
    return jax.tree.structure(shapes).unflatten(results)


def _opened(*leaves: Array, quick: core.ClosedJaxpr, plain: _Flat) -> list[Array]:
    return core.jaxpr_as_fun(quick)(*leaves)


def _sealed_jvp(
    primals: Sequence[Array], tangents: Sequence[Array], *, quick: core.ClosedJaxpr, plain: _Flat
) -> tuple[list[Array], list[Array]]:
    return jax.jvp(plain, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _sealed_vmap(
    leaves: Sequence[Array], axes: Sequence[int | None], *, quick: core.ClosedJaxpr, plain: _Flat
) -> tuple[list[Array], list[int]]:
    results = jax.vmap(plain, tuple(axes))(*leaves)
    return results, [0] * len(results)


_sealed = core.Primitive("sealed")
_sealed.multiple_results = True
_sealed.def_impl(_opened)
_sealed.def_abstract_eval(lambda *_, quick, plain: quick.out_avals)
mlir.register_lowering(_sealed, mlir.lower_fun(_opened))
ad.primitive_jvps[_sealed] = _sealed_jvp
batching.primitive_batchers[_sealed] = _sealed_vmap


def _pack(tree: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    return (tree, lambda array: array) if isinstance(tree, jax.Array) else ravel_pytree(tree)


def repeat_while(
    busy: Callable[[State], Array],
    step: Callable[[State], State],
    state: State,
    most: int,
    reversible: bool,
) -> State:
    """Step while any option is `busy`, up to `most` times. A step must leave the others alone.

    Reverse-mode differentiation needs a loop of fixed length, whose idle turns cost a little.
    """
    if not reversible:
        return jax.lax.while_loop(lambda state: jnp.any(busy(state)), step, state)

    @jax.checkpoint
    def turn(state: State, _: None) -> tuple[State, None]:
        return jax.lax.cond(anywhere(busy(state)), step, lambda state: state, state), None

    return jax.lax.scan(turn, state, length=most)[0]
