"""The derivatives of a traversal, carried up the tree with its values.

Once exercise is decided, a value's derivative in one branch's growth or probability is a sum over
the edges of that branch, each weighted by the chance of reaching it. So a node can hand its parent
those sums beside its value, and one traversal gives them all, with nothing stored or visited again.

Every array keeps its lanes, and sums over branches are unrolled: XLA's own reductions, which
automatic differentiation would ask for, cost many times the traversal.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxtree.core.devices import working_bytes
from jaxtree.core.loops import as_one_kernel
from jaxtree.core.numerics import computed_once, divide, fetched, total
from jaxtree.core.sealed import sealed
from jaxtree.methods.scenario_tree.moves import Branch, Node

_SIDE_BY_SIDE = 16
"""Subtrees with up to so many leaves are taken in breadth, along new leading axes. More would
spill from the first cache."""

Traversed = PyTree
"""A `Traversal` whose visitor is `Stages`, or its tangent."""
State = tuple[list[Array], list[Array]]
"""What a derivative can reach of a node whose periods are independent: its prices, and its path."""


class Adjoints(NamedTuple):
    """A node's value, and its derivatives.

    `by_edge` has, for each distinct period, those in its probabilities and then in each asset's
    growth. These arrays lead with the branches.
    """

    value: Array
    by_state: State
    by_edge: dict[int, list[Array]]


def tangent_of(
    traversal: Traversed, stage: int, node: Node, changes: tuple[Traversed, Node]
) -> Array:
    """The change in the values of nodes at `stage`, for a change of the traversal and the nodes."""
    moved, moved_node = changes
    shape = traversal.options, node.prices[0].shape[-1]
    state = jax.tree.map(lambda array: jnp.broadcast_to(array, shape), (node.prices, node.path))
    found = _quickly(stage, traversal, node, state)
    slopes, steps = map(jax.tree.leaves, (found.by_state, (moved_node.prices, moved_node.path)))
    terms = [slope * step for slope, step in zip(slopes, steps, strict=True)]
    for period, slopes in found.by_edge.items():
        branches, change = (
            traversal.moves.period(period).branches,
            moved.moves.period(period).branches,
        )
        # A discount factor counts as a factor of its period's probabilities.
        sooner = divide(
            moved.visitor.discounts[..., period], traversal.visitor.discounts[..., period]
        )
        steps = change.prob + branches.prob * sooner, *change.growth
        terms += [(slope * step).sum(0) for slope, step in zip(slopes, steps, strict=True)]
    return total(terms)


def _quickly(stage: int, traversal: Traversed, blank: Node, state: State) -> Adjoints:
    """`_adjoints`, on so few lanes at a time that they stay in the first cache, as one kernel."""
    lanes = state[0][0].shape[-1]
    most = working_bytes(2**15) // 2**9
    few = lanes if lanes <= most else math.gcd(lanes, most)

    def plain(inputs: tuple[Traversed, Node, State]) -> Adjoints:
        return _adjoints(inputs[0], stage, *inputs[1:])

    def some(state: State) -> Adjoints:
        return sealed(functools.partial(as_one_kernel, plain), plain, (traversal, blank, state))

    blank = jax.tree.map(lambda array: array[:, :1], blank)
    parts = jax.tree.map(lambda a: jnp.moveaxis(a.reshape(len(a), -1, few), 1, 0), state)
    return jax.tree.map(
        lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], lanes), jax.lax.map(some, parts)
    )


def _adjoints(traversal: Traversed, stage: int, blank: Node, state: State) -> Adjoints:
    """`blank` has the parts of a node that nothing reads."""

    def node_of(state: State) -> Node:
        return blank._replace(prices=state[0], path=state[1])

    if stage == traversal.depth:
        value, pull = jax.vjp(lambda state: traversal.visitor.leaf(stage, node_of(state))[0], state)
        by_state = pull(jnp.ones_like(value))[0]
        return Adjoints(value, jax.tree.map(computed_once, by_state), {})  # many sums read them

    def edge(state: State, growth: list[Array]) -> State:
        prices = [price * factor for price, factor in zip(state[0], growth, strict=True)]
        child = traversal.visitor.arrive(stage + 1, node_of((prices, state[1])))
        return child.prices, child.path

    def through(prob: Array, growth: list[Array]) -> tuple[Adjoints, list[Array]]:
        """What a child adds to the mean, and the derivatives of that in its own branch."""
        shape = jnp.broadcast_shapes(prob.shape, state[0][0].shape)
        inputs = jax.tree.map(lambda array: jnp.broadcast_to(array, shape), (state, growth))
        child, pull = jax.vjp(edge, *inputs)
        below = _adjoints(traversal, stage + 1, blank, child)
        by_state, by_growth = pull(jax.tree.map(lambda slope: prob * slope, below.by_state))
        by_edge = jax.tree.map(lambda slope: prob * slope, below.by_edge)
        return Adjoints(prob * below.value, by_state, by_edge), [below.value, *by_growth]

    mean, own = _over_branches(traversal, stage, through, state[0][0].ndim)
    period = stage if len(traversal.moves.periods) > 1 else 0
    later = mean.by_edge.get(period)
    by_edge = mean.by_edge | {period: own if later is None else jax.tree.map(jnp.add, own, later)}

    def settle(state: State, mean: Array) -> Array:
        return traversal.visitor.settle(stage, node_of(state), [mean])[0]

    value, pull = jax.vjp(settle, state, computed_once(mean.value))
    by_state, held = pull(jnp.ones_like(value))
    held = computed_once(held)
    by_state = jax.tree.map(lambda own, later: own + held * later, by_state, mean.by_state)
    return Adjoints(value, by_state, jax.tree.map(lambda slope: held * slope, by_edge))


def _over_branches(
    traversal: Traversed, stage: int, through: Callable[..., tuple], rank: int
) -> tuple[Adjoints, list[Array]]:
    """The sum of the first result of `through`, and the stack of the second."""
    branches: Branch = traversal.moves.period(stage).branches
    edges = branches.prob, branches.growth
    if math.prod(traversal.moves.widths[stage : traversal.depth]) <= _SIDE_BY_SIDE:
        each, own = through(*jax.tree.map(lambda a: jnp.expand_dims(a, range(1, rank - 1)), edges))

        def summed(tree: PyTree, axis: int) -> PyTree:
            return jax.tree.map(lambda array: total(jnp.unstack(array, axis=axis)), tree)

        by_state = jax.tree.map(computed_once, summed(each.by_state, 0))
        return Adjoints(summed(each.value, 0), by_state, summed(each.by_edge, 1)), own

    def add(sums: Adjoints, edge: tuple) -> tuple[Adjoints, list[Array]]:
        found, own = one(*fetched(edge, sums.value[:, :1]))
        return jax.tree.map(jnp.add, sums, found), own

    one = jax.jit(through)  # traced once, for its shapes and for the loop
    first = jax.tree.map(lambda array: array[0], edges)
    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(one, *first)[0]), edges)
