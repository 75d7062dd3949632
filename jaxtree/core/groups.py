"""Doing once what several options of a tile have in common.

The options are sorted, and a loop takes each run of them whose `common` numbers are equal. In a
derivative, their tangents must be equal too. The loop cannot be differentiated in reverse.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxtree.core.batches import length, take
from jaxtree.core.devices import on_cpu
from jaxtree.core.host import namespace
from jaxtree.core.loops import stacked
from jaxtree.core.numerics import replaced
from jaxtree.core.values import labelled_leaves

Results = TypeVar("Results")
Arrays = list[Array]


def in_groups(
    function: Callable[[Any, Any], Results], common: PyTree, own: PyTree, most: int
) -> Results:
    """`function(common, own)`, where `common` is that of one option, and `own` of up to `most`.

    The function closes over no array, and its results lead with the options of `own`.
    """
    are_tables = [rank is None for _, _, rank in labelled_leaves(common)]
    (shared, structure), (numbers, own_structure) = map(jax.tree.flatten, (common, own))

    def flat(shared: Arrays, numbers: Arrays) -> Results:
        leaves = (x[0] if is_table else x for x, is_table in zip(shared, are_tables, strict=True))
        return function(structure.unflatten(leaves), own_structure.unflatten(numbers))

    shared = [x[None] if is_table else x for x, is_table in zip(shared, are_tables, strict=True)]
    if all(len(array) == 1 for array in shared):
        return flat(shared, numbers)
    return _looped(flat, most, shared, numbers)


def in_groups_or_alone(
    function: Callable[[Any, Any], Array], common: PyTree, own: PyTree, most: int, reversible: bool
) -> Array:
    """`in_groups`. For a gradient in reverse, and on an accelerator, each option is its own."""
    if length(common) == 1 or (on_cpu() and not reversible):
        return in_groups(function, common, own, most)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def alone(index: Array) -> Array:
        return function(*take((common, own), index[None]))[0]

    return stacked(alone, jnp.arange(length((common, own))))


def group_key(common: PyTree) -> Array:
    """A number for each option, which those of a group share. It takes NumPy or JAX arrays."""
    return _key([leaf for _, leaf, rank in labelled_leaves(common) if rank is not None])


def _key(arrays: Sequence[Array]) -> Array:
    own = ((math.sin(n + 1), x) for n, x in enumerate(arrays) if len(x) > 1)
    zero = namespace(arrays).zeros(1, arrays[0].dtype)
    return sum((weight * x.reshape(len(x), -1).sum(1) for weight, x in own), zero)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _looped(
    function: Callable[[Arrays, Arrays], Any], most: int, shared: Arrays, own: Arrays
) -> Any:
    size = max(map(len, shared))
    width, places = min(most, size), jnp.arange(size, dtype=jnp.int32)
    order = jnp.argsort(_first_copy(_key(shared)) + 0 * places).astype(jnp.int32)

    def taken(arrays: Arrays, chosen: Array) -> Arrays:
        return [x if len(x) == 1 else x.at[chosen].get(mode="clip") for x in arrays]

    sorted_ = (x.reshape(size, -1) for x in taken(shared, order) if len(x) > 1)
    differs = _in_any_copy(sum((x[1:] != x[:-1]).any(1) for x in sorted_) > 0)
    ends = jax.lax.cummin(jnp.where(jnp.append(differs, True), places + 1, size), reverse=True)

    @jax.jit  # its results' shapes are needed before the loop
    def one_group(shared: Arrays, own: Arrays, chosen: Array) -> Any:
        found = function(taken(shared, chosen[:1]), taken(own, chosen))
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (width, *x.shape[1:])), found)

    def turn(state: tuple[Array, Any]) -> tuple[Array, Any]:
        """Later turns overwrite what this one finds for the options beyond its group."""
        first, results = state
        chosen = order[jnp.minimum(first + places[:width], ends[first] - 1)]
        update = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        results = jax.tree.map(update, results, one_group(shared, own, chosen))
        return jnp.minimum(ends[first], first + width), results

    shapes = jax.eval_shape(one_group, shared, own, places[:width])
    empty = jax.tree.map(lambda x: jnp.zeros((size + width, *x.shape[1:]), x.dtype), shapes)
    _, results = jax.lax.while_loop(lambda state: state[0] < size, turn, (jnp.int32(0), empty))
    return jax.tree.map(lambda x: x[jnp.zeros_like(order).at[order].set(places)], results)


@functools.partial(_looped.defjvp, symbolic_zeros=True)
def _(function: Callable, most: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    moving = [[i for i, t in enumerate(ts) if not isinstance(t, SymbolicZero)] for ts in tangents]
    counts = list(map(len, primals))

    def with_tangents(*both: Arrays) -> tuple[Any, Any]:
        fixed = [arrays[:count] for arrays, count in zip(both, counts, strict=True)]
        at = [{i: arrays[i] for i in own} for arrays, own in zip(fixed, moving, strict=True)]
        along = [
            dict(zip(m, x[n:], strict=True)) for m, x, n in zip(moving, both, counts, strict=True)
        ]
        return jax.jvp(lambda moved: function(*map(replaced, fixed, moved)), (at,), (along,))

    each = zip(primals, tangents, moving, strict=True)
    return _looped(with_tangents, most, *([*xs, *(ts[i] for i in m)] for xs, ts, m in each))


# Under `vmap`, as in a Jacobian, all copies must have the same groups, or none would share work.


@jax.custom_batching.custom_vmap
def _in_any_copy(flags: Array) -> Array:
    return flags


@_in_any_copy.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_copy(flags.any(0)), False


@jax.custom_batching.custom_vmap
def _first_copy(keys: Array) -> Array:
    return keys


@_first_copy.def_vmap
def _(size: int, batched: list[bool], keys: Array) -> tuple[Array, bool]:
    return _first_copy(keys[0]), False
