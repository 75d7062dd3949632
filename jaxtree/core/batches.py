"""Reshaping the batch axes of values.

A method works on a *tile*: values whose numbers all have one batch axis, of the tile's length or
of length 1 where the options share the number. What they share is computed once.
"""

import math
from collections.abc import Callable, Collection
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxtree.core.host import namespace
from jaxtree.core.rules import is_traced
from jaxtree.core.values import batch_shape, labelled_leaves

Tree = TypeVar("Tree")


def map_numbers(function: Callable[[Array, int], ArrayLike], tree: Tree) -> Tree:
    """Apply `function(array, rank)` to every array that can have batch axes."""
    leaves = [
        leaf if rank is None else function(leaf, rank) for _, leaf, rank in labelled_leaves(tree)
    ]
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def map_named(function: Callable[[Array], Array], names: Collection[str], tree: Tree) -> Tree:
    """Apply `function` to the numbers in fields with one of these names."""
    leaves = [function(leaf) if name in names else leaf for name, leaf, _ in labelled_leaves(tree)]
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def common_dtype(tree: PyTree) -> np.dtype:
    arrays = [leaf for _, leaf, rank in labelled_leaves(tree) if rank is not None]
    kinds = {(array.dtype, getattr(array, "weak_type", False)): array for array in arrays}
    return jnp.promote_types(jnp.result_type(*kinds.values()), jnp.float32)


def promote(tree: Tree) -> Tree:
    """All numbers in one strong dtype, so that `100`, `100.0` and an array compile alike.

    Concrete ones become NumPy arrays.
    """
    dtype = common_dtype(tree)

    def convert(array: Array, _: int) -> Array:
        if not is_traced(array):
            return np.asarray(array, dtype)  # type: ignore[return-value]
        ready = array.dtype == dtype and not array.weak_type
        return array if ready else jax.lax.convert_element_type(array, dtype)

    return map_numbers(convert, tree)


def flatten(tree: Tree) -> Tree:
    """The whole batch as one tile."""
    shape = batch_shape(tree)

    def flat(array: Array, rank: int) -> Array:
        own, core = array.shape[: array.ndim - rank], array.shape[array.ndim - rank :]
        if math.prod(own) == 1:
            return array.reshape(1, *core)
        return namespace(array).broadcast_to(array, shape + core).reshape(math.prod(shape), *core)

    return map_numbers(flat, tree)


def length(tile: PyTree) -> int:
    return math.prod(batch_shape(tile))


def take(tile: Tree, indices: Array | np.ndarray) -> Tree:
    """Some elements of a tile; shared numbers stay shared."""

    def chosen(array: Array | np.ndarray, _: int) -> Array | np.ndarray:
        if len(array) == 1:
            return array
        return (
            array[indices] if isinstance(array, np.ndarray) else array.at[indices].get(mode="clip")
        )

    return map_numbers(chosen, tile)


def with_node_axes(tile: Tree, count: int = 1) -> Tree:
    """A tile whose numbers broadcast against arrays of shape (options, *nodes)."""
    axes = tuple(range(1, count + 1))
    return map_numbers(lambda array, _: jnp.expand_dims(array, axes), tile)


def each_option(function: Callable[..., PyTree], *tile: PyTree) -> PyTree:
    """Map a function of one option's values, which have no batch axis, over a tile."""
    leaves, structure = jax.tree.flatten(map_numbers(lambda a, _: a[0] if len(a) == 1 else a, tile))
    axes = [None if rank is None or len(a) == 1 else 0 for _, a, rank in labelled_leaves(tile)]
    if 0 not in axes:
        return jax.tree.map(lambda array: array[None], function(*structure.unflatten(leaves)))
    return jax.vmap(lambda *leaves: function(*structure.unflatten(leaves)), axes)(*leaves)


def as_tiles_of_one(function: Callable[..., PyTree], *tile: PyTree) -> PyTree:
    """`each_option`, for a function of a tile of one option."""
    if length(tile) == 1:
        return function(*tile)

    def alone(*option: PyTree) -> PyTree:
        results = function(*map_numbers(lambda array, _: array[None], option))
        return jax.tree.map(lambda array: array[0], results)

    return each_option(alone, *tile)


def each_element(function: Callable[[Tree], PyTree], tree: Tree) -> PyTree:
    """Apply a function of unbatched values to a batch of any shape, one element at a time."""
    shape, size = batch_shape(tree), length(tree)
    if not shape:
        return function(tree)
    whole = flatten(tree)
    results = jax.lax.map(
        lambda index: function(map_numbers(lambda a, _: a[index % len(a)], whole)), jnp.arange(size)
    )
    return jax.tree.map(lambda array: array.reshape(shape + array.shape[1:]), results)


@jax.custom_batching.custom_vmap
def anywhere(flags: Array) -> Array:
    """`any`, also across `vmap`, which would otherwise make a `cond` run both its branches."""
    return flags.any()


@anywhere.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False
