"""A traversal of every leaf of a scenario tree, in memory that does not grow with the leaves.

The top periods are expanded in breadth. Their last stage is cut into slices, whose nodes are the
vector lanes of everything below. Under a slice the traversal goes in depth: one `lax.scan` over the
branches of each period, carrying one accumulator, and the last periods unrolled so that XLA
fuses them into a single loop over the lanes.
"""

import abc
import functools
import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.core.devices import on_cpu, working_bytes
from jaxtree.core.functions import has_functions
from jaxtree.core.numerics import dense, power_below, total
from jaxtree.core.slices import Runner
from jaxtree.methods.scenario_tree.moves import Branch, Moves, Node
from jaxtree.methods.scenario_tree.slopes import tangent_of

Values = list[Array]
_FUSED_LEAVES = 40
"""Subtrees with up to so many are unrolled: two periods of up to six branches."""
_STORED_PATHS = 125
"""Those that automatic differentiation keeps for each lane: three periods of five branches."""
_LARGE_TREE = 2**23
"""The number of leaves at which wide and narrow slices were measured to take the same time."""
_VECTOR = 64
"""Lanes are padded to a multiple of this, or a few left over would take as long as the rest."""


class Visitor(eqx.Module):
    """What is computed: values at the leaves, and at other nodes from their children's mean."""

    @abc.abstractmethod
    def outputs(self, stage: int) -> int:
        """How many arrays a node of this stage has."""

    def is_plain(self, changes: Self) -> bool:
        """Whether it has one value, and these tangents move nothing of it but `discounts`."""
        return False

    def arrive(self, stage: int, node: Node) -> Node:
        return node

    @abc.abstractmethod
    def leaf(self, stage: int, node: Node) -> Values: ...

    @abc.abstractmethod
    def settle(self, stage: int, node: Node, mean: Values) -> Values: ...


def lane_bytes(assets: int) -> int:
    """What one node of a slice holds for each period."""
    return 64 * (assets + 1)


def usual_lanes(leaves: int, each: int, options: int = 1) -> int:
    """Nodes in one slice of a tree, which hold so many bytes `each`.

    A CPU pays some microseconds to share each turn of the traversal among its cores, so wide slices
    halve the time of a large tree. Four options fill a turn as well, and a small tree would lose
    more by expanding its top than it gains.
    """
    if on_cpu():
        return 4096 if options < 4 and leaves > _LARGE_TREE else 1024
    return power_below(working_bytes() // each)


class Traversal(eqx.Module):
    """A visit to the first `depth` periods of a tree, for a tile of `options`."""

    moves: Moves
    visitor: Visitor
    depth: int = eqx.field(static=True)
    options: int = eqx.field(static=True)

    def run(self, runner: Runner, lanes: int | None = None, fused: int = _FUSED_LEAVES) -> Values:
        """The root's values, each of shape (options,). See `descend` for `fused`."""
        each = lane_bytes(self.moves.market.assets) * max(1, self.depth)
        lanes = lanes or usual_lanes(math.prod(self._widths), each, self.options)
        stage = self._top_depth(lanes * runner.devices)
        top = self._expand(stage)
        nodes = math.prod(self._widths[:stage])
        slices, lanes = runner.partition(nodes, lanes)
        if lanes > _VECTOR:
            lanes += -lanes % _VECTOR

        def below_slice(shared: tuple[Traversal, Node], index: Array) -> Values:
            traversal, frontier = shared
            chosen = jnp.minimum(index * lanes + jnp.arange(lanes), nodes - 1)
            node = jax.tree.map(lambda array: array[:, chosen], frontier)
            if has_functions(traversal):  # a custom derivative cannot see what they close over
                return traversal.descend(stage, node, 8)
            return _descend(stage, fused, traversal, node)

        parts = runner.map(below_slice, (self, top[-1]), slices)
        joined = [jnp.moveaxis(part, 0, 1).reshape(-1, slices * lanes) for part in parts]
        return self._fold(top, [values[:, :nodes] for values in joined])

    def descend(self, stage: int, node: Node, fused: int) -> Values:
        """The values of nodes at `stage`. Subtrees of up to `fused` leaves are unrolled."""
        if stage == self.depth:
            return self.visitor.leaf(stage, node)
        branches, law = self.moves.branches(stage, node), self.moves.conditional(stage, node)

        def weighted_child(branch: Branch) -> Values:
            child = self.visitor.arrive(stage + 1, self.moves.child(stage, node, law, branch))
            return [branch.prob * values for values in self.descend(stage + 1, child, fused)]

        if math.prod(self._widths[stage:]) <= fused:
            each = (jax.tree.map(lambda a, b=b: a[b], branches) for b in range(self._widths[stage]))
            mean = [total(terms) for terms in zip(*map(weighted_child, each), strict=True)]
        else:
            child = weighted_child
            if stage in self._checkpoints():
                child = jax.checkpoint(child, prevent_cse=False)

            def add(sums: Values, branch: Branch) -> tuple[Values, None]:
                return jax.tree.map(jnp.add, sums, child(branch)), None

            zero = jnp.zeros((self.options, node.prices[0].shape[-1]), node.prices[0].dtype)
            mean, _ = jax.lax.scan(add, [zero] * self.visitor.outputs(stage + 1), branches)
        return self.visitor.settle(stage, node, mean)

    @property
    def _widths(self) -> list[int]:
        return self.moves.widths[: self.depth]

    def _top_depth(self, nodes: int) -> int:
        """How many periods to expand to have `nodes` nodes, but never vastly more."""
        depth, breadth = 0, 1
        while depth < self.depth and breadth < nodes:
            breadth *= self._widths[depth]
            if depth and breadth > 256 * nodes:
                break
            depth += 1
        return depth

    @eqx.filter_jit
    def _expand(self, depth: int) -> list[Node]:
        """The nodes of each of the first stages; the newest branch is the slowest index."""
        top = [self.visitor.arrive(0, self.moves.root())]
        for stage, width in enumerate(self._widths[:depth]):
            node, nodes = top[-1], math.prod(self._widths[:stage])
            law, branches = self.moves.conditional(stage, node), self.moves.branches(stage, node)

            def flat(array: Array, width: int = width, nodes: int = nodes) -> Array:
                array = jnp.broadcast_to(array, (width, array.shape[-2], nodes))
                return jnp.moveaxis(array, 0, 1).reshape(-1, width * nodes)

            children = jax.tree.map(flat, self.moves.child(stage, node, law, branches))
            top.append(self.visitor.arrive(stage + 1, children))
        return top

    @eqx.filter_jit
    def _fold(self, top: list[Node], values: Values) -> Values:
        for stage in reversed(range(len(top) - 1)):
            probs = jnp.moveaxis(self.moves.branches(stage, top[stage]).prob, 0, 1)
            mean = [(probs * v.reshape(len(v), probs.shape[1], -1)).sum(1) for v in values]
            values = self.visitor.settle(stage, top[stage], mean)
        return [jnp.broadcast_to(array[:, 0], (self.options,)) for array in values]

    def _checkpoints(self) -> set[int]:
        """The stages whose children a gradient recomputes, so that it stores few paths at once."""
        stages, paths = set(), 1
        for stage in reversed(range(self.depth)):
            paths *= self._widths[stage]
            if paths > _STORED_PATHS:
                stages.add(stage)
                paths = self._widths[stage]
        return stages


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _descend(stage: int, fused: int, traversal: Traversal, node: Node) -> Values:
    return traversal.descend(stage, node, fused)


@functools.partial(_descend.defjvp, symbolic_zeros=True)
def _(stage: int, fused: int, primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    traversal, node = primals
    changes = jax.tree.map(dense, tangents)
    if traversal.visitor.is_plain(tangents[0].visitor) and traversal.moves.independent:
        return _descend(stage, fused, traversal, node), [
            tangent_of(traversal, stage, node, changes)
        ]
    # Unrolling doubles the speed of a price, but XLA repeats its work in a gradient many times.
    return jax.jvp(lambda traversal, node: traversal.descend(stage, node, 1), primals, changes)
