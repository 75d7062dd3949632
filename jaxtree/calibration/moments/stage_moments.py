"""The unconditional moments of a tree's stages, and their correction (Kaut and Wallace, 4.2)."""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxtree.core.batches import flatten, promote, with_node_axes
from jaxtree.core.compilation.programs import program
from jaxtree.core.functions import with_functions_recorded
from jaxtree.core.host import broadcast
from jaxtree.core.numerics import divide, root
from jaxtree.core.rules import Rule, enforce, on_host
from jaxtree.core.slices import Runner
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers, batch_shape
from jaxtree.markets.dependence import Correction
from jaxtree.markets.moments import Moments
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.methods.scenario_tree.moves import Moves, Node
from jaxtree.methods.scenario_tree.traversal import Traversal, Values, Visitor
from jaxtree.methods.tuning import Size, count, fits, too_large


class StageMoments(NamedTuple):
    """Over all nodes of each stage. The first axis of each runs over the periods.

    `period` is of the return in each period, and `cumulative` of the return since today.
    """

    period: Moments
    cumulative: Moments


def stage_moments(
    market: ScenarioMarket, *, mesh: Mesh | None = None, force: bool = False
) -> StageMoments:
    """The moments of every stage of one market, gathered in one walk over its leaves.

    Examples:
        >>> subtree = jt.Subtree([-0.08, 0.0, 0.04], [0.2, 0.4, 0.4])
        >>> market = jt.ScenarioMarket(100, subtree, 3, dependence=jt.Autocorrelation(0.5))
        >>> print(jt.stage_moments(market).period.std.ravel())
        [0.044 0.044 0.044]
    """
    return _stage_moments(Runner(mesh), _checked(market, force))


def correct(
    market: ScenarioMarket,
    mean: Numbers | None = None,
    std: Numbers | None = None,
    *,
    mesh: Mesh | None = None,
    force: bool = False,
) -> ScenarioMarket:
    """The market with each period's returns shifted and scaled to an unconditional mean and std.

    Periods are corrected in turn, since each changes what follows. A period's moments follow from
    the conditional ones a stage earlier, so no walk goes down to the leaves.

    Args:
        mean, std: shape (periods, assets), or less; None keeps those of each period's subtree.

    Examples:
        >>> subtree = jt.Subtree([-0.08, 0.0, 0.04], [0.2, 0.4, 0.4])
        >>> market = jt.ScenarioMarket(100, subtree, 3, dependence=jt.Autocorrelation(0.5))
        >>> print(jt.stage_moments(jt.correct(market)).period.std.ravel())
        [0.044 0.044 0.044]
    """
    checked, shape = _checked(market, force), (market.periods, market.assets)
    targets = [
        None if value is None else broadcast(as_numbers(name, value), shape)
        for name, value in (("mean", mean), ("std", std))
    ]
    if (spread := targets[1]) is not None:
        enforce([Rule("std", spread, on_host(spread) > 0, "give a positive standard deviation")])
    correction = _correction(Runner(mesh), checked, *targets)
    return dataclasses.replace(market, dependence=(*market.dependence, correction))


def _checked(market: ScenarioMarket, force: bool) -> ScenarioMarket:
    if not isinstance(market, ScenarioMarket) or math.prod(batch_shape(market)) != 1:
        raise ValueError("give one ScenarioMarket; for a batch, use jax.vmap")
    leaves = math.prod(subtree.branches for subtree in market.subtrees)
    if not force and not fits(size := Size(leaves, 0, f"{count(leaves)} leaves")):
        raise too_large(size, "use fewer periods or branches")
    return with_functions_recorded(promote(market), market.assets, market.periods)


class _Powers(Visitor):
    """Each stage adds the powers and products of its own returns in front of those below it."""

    moves: Moves

    def outputs(self, stage: int) -> int:
        return len(self._own(0, self.moves.root())) * (len(self.moves.widths) + 1 - stage)

    def leaf(self, stage: int, node: Node) -> Values:
        return self._own(stage, node)

    def settle(self, stage: int, node: Node, mean: Values) -> Values:
        return [*self._own(stage, node), *mean] if stage else mean

    def _own(self, stage: int, node: Node) -> Values:
        ratios = [
            now / spot for now, spot in zip(node.prices, self.moves.root().prices, strict=True)
        ]
        discrete = self.moves.market.subtrees[0].compounding == "discrete"
        values = []
        for returns in (node.last_return, [r - 1 if discrete else jnp.log(r) for r in ratios]):
            values += [r**power for power in (1, 2, 3, 4) for r in returns]
            values += [a * b for a, b in itertools.combinations(returns, 2)]
        return values


@functools.partial(program, thorough=True)
def _stage_moments(runner: Runner, market: ScenarioMarket) -> StageMoments:
    moves, assets = Moves(with_node_axes(flatten(market))), market.assets
    sums = Traversal(moves, _Powers(moves), market.periods, 1).run(runner, fused=8)

    def moments(raw: Array) -> Moments:
        mean, second, third, fourth = jnp.split(raw[:, : 4 * assets], 4, axis=1)
        std = root(second - mean**2)
        skew = (third - 3 * mean * second + 2 * mean**3) / std**3
        kurt = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / std**4
        i, j = np.triu_indices(assets, 1)
        pairs = (raw[:, 4 * assets :] - mean[:, i] * mean[:, j]) / (std[:, i] * std[:, j])
        corr = (
            jnp.ones((len(raw), assets, assets), raw.dtype)
            .at[:, i, j]
            .set(pairs)
            .at[:, j, i]
            .set(pairs)
        )
        return Moments(mean, std, skew, kurt, corr, market.subtrees[0].compounding)

    return StageMoments(
        *map(moments, jnp.unstack(jnp.stack(sums).reshape(market.periods, 2, -1), axis=1))
    )


class _NextReturn(Visitor):
    """The mean and mean square of the next return, measured from its subtree's mean."""

    moves: Moves

    def outputs(self, stage: int) -> int:
        return 2 * self.moves.market.assets

    def leaf(self, stage: int, node: Node) -> Values:
        mean, std = self.moves.conditional(stage, node)
        gaps = [m - usual for m, usual in zip(mean, self.moves.period(stage).mean, strict=True)]
        squares = [gap**2 + s**2 for gap, s in zip(gaps, std, strict=True)]
        return [jnp.broadcast_to(value, node.prices[0].shape) for value in (*gaps, *squares)]

    def settle(self, stage: int, node: Node, mean: Values) -> Values:
        return mean


@functools.partial(program, thorough=True)
def _correction(
    runner: Runner, market: ScenarioMarket, mean: Array | None, std: Array | None
) -> Correction:
    shape, dtype = (market.periods, market.assets), market.spot.dtype
    scale, shift = jnp.ones(shape, dtype), jnp.zeros(shape, dtype)
    for stage in range(market.periods):
        rules = (*market.dependence, Correction(scale, shift))
        moves = Moves(with_node_axes(flatten(eqx.tree_at(lambda m: m.dependence, market, rules))))
        sums = Traversal(moves, _NextReturn(moves), stage, 1).run(runner, fused=8)
        gap, square = jnp.stack(sums).reshape(2, -1)
        _, usual_mean, usual_std, _ = moves.period(stage)
        usual_mean, usual_std = jnp.stack(usual_mean).ravel(), jnp.stack(usual_std).ravel()
        ratio = divide(usual_std if std is None else std[stage], root(square - gap**2))
        target = usual_mean if mean is None else mean[stage]
        scale = scale.at[stage].set(ratio)
        shift = shift.at[stage].set(target - ratio * (usual_mean + gap))
    return Correction(scale, shift)
