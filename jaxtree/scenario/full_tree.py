"""A walk over every leaf of a scenario tree, in memory that does not grow with the leaves.

The top periods are expanded in breadth. Their last stage is cut into slices, whose nodes are the
vector lanes of everything below. Under a slice the walk goes in depth: one `lax.scan` over the
branches of each period, carrying one accumulator, and the last periods unrolled so that XLA
fuses them into a single loop over the lanes.
"""

import functools
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.contracts.underlyings import Prices
from jaxtree.core.batches import length, with_node_axes
from jaxtree.core.numerics import total
from jaxtree.core.rules import whole_number
from jaxtree.core.slices import Runner
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.method import Size, count, on_cpu
from jaxtree.scenario.stages import ScenarioMethod, Stages

_FUSED_LEAVES = 40
_STORED_PATHS = 125


class FullTree(ScenarioMethod):
    """Visits every leaf of a `ScenarioMarket`: Figure 3 of Kaut and Wallace (2003), discounted.

    Each period may have its own subtree. Options on one market share the walk, and a mesh shares
    it among devices.

    Args:
        lanes: nodes in one slice; None suits the backend.
        force: start even a tree that would take hours.
    """

    name: ClassVar[str] = "full-tree"
    lanes: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.lanes is not None:
            whole_number("lanes", self.lanes)

    def size(self, option: Option, market: ScenarioMarket) -> Size:
        leaves = math.prod(subtree.branches for subtree in market.subtrees)
        memory = 8 * (market.assets + 1) * self._lanes * market.periods
        return Size(leaves, memory, f"{count(leaves)} leaves")

    def splits_one_option(self, option: Option, market: ScenarioMarket) -> bool:
        return True

    def tile_length(self, option: Option, market: ScenarioMarket) -> int:
        return 16

    @property
    def _lanes(self) -> int:
        return self.lanes or (1024 if on_cpu() else 2**19)

    def value(self, option: Option, market: ScenarioMarket, runner: Runner) -> Array:
        walk = _Walk(*with_node_axes((option, market)))
        depth = walk.top_depth(self._lanes * runner.devices)
        top = walk.expand(depth)
        nodes = top[-1][0].shape[-1]
        slices, lanes = runner.partition(nodes, self._lanes)

        def below_slice(shared: tuple[_Walk, Prices], index: Array) -> Array:
            walk, frontier = shared
            chosen = jnp.minimum(index * lanes + jnp.arange(lanes), nodes - 1)
            return _descend(depth, walk, [prices[:, chosen] for prices in frontier])

        values = runner.map(below_slice, (walk, top[-1]), slices)
        return walk.fold(top, jnp.moveaxis(values, 0, 1).reshape(-1, slices * lanes)[:, :nodes])


class _Walk(eqx.Module):
    """A tile of options on a tree. Node arrays have shape (options or 1, nodes)."""

    stages: Stages
    spot: Float[Array, "#options 1 assets"]
    growth: list[Float[Array, " branches #options 1 assets"]]
    weights: list[Float[Array, " branches #options 1"]]
    options: int = eqx.field(static=True)

    def __init__(self, option: Option, market: ScenarioMarket) -> None:
        self.stages = Stages(option, market)
        self.spot = market.spot
        self.growth = [jnp.moveaxis(subtree.growth, -2, 0) for subtree in market.subtrees]
        self.weights = [
            jnp.moveaxis(subtree.probs, -1, 0) * self.stages.discount for subtree in market.subtrees
        ]
        self.options = length((option, market))

    def top_depth(self, nodes: int) -> int:
        """How many periods to expand to have `nodes` nodes, but never vastly more."""
        depth, breadth = 0, 1
        while depth < len(self.growth) and breadth < nodes:
            breadth *= len(self.growth[depth])
            if depth and breadth > 256 * nodes:
                break
            depth += 1
        return depth

    @eqx.filter_jit
    def expand(self, depth: int) -> list[Prices]:
        """The prices at each of the first stages; the newest branch is the slowest index."""
        stages: list[Prices] = [jnp.unstack(self.spot, axis=-1)]
        for growth in self.growth[:depth]:
            children = _move(stages[-1], growth)
            stages.append([jnp.moveaxis(p, 0, 1).reshape(p.shape[1], -1) for p in children])
        return stages

    @eqx.filter_jit
    def fold(self, top: list[Prices], values: Array) -> Array:
        """The value at the root, from the values at the last stage of `top`."""
        for stage in reversed(range(len(top) - 1)):
            weights = jnp.moveaxis(self.weights[stage], 0, 1)
            held = (weights * values.reshape(len(values), weights.shape[1], -1)).sum(1)
            values = self.stages.settle(stage, top[stage], held)
        return values[:, 0]

    def descend(self, stage: int, prices: Prices, fused: int) -> Array:
        """The values of nodes at `stage`. Subtrees of up to `fused` leaves are unrolled."""
        if stage == len(self.growth):
            return self.stages.option.payoff.amount(prices)

        def weighted_child(growth: Array, weight: Array) -> Array:
            return weight * self.descend(stage + 1, _move(prices, growth), fused)

        branches = self.growth[stage], self.weights[stage]
        if math.prod(map(len, self.growth[stage:])) <= fused:
            held = total(map(weighted_child, *branches))
        else:
            child = weighted_child
            if stage in self.checkpoints():
                child = jax.checkpoint(child, prevent_cse=False)
            zero = jnp.zeros((self.options, prices[0].shape[-1]), self.spot.dtype)
            held, _ = jax.lax.scan(lambda sum, b: (sum + child(*b), None), zero, branches)
        return self.stages.settle(stage, prices, held)

    def checkpoints(self) -> set[int]:
        """The stages whose children a gradient recomputes, so that it stores few paths at once."""
        stages, paths = set(), 1
        for stage in reversed(range(len(self.growth))):
            paths *= len(self.growth[stage])
            if paths > _STORED_PATHS:
                stages.add(stage)
                paths = len(self.growth[stage])
        return stages


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _descend(stage: int, walk: _Walk, prices: Prices) -> Array:
    return walk.descend(stage, prices, _FUSED_LEAVES)


@_descend.defjvp
def _(stage: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Unrolling doubles the speed of a price, but XLA repeats its work in a gradient many times.
    return jax.jvp(lambda walk, prices: walk.descend(stage, prices, 1), primals, tangents)


def _move(prices: Prices, growth: Array) -> Prices:
    return [price * growth[..., asset] for asset, price in enumerate(prices)]
