"""The derivatives of a walk, carried up the tree with its values.

Once exercise is decided, a value's derivative in one branch's growth or probability is a sum over
the edges of that branch, each weighted by the chance of reaching it. So a node can hand its parent
those sums beside its value, and one walk gives them all, with nothing stored or walked again.

Every array keeps its lanes, and sums over branches are unrolled: XLA's own reductions, which
automatic differentiation would ask for, cost many times the walk.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.core.loops import as_one_kernel, sealed
from jaxtree.core.memory import working_bytes
from jaxtree.core.numerics import computed_once, divide, fetched, total
from jaxtree.methods.scenario_tree.moves import Branch, Node

_SIDE_BY_SIDE = 16
"""Subtrees with up to so many leaves are taken in breadth, along new leading axes. More would
spill from the first cache."""

State = tuple[list[Array], list[Array]]
"""What a derivative can reach of a node whose periods are independent: its prices, and its path."""


class Slopes(NamedTuple):
    """A node's value, and its derivatives.

    `by_edge` has, for each distinct period, those in its probabilities and then in each asset's
    growth. These arrays lead with the branches.
    """

    value: Array
    by_state: State
    by_edge: dict[int, list[Array]]


def tangent_of(walk: Any, stage: int, node: Node, changes: tuple[Any, Node]) -> Array:
    """The change in the values of nodes at `stage`, for a change of the walk and the nodes."""
    moved, moved_node = changes
    shape = walk.options, node.prices[0].shape[-1]
    state = jax.tree.map(lambda array: jnp.broadcast_to(array, shape), (node.prices, node.path))
    found = _quickly(stage, walk, node, state)
    pairs = zip(
        *map(jax.tree.leaves, (found.by_state, (moved_node.prices, moved_node.path))), strict=True
    )
    terms = [slope * change for slope, change in pairs]
    for period, slopes in found.by_edge.items():
        branches, change = walk.moves.period(period).branches, moved.moves.period(period).branches
        # A discount factor counts as a factor of its period's probabilities.
        sooner = divide(moved.visitor.discounts[..., period], walk.visitor.discounts[..., period])
        steps = change.prob + branches.prob * sooner, *change.growth
        terms += [(slope * step).sum(0) for slope, step in zip(slopes, steps, strict=True)]
    return total(terms)


def _quickly(stage: int, walk: Any, blank: Node, state: State) -> Slopes:
    """`_slopes`, a few lanes at a time so that they stay in the first cache, and as one kernel."""
    lanes = state[0][0].shape[-1]
    most = working_bytes(2**15) // 2**9
    few = lanes if lanes <= most else math.gcd(lanes, most)

    def plain(inputs: tuple[Any, Node, State]) -> Slopes:
        return _slopes(inputs[0], stage, *inputs[1:])

    def some(state: State) -> Slopes:
        return sealed(functools.partial(as_one_kernel, plain), plain, (walk, blank, state))

    blank = jax.tree.map(lambda array: array[:, :1], blank)
    parts = jax.tree.map(lambda a: jnp.moveaxis(a.reshape(len(a), -1, few), 1, 0), state)
    return jax.tree.map(
        lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], lanes), jax.lax.map(some, parts)
    )


def _slopes(walk: Any, stage: int, blank: Node, state: State) -> Slopes:
    """`blank` has the parts of a node that nothing reads."""

    def node_of(state: State) -> Node:
        return blank._replace(prices=state[0], path=state[1])

    if stage == walk.depth:
        value, pull = jax.vjp(lambda state: walk.visitor.leaf(stage, node_of(state))[0], state)
        by_state = pull(jnp.ones_like(value))[0]
        return Slopes(value, jax.tree.map(computed_once, by_state), {})  # many sums read them

    def edge(state: State, growth: list[Array]) -> State:
        prices = [price * factor for price, factor in zip(state[0], growth, strict=True)]
        child = walk.visitor.arrive(stage + 1, node_of((prices, state[1])))
        return child.prices, child.path

    def through(prob: Array, growth: list[Array]) -> tuple[Slopes, list[Array]]:
        """What a child adds to the mean, and the derivatives of that in its own branch."""
        shape = jnp.broadcast_shapes(prob.shape, state[0][0].shape)
        inputs = jax.tree.map(lambda array: jnp.broadcast_to(array, shape), (state, growth))
        child, pull = jax.vjp(edge, *inputs)
        below = _slopes(walk, stage + 1, blank, child)
        by_state, by_growth = pull(jax.tree.map(lambda slope: prob * slope, below.by_state))
        by_edge = jax.tree.map(lambda slope: prob * slope, below.by_edge)
        return Slopes(prob * below.value, by_state, by_edge), [below.value, *by_growth]

    mean, own = _over_branches(walk, stage, through, state[0][0].ndim)
    period = stage if len(walk.moves.periods) > 1 else 0
    later = mean.by_edge.get(period)
    by_edge = mean.by_edge | {period: own if later is None else jax.tree.map(jnp.add, own, later)}

    def settle(state: State, mean: Array) -> Array:
        return walk.visitor.settle(stage, node_of(state), [mean])[0]

    value, pull = jax.vjp(settle, state, computed_once(mean.value))
    by_state, held = pull(jnp.ones_like(value))
    held = computed_once(held)
    by_state = jax.tree.map(lambda own, later: own + held * later, by_state, mean.by_state)
    return Slopes(value, by_state, jax.tree.map(lambda slope: held * slope, by_edge))


def _over_branches(walk: Any, stage: int, through: Any, rank: int) -> tuple[Slopes, list[Array]]:
    """The sum of the first result of `through`, and the stack of the second."""
    branches: Branch = walk.moves.period(stage).branches
    edges = branches.prob, branches.growth
    if math.prod(walk.moves.widths[stage : walk.depth]) <= _SIDE_BY_SIDE:
        each, own = through(*jax.tree.map(lambda a: jnp.expand_dims(a, range(1, rank - 1)), edges))

        def summed(tree: Any, axis: int) -> Any:
            return jax.tree.map(lambda array: total(jnp.unstack(array, axis=axis)), tree)

        by_state = jax.tree.map(computed_once, summed(each.by_state, 0))
        return Slopes(summed(each.value, 0), by_state, summed(each.by_edge, 1)), own

    def add(sums: Slopes, edge: tuple) -> tuple[Slopes, list[Array]]:
        found, own = one(*fetched(edge, sums.value[:, :1]))
        return jax.tree.map(jnp.add, sums, found), own

    one = jax.jit(through)  # traced once, for its shapes and for the loop
    first = jax.tree.map(lambda array: array[0], edges)
    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(one, *first)[0]), edges)
