"""The method `PairGrid`.

1. Each asset has nodes of its own: fixed levels, gathered around its spot, as in `Grid`.
2. Stages lie on every date, and gather before each moment that makes a kink.
3. From maturity, the values go back from stage to stage (`rollback.py`), in steps that are implicit
   in each asset in turn (`step.py`).
4. Parabolas through the middle nodes give the price and its derivatives in the spots. The same on
   half the nodes and steps cancels the leading error.
"""

from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.batches import as_tiles_of_one, take
from jaxtree.core.numerics import divide, larger, root
from jaxtree.core.rules import Rule, whole_number
from jaxtree.core.slices import Runner
from jaxtree.core.values import updated
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.market import Market
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods import induction
from jaxtree.methods.extrapolation import second_order_estimate
from jaxtree.methods.finite_difference.mesh import core_by_dates, gathered, stencil_stride
from jaxtree.methods.finite_difference.pair_rollback import Rollback, walled_assets
from jaxtree.methods.method import Estimate, Feature, Method, check_size
from jaxtree.methods.timeline import Timeline
from jaxtree.methods.tuning import Size, Tuning, count

_CORE, _CORE_BY_BARRIER = 0.7, 3.0
"""As in `Grid`, but wider, since a kink between two assets runs all across the plane."""

_HIGHEST_CORRELATION = 0.955
"""Beyond it, the spread between two like assets spans too few nodes."""


class PairGrid(Method[Diffusing]):
    """Any contract on the current prices of two assets, each with its own smile and dividends.

    It is an implicit recombining tree, whose price is twice differentiable in the spots. A barrier
    that is watched all the time must be on one asset, below the worst or above the best. Beyond
    a correlation of 0.95 either way it is coarse, and the default samples instead.

    Args:
        nodes: intervals between each asset's nodes; rounded up to a multiple of 8.
        steps: for a life without dates; rounded up to a multiple of 4. Each date adds some.
        force: start even a grid that would take hours.
    """

    name: ClassVar[str] = "pair-grid"
    features = frozenset({Feature.WINDOW_BARRIER, Feature.BASKET_BARRIER})
    nodes: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    force: bool = eqx.field(static=True)

    def __init__(self, nodes: int = 224, steps: int = 80, *, force: bool = False) -> None:
        self.nodes = whole_number("nodes", nodes, 32, multiple=8)
        self.steps = whole_number("steps", steps, 4, multiple=4)
        self.force = bool(force)

    @staticmethod
    def obstacle(option: Option, market: Market) -> str | None:
        if not isinstance(market, Diffusing) or market.assets != 2:
            return "anything but two assets whose prices diffuse"
        if option.payoff.path is not None or option.schedule is not None:
            return "a payoff on the path, or a schedule"
        threshold = option.payoff.threshold
        if option.exercise.early and threshold is not None and threshold.jumps:
            return "a digital with early exercise"
        if any(walled_assets(trigger) is None for trigger in option.continuous_triggers):
            return "a continuous barrier that both assets must reach together"
        return None

    @staticmethod
    def is_hard(option: Option, market: Any) -> Array:
        return abs(market.corr[..., 0, 1]) > _HIGHEST_CORRELATION

    def check(self, option: Option, market: Market) -> None:
        if obstacle := self.obstacle(option, market):
            raise self.refuse(obstacle)
        assert isinstance(market, Diffusing)
        check_size(self, self.size(option, market), "use fewer nodes or steps")

    def rules(self, option: Option, market: Diffusing) -> Iterator[Rule]:
        return market.dividend_rules(option.maturity)

    def size(self, option: Option, market: Diffusing) -> Size:
        lists = *option.dates, *market.path_dates, *market.smile_dates
        stages, nodes = self.steps // 4 + sum(t.shape[-1] for t in lists), (self.nodes + 1) ** 2
        return Size(200 * nodes * stages, 256 * nodes, f"{count(nodes)} nodes", stages // 4)

    def tuning(self, option: Option, market: Diffusing) -> Tuning:
        return Tuning(tile=1)

    def value(self, option: Option, market: Diffusing, runner: Runner) -> Array:
        return _estimate(self, option, market, 2).price

    def estimate(self, option: Option, market: Diffusing, runner: Runner) -> Estimate:
        return _estimate(self, option, market, 3)


@eqx.filter_jit  # price, estimate and Greeks share one trace
def _estimate(method: PairGrid, option: Option, market: Diffusing, grids: int) -> Estimate:
    """The error is that of three grids, and means nothing with two."""

    def one(option: Option, market: Diffusing) -> Estimate:
        legs = [take(leg, np.array([i])) for leg in market.legs for i in range(len(leg.spot))]
        fixed = [updated(leg, spot=jax.lax.stop_gradient(leg.spot)) for leg in legs]
        timeline, prices = _timeline(option, market, method.steps // 4), []
        moves = [leg.spot - known.spot for leg, known in zip(legs, fixed, strict=True)]
        stride = stencil_stride(method.nodes, legs[0].spot)
        for level in range(grids):
            levels = _levels(option, fixed, method.nodes >> level)
            inputs = option, fixed, market.correlation[0, 0, 1], levels, timeline
            inputs = inputs if level < 2 else jax.lax.stop_gradient(inputs)
            layers = Rollback(*inputs, 4 >> level).today()
            prices.append(jnp.stack([_at_spots(layer, levels, moves, stride) for layer in layers]))
        layers, errors = second_order_estimate(prices)
        spots, life = [leg.spot for leg in legs], option.maturity
        expired = induction.at_maturity(option, option.payoff.amount(spots))
        layers = [jnp.where(life > 0, *both) for both in zip(layers, expired, strict=True)]
        if option.payoff.threshold is not None:
            layers = [larger(0.0, layer) for layer in layers]
        today = option.exercise.allowed_today, lambda trigger: trigger.watched_today
        price = induction.settle(option, layers, spots, *today)[-1]
        return Estimate(price, errors.max(0) * (life > 0))

    return as_tiles_of_one(one, option, market)


def _timeline(option: Option, market: Diffusing, stages: int) -> Timeline:
    """Steps start short after a kink, and a span has as many as the root of its length asks."""
    maturity, kinks = option.maturity, option.dates
    if option.exercise.early or option.barriers:
        kinks += market.path_dates
    stages += 24 * bool(kinks)
    edges = jnp.sort(
        jnp.minimum(jnp.hstack([0 * maturity[None], *kinks, maturity[None]])[0], maturity)
    )
    lengths = jnp.diff(edges)
    shares = jax.lax.stop_gradient(divide(root(lengths), root(lengths).sum()))
    marks, ends = (jnp.arange(stages, dtype=edges.dtype) + 0.5) / stages, jnp.cumsum(shares)
    span = (marks[:, None] > ends[:-1]).sum(1)
    graded = edges[span + 1] - lengths[span] * divide(ends[span] - marks, shares[span]) ** 2
    dates = [graded[None], *option.dates, *market.path_dates, *market.smile_dates]
    return Timeline.through(dates, maturity[0], 1)


def _levels(option: Option, legs: list[OneAsset], intervals: int) -> list[Array]:
    """In its own deviations, each asset has the same core, so that like moves are diagonal."""
    option, legs = jax.lax.stop_gradient((option, legs))
    maturity, share = option.maturity, _CORE / 2 if any(leg.has_smile for leg in legs) else _CORE
    deviations = [root(leg.variance(maturity)) for leg in legs]
    for asset, (leg, deviation) in enumerate(zip(legs, deviations, strict=True)):
        core = _widest_core(option, leg, asset)
        share = jnp.minimum(share, jnp.where(deviation > 0, divide(core, deviation), jnp.inf))
    floors = [leg.price_map(0 * maturity, 0.0, maturity).floor for leg in legs]
    return [
        floor + (leg.spot - floor) * jnp.exp(gathered(leg, maturity, share * deviation, intervals))
        for leg, floor, deviation in zip(legs, floors, deviations, strict=True)
    ]


def _widest_core(option: Option, leg: OneAsset, asset: int) -> Array:
    """That resolves the first date and any near barrier."""
    core = core_by_dates(leg, option.maturity, option.dates)
    for trigger in option.continuous_triggers:
        if asset in (walled_assets(trigger) or []):
            core = jnp.minimum(core, _CORE_BY_BARRIER * jnp.abs(jnp.log(trigger.level / leg.spot)))
    return core


def _at_spots(values: Array, levels: list[Array], moves: list[Array], stride: int) -> Array:
    """The moves are 0, but they carry the derivatives."""
    middle = len(values) // 2
    around = slice(middle - stride, middle + stride + 1, stride)
    values = values[around, around]
    for own, move in zip(levels, moves, strict=True):
        down, up = own[middle - stride] - own[middle], own[middle + stride] - own[middle]
        lower, upper = (values[0] - values[1]) / down, (values[2] - values[1]) / up
        values = values[1] + move * (lower + (upper - lower) * (move - down) / (up - down))
    return values
