"""Loops and branches, each in the form that is fast on the device; see `devices.py`."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.extend.core.primitives
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxtree.core.batches import anywhere
from jaxtree.core.devices import on_cpu

State = TypeVar("State")


def chosen(flag: Array, first: State, second: State) -> State:
    return jax.tree.map(functools.partial(jnp.where, flag), first, second)


def if_any(
    flags: Array, function: Callable[..., State], otherwise: Callable[..., State], *operands: PyTree
) -> State:
    """A `cond` within a loop. An accelerator computes both sides, since the host would choose."""
    if on_cpu():
        return jax.lax.cond(anywhere(flags), function, otherwise, *operands)
    return chosen(anywhere(flags), function(*operands), otherwise(*operands))


def stacked(function: Callable[[PyTree], State], items: PyTree) -> State:
    """`function` of each item along the first axis: in turn on a CPU, and else side by side."""
    return jax.lax.map(function, items) if on_cpu() else jax.vmap(function)(items)


def summed(
    function: Callable[[PyTree], State], items: PyTree, together: int | None = None
) -> State:
    """The sum of `stacked`. An accelerator takes so many items `together`, which divides them."""
    if not on_cpu():
        items = jax.tree.map(lambda a: a.reshape(-1, together or len(a), *a.shape[1:]), items)
        function = functools.partial(_sum_of_all, function)

    def add(sums: State, item: PyTree) -> tuple[State, None]:
        return jax.tree.map(jnp.add, sums, one(item)), None

    one = jax.jit(function)  # traced once, for its shapes and for the loop
    shapes = jax.eval_shape(one, jax.tree.map(lambda array: array[0], items))
    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), items)[0]


def _sum_of_all(function: Callable[[PyTree], State], items: PyTree) -> State:
    return jax.tree.map(lambda array: array.sum(0), jax.vmap(function)(items))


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
    if not on_cpu():
        return function(*arguments)
    packed, unpackers = zip(*map(_pack, arguments), strict=True)

    @jax.jit
    def kernel(*packed: Array) -> State:
        return function(*(unpack(array) for unpack, array in zip(unpackers, packed, strict=True)))

    results = kernel(*map(jax.lax.optimization_barrier, packed))
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")  # type: ignore[return-value]


def with_sums_as_loops(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """XLA gives a long sum to a library, which a kernel cannot call."""

    def rewritten(equation: core.JaxprEqn) -> core.JaxprEqn:
        if equation.primitive is core.primitives.reduce_sum_p:
            looped = jax.jit(functools.partial(_looped_sum, equation.params["axes"]))
            (call,) = jax.make_jaxpr(looped)(equation.invars[0].aval).eqns
            return call.replace(invars=equation.invars, outvars=equation.outvars)
        if equation.primitive is core.primitives.jit_p:
            called = equation.params["jaxpr"]
            called = core.ClosedJaxpr(with_sums_as_loops(called.jaxpr), called.consts)
            return equation.replace(params={**equation.params, "jaxpr": called})
        return equation

    return jaxpr.replace(eqns=list(map(rewritten, jaxpr.eqns)))


def _looped_sum(axes: Sequence[int], terms: Array) -> Array:
    for done, axis in enumerate(sorted(axes)):
        rows = jnp.moveaxis(terms, axis - done, 0)
        zero = jnp.zeros(rows.shape[1:], rows.dtype)
        terms = rows[0] if len(rows) == 1 else jax.lax.scan(lambda s, x: (s + x, ()), zero, rows)[0]
    return terms


def _pack(tree: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    return (tree, lambda array: array) if isinstance(tree, jax.Array) else ravel_pytree(tree)
