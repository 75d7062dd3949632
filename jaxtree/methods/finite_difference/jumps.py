"""Averaging values that jump at several levels over the cells around each node.

The product of two averaged steps is wrong by a share of a cell where their levels meet, as those of
a coupon and of a barrier often do. So the levels are put in order at each node, the values are
found without averaging between each two, and each jump is weighted by its own step.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.triggers import Trigger
from jaxtree.contracts.underlyings import Prices
from jaxtree.core import smoothing
from jaxtree.core.numerics import computed_once, larger, leeway, total

Tree = TypeVar("Tree")


class Jump(NamedTuple):
    """How many cells each node lies above a level, and the share of its cells that does.

    What happens at the level happens above it if `side` is 1, and below it if -1.
    """

    cells: Array
    share: Array
    side: int

    @classmethod
    def of(cls, trigger: Trigger, prices: Prices, spread: list[Array]) -> "Jump":
        """`spread` says for each axis of the prices whether to average along it."""

        def step(watched: Array, level: Array) -> tuple[Array, Array]:
            above = watched - level + trigger.side * leeway(level)
            fixed = jax.lax.stop_gradient(watched)  # a cell's width is the mesh's, and no input
            cell = computed_once(smoothing.steepest_change(fixed, range(len(spread)), spread))
            return above / larger(1e-20, cell), computed_once(smoothing.step(above, cell))

        if (levels := trigger.levels_by_asset(len(prices))) is None:
            return cls(*step(trigger.level_of(prices), trigger.level), trigger.side)
        cells, shares = zip(*(step(prices[i], level) for i, level in levels.items()), strict=True)
        if isinstance(trigger.on, int) or trigger.on.extremum < 0:  # all must lie above
            share = functools.reduce(operator.mul, shares)
            return cls(functools.reduce(jnp.minimum, cells), share, trigger.side)
        share = 1 - functools.reduce(operator.mul, (1 - share for share in shares))
        return cls(functools.reduce(jnp.maximum, cells), share, trigger.side)


def across_jumps(given: Callable[[list[Array]], Tree], jumps: list[Jump]) -> Tree:
    """The average of `given(hits)`, where `hits` says of each level whether it is hit."""

    def rank(i: int) -> Array:
        own, others = jumps[i].cells, [jump.cells for jump in jumps]
        ahead = [cells >= own for cells in others[:i]] + [cells > own for cells in others[i + 1 :]]
        return sum(ahead, jnp.int32(0))

    def above(levels: int) -> Tree:
        """Above the first so many levels, and below the others."""
        return given([(r < levels) == (j.side > 0) for r, j in zip(ranks, jumps, strict=True)])

    def add(share: Array, mean: Array, new: Array, old: Array) -> Array:
        return mean + share * (new - old)

    ranks = [rank(i) for i in range(len(jumps))]
    mean = lower = above(0)
    for passed in range(len(jumps)):
        upper = above(passed + 1)
        shares = (jnp.where(r == passed, j.share, 0) for r, j in zip(ranks, jumps, strict=True))
        mean, lower = jax.tree.map(functools.partial(add, total(shares)), mean, upper, lower), upper
    return mean
