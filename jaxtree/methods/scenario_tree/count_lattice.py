"""The method `CountLattice`: a scenario tree whose nodes are merged.

With one repeated subtree, a price depends only on the counts n of the moves along each branch b:

    V(n) = max(payoff(n), exp(-r Δt) Σᵦ p(b) V(n + eᵦ))

With s_k the number of moves along branches 1 to k, a node's index is the sum of C(s_k + k - 1, k)
over k: the combinatorial number system. Branch 0 takes up the remaining moves. A node so keeps
its index from stage to stage, each stage is a prefix of the next, and one table of children
serves them all.
"""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxtree.contracts.option import Option
from jaxtree.contracts.triggers import Layers
from jaxtree.contracts.underlyings import Prices
from jaxtree.core.batches import length, with_node_axes
from jaxtree.core.numerics import capped_exp, total
from jaxtree.core.slices import Runner
from jaxtree.markets.market import Market
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.markets.subtree import Subtree
from jaxtree.methods.method import check_size, traced_once
from jaxtree.methods.scenario_tree.method import ScenarioMethod, stages_of
from jaxtree.methods.tuning import Size, count, is_quick

_UNROLLED_BRANCHES = 16
"""A sum over so many fuses into one loop. Over more, it would take long to compile."""
_SMALL_STAGE = 4096
"""Nodes below which another, narrower scan would not repay its compilation."""


class CountLattice(ScenarioMethod[ScenarioMarket]):
    """Prices a `ScenarioMarket` with one repeated subtree on far fewer nodes, exactly.

    When the payoff depends on current prices alone, the order of the moves does not matter, so
    5¹² leaves merge into 1,820 nodes with the same price as `FullTree`.

    Args:
        force: start even a lattice that would take hours or not fit in memory.
    """

    name: ClassVar[str] = "count-lattice"

    def check(self, option: Option, market: Market) -> None:
        if not isinstance(market, ScenarioMarket):
            raise self.refuse(f"a {type(market).__name__}")
        if not self.is_exact(option, market):
            raise self.refuse("a tree in which the order of the moves matters", "use FullTree()")
        check_size(self, self.size(option, market), "use fewer periods or branches")

    @staticmethod
    def is_exact(option: Option, market: ScenarioMarket) -> bool:
        repeated = isinstance(market.subtree, Subtree) and not market.dependence
        return repeated and option.payoff.path is None

    @classmethod
    def suits(cls, option: Option, market: ScenarioMarket) -> bool:
        """Over one or two periods next to nothing merges, and a wide subtree is dear to index."""
        wide = market.periods <= 2 and market.subtrees[0].branches > 64
        return cls.is_exact(option, market) and not wide and is_quick(cls().size(option, market))

    def size(self, option: Option, market: ScenarioMarket) -> Size:
        branches, periods = market.subtrees[0].branches, market.periods
        last, parents = _nodes(periods, branches), _nodes(periods - 1, branches)
        return Size(
            nodes=branches * (last + _nodes(periods - 1, branches + 1)),
            memory=8 * (last * (2 * market.assets + 6) + parents * branches),
            summary=f"{count(last)} final nodes",
        )

    @traced_once
    def value(self, option: Option, market: ScenarioMarket, runner: Runner) -> Array:
        option, market = with_node_axes((option, market))
        stages, subtree, periods = stages_of(option, market), market.subtree, market.periods
        assert isinstance(subtree, Subtree)
        children, log_moves = _enumerate(subtree, periods)
        probs = jnp.moveaxis(subtree.probs, -1, 0)

        def prices(stage: int | Array, nodes: int) -> Prices:
            base = stage * subtree.log_growth[..., 0, :]
            return [
                market.spot[..., i] * capped_exp(base[..., i] + moves[:, :nodes])
                for i, moves in enumerate(log_moves)
            ]

        def step(layers: Layers, stage: Array) -> tuple[Layers, None]:
            table = children[:, : layers[0].shape[1]]

            def mean(values: Array) -> Array:
                def weighted(prob: Array, indices: Array) -> Array:
                    return prob * values.at[:, indices].get(mode="clip")

                if subtree.branches <= _UNROLLED_BRANCHES:
                    return total(map(weighted, probs, table))
                return jax.vmap(weighted)(probs, table).sum(0)

            here = prices(stage, table.shape[1])
            return stages.before_maturity(stage, here, [mean(v) for v in layers], here), None

        shape = length((option, market)), _nodes(periods, subtree.branches)
        final = prices(periods, shape[1])
        layers = [jnp.broadcast_to(layer, shape) for layer in stages.at_maturity(final, final)]
        layers, _ = step(layers, jnp.asarray(periods - 1))
        stepper = jax.checkpoint(step, prevent_cse=False)
        for first, end in _phases(periods - 1, subtree.branches):
            layers = [layer[:, : _nodes(end, subtree.branches)] for layer in layers]
            layers, _ = jax.lax.scan(stepper, layers, jnp.arange(first, end), reverse=True)
        return stages.price([layer[:, 0] for layer in layers], market.spot)


def _nodes(stage: int, branches: int) -> int:
    return math.comb(stage + branches - 1, stage)


def _phases(end: int, branches: int) -> list[tuple[int, int]]:
    """Runs of stages, last first. Each is one scan, on arrays half the size of the one before."""
    phases = []
    while end > 0:
        widest, first = _nodes(end, branches), end - 1
        while first > 0 and (widest <= _SMALL_STAGE or 2 * _nodes(first, branches) > widest):
            first -= 1
        phases.append((first, end))
        end = first
    return phases


def _enumerate(
    subtree: Subtree, periods: int
) -> tuple[Int[Array, "branches parents"], list[Float[Array, "#options nodes"]]]:
    """Each parent's children, and each node's log moves beyond those of branch 0, by asset."""
    branches = subtree.branches
    nodes, parents = _nodes(periods, branches), _nodes(periods - 1, branches)
    if nodes > jnp.iinfo(jnp.int32).max:
        raise ValueError(f"{count(nodes)} nodes cannot be indexed: use fewer periods or branches")
    # ranks[k - 1, s] = C(s + k - 1, k)
    ranks = jnp.array(
        [[math.comb(s + k - 1, k) for s in range(periods + 1)] for k in range(1, branches)],
        jnp.int32,
    ).reshape(branches - 1, periods + 1)
    log_growth = jnp.moveaxis(subtree.log_growth, -2, 0)
    # One more move along branch k raises s_k and all later sums by one.
    gains = log_growth[1:] - jnp.roll(log_growth, -1, axis=0)[1:]

    def peel(carry: tuple, row: tuple[Array, Array]) -> tuple[tuple, Array]:
        (remainder, child, moves), (rank, gain) = carry, row
        s = jnp.searchsorted(rank, remainder, side="right") - 1
        child += rank[s[:parents] + 1] - rank[s[:parents]]
        moves = [move + s.astype(gain.dtype) * gain[..., i] for i, move in enumerate(moves)]
        return (remainder - rank[s], child, moves), child

    index = jnp.arange(nodes, dtype=jnp.int32)
    zeros = [jnp.zeros((len(subtree.returns), nodes), gains.dtype)] * subtree.assets
    start = index, index[:parents], zeros
    (_, _, moves), children = jax.lax.scan(peel, start, (ranks, gains), reverse=True)
    return jnp.concatenate([index[None, :parents], children]), moves
