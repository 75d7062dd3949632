"""Loops that XLA runs fast on a CPU."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxtree.core.batches import anywhere

State = TypeVar("State")


def as_one_kernel(function: Callable[..., State], *arguments: Any) -> State:
    """`function(*arguments)`, compiled for a CPU as one piece of machine code.

    XLA otherwise returns to its runtime for each operation of each turn of a loop, which costs
    more than a short row of arithmetic. It does this of itself only for the very smallest loops.

    The function may use elementwise operations, slices and loops, but no sort, scatter or library.
    XLA aborts on a parameter that the kernel does not read, and so on one that is a constant. So
    each argument, a pytree of which something must be used, is packed into one array behind a
    barrier. The call stands in a loop of one turn, which XLA removes, because a gradient around it
    would else move the function's own constants out, and pass them back as parameters.
    """
    packed, unpackers = zip(*map(_pack, arguments), strict=True)

    @jax.jit
    def kernel(*packed: Array) -> State:
        return function(*(unpack(array) for unpack, array in zip(unpackers, packed, strict=True)))

    def turn(state: tuple[Array, State]) -> tuple[Array, Any]:
        results = kernel(*map(jax.lax.optimization_barrier, packed))
        return state[0] + 1, set_xla_metadata(
            results, xla_cpu_small_call="true", inlineable="false"
        )

    blank = jax.tree.map(jnp.zeros_like, kernel.eval_shape(*packed))
    return jax.lax.while_loop(lambda state: state[0] < 1, turn, (jnp.int32(0), blank))[1]


def _pack(tree: Any) -> tuple[Array, Callable[[Array], Any]]:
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
