"""Users' functions of one node, as values that apply to whole arrays of nodes."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxtree.core.batches import common_dtype
from jaxtree.core.captures import Recorded
from jaxtree.core.values import Value, rebuilt

Tree = TypeVar("Tree")


class NodeFunction(Value):
    """If the function is a pytree, such as an Equinox module, its arrays are traced."""

    parameters: PyTree
    skeleton: PyTree = eqx.field(static=True)

    def __init__(self, function: Callable[..., PyTree]) -> None:
        if not callable(function):
            raise TypeError(f"{function!r} is not a function")
        self.parameters, self.skeleton = eqx.partition(function, eqx.is_array)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return eqx.combine(self.parameters, self.skeleton)(*arguments)

    def recorded_for(self, *calls: tuple) -> "NodeFunction":
        leaves, structure = jax.tree.flatten(self.skeleton)
        return NodeFunction(Recorded(self, (structure, *leaves), calls))


def at_each_node(function: Callable[..., PyTree], *vectors: Sequence[Array] | Array) -> PyTree:
    """Map a function of vectors over nodes. Each vector is given as one array for each entry."""
    shape = jnp.broadcast_shapes(*(jnp.shape(entry) for vector in vectors for entry in vector))

    def at_node(*vectors: Sequence[Array] | Array) -> PyTree:
        return function(*map(jnp.stack, vectors))

    for _ in shape:
        at_node = jax.vmap(at_node)
    return at_node(*([jnp.broadcast_to(entry, shape) for entry in vector] for vector in vectors))


def with_functions_recorded(tree: Tree, assets: int, periods: int = 0) -> Tree:
    """Values whose functions no longer depend on anything outside them."""
    if not has_functions(tree):
        return tree
    prices = jax.ShapeDtypeStruct((assets,), common_dtype(tree))
    return rebuilt(tree, lambda value: value.recorded(prices, periods))


def has_functions(tree: PyTree) -> bool:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, NodeFunction))
    return any(isinstance(leaf, NodeFunction) for leaf in leaves)
