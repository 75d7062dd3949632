"""The method `Grid`: finite differences on one asset.

    ∂V/∂t + ½ σ(t, x)² (x - floor)² ∂²V/∂x² = 0,

for the discounted value V and the asset's level x. Steps are those of `bdf2.py`.
"""

import dataclasses
import functools
import operator
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core import smoothing
from jaxtree.core.batches import length
from jaxtree.core.host import counted, namespace
from jaxtree.core.numerics import divide, larger
from jaxtree.core.rules import whole_number
from jaxtree.core.sealed import keeps_sealed
from jaxtree.core.values import updated
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.market import Market
from jaxtree.markets.one_asset import OneAsset, PriceMap
from jaxtree.methods.analytic.black import european
from jaxtree.methods.finite_difference.assets import ON_ASSETS, OnAssets, barrier_obstacle
from jaxtree.methods.finite_difference.bdf2 import BDF2
from jaxtree.methods.finite_difference.boundaries import PDE, by_parity, two_boundaries
from jaxtree.methods.finite_difference.conditions import Values
from jaxtree.methods.finite_difference.dates import Interval, TimeSteps
from jaxtree.methods.finite_difference.mesh import meshes
from jaxtree.methods.finite_difference.method import FiniteDifference
from jaxtree.methods.finite_difference.rollback import held_fixed
from jaxtree.methods.method import Differentiation, Method, Second, Theta
from jaxtree.methods.refined import Refined
from jaxtree.methods.tuning import Size, Tuning, count

_CORE = 0.35
"""The deviations within which nodes are evenly spaced, at most. Found by a sweep."""

_FINE_NODES = 256
"""From so many nodes on, a grid looks for two exercise boundaries, as negative rates can give."""

_MANY_DATES = 128
"""With more, one option takes long enough to be worth a program with no padding."""

_NODE_COST = 10
"""What a node of a solve counts for, beside one of an explicit tree."""


class Grid(FiniteDifference[Diffusing]):
    """Any contract on the current price of one asset, by finite differences on its PDE.

    It takes curves, a local volatility, every model of dividends, and schedules. Every date ends a
    step, barriers and kinks may lie between nodes, and the price is twice differentiable in the
    spot. Steps are implicit (BDF2), and early exercise follows Brennan and Schwartz (1977).

    Args:
        nodes: intervals between nodes; rounded up to a multiple of 8.
        steps: for a life without dates; rounded up to a multiple of 4. The time between two dates
            gets them in proportion to the root of its length, and at least a sixth, or 8.
        force: start even a grid that would take hours.
    """

    name: ClassVar[str] = "grid"
    features = ON_ASSETS

    def __init__(self, nodes: int = 128, steps: int = 48, *, force: bool = False) -> None:
        self.nodes = whole_number("nodes", nodes, 16, multiple=8)
        self.steps = whole_number("steps", steps, 4, multiple=4)
        self.force = bool(force)

    @classmethod
    def suited_to(cls, option: Option, market: Diffusing) -> Method:
        """The default settings. A jump, or a payoff of unknown shape, needs more than a kink."""
        dates = max((times.shape[-1] for times in option.dates), default=0)
        fine = cls(1024, 256)
        if option.schedule is not None and dates > _MANY_DATES:
            grid = cls(512, 64)
        elif option.jumps or option.plain_threshold is None:
            grid = cls(512 if dates <= 256 else 1024, 96)
        elif market.has_smile:
            grid = cls(256, 32)
        elif option.exercise.continuous:
            grid, fine = cls(), cls(512, 96)
        else:
            grid, fine = cls(256, 96), cls(768, 128)
        return grid if market.has_smile else Refined(grid, fine, _is_hard)

    @staticmethod
    def obstacle(option: Option, market: Market) -> str | None:
        if not isinstance(market, Diffusing) or market.assets != 1:
            return f"a {type(market).__name__}"
        return barrier_obstacle(option, 1)

    def size(self, option: Option, market: Diffusing) -> Size:
        dates = counted(*option.dates, *market.each_asset[0].dates)
        steps = max(self.steps * int(1 + dates**0.5), max(8, self.steps // 6) * dates)
        summary = f"{count(self.nodes + 1)} nodes"
        return Size(_NODE_COST * self.nodes * steps, 128 * self.nodes, summary, dates)

    def tuning(self, option: Option, market: Diffusing) -> Tuning:
        """A solve goes row by row, and a short row costs nearly as much as a longer one."""
        tile = 2**20 // self.size(option, market).memory
        free_lanes = 32 if counted(*option.dates) <= _MANY_DATES else 1
        fewest = 16 if option.jumps or self.nodes > 512 else 32  # a note often comes alone
        tile = max(48 if market.has_smile else fewest, tile)
        return Tuning(tile, free_lanes, _by_dates, forward_inputs=3, noise=5e-8)

    def differentiation(self, option: Option, market: Diffusing) -> Differentiation:
        is_rough = option.exercise.continuous and self.nodes < _FINE_NODES
        finer = Grid(2 * self.nodes, 2 * self.steps, force=self.force) if is_rough else None
        return Differentiation(Theta.EQUATION, second=Second.BUMP, for_bumps=finer)

    def options_are_lanes(self, option: Option, market: Diffusing) -> bool:
        return True

    def discretise(self, option: Option, market: Diffusing) -> "OneFactor":
        return self.spanning(option, market, 0.0)

    def spanning(self, option: Option, market: Diffusing, span: Array | float) -> "OneFactor":
        """On a mesh that reaches further by the log `span`."""
        (leg,) = market.each_asset
        (levels,) = meshes(option, [leg], _CORE, self.nodes, span)
        quarter = self.steps // 4
        return OneFactor(
            option,
            [held_fixed(leg)],
            [leg.spot],
            [jnp.broadcast_to(levels, (self.nodes + 1, length((option, market))))],
            TimeSteps(quarter, max(min(2, quarter), quarter // 6), 4),
            self.nodes,
            self._two_boundaries(option, leg),
        )

    def _two_boundaries(self, option: Option, market: OneAsset) -> Array | None:
        """A coarse grid leaves a plain option that has them to a finer one."""
        is_plain = option.plain_threshold is not None and not option.jumps
        return None if is_plain and self.nodes < _FINE_NODES else two_boundaries(option, market)


class OneFactor(OnAssets):
    both_ends: Array | None
    share_of_steps: Array | None = None

    def fine_and_coarse(self, reversible: bool) -> list[Values]:
        """A gradient compiles once for both, if the coarse mesh repeats its ends to be as long."""
        if not reversible:
            return super().fine_and_coarse(reversible)
        (fine,), ends = self.levels, (self.nodes // 4, self.nodes // 4)
        levels = jnp.stack([fine, jnp.pad(fine[::2], (ends, (0, 0)), "edge")])

        @functools.partial(jax.checkpoint, policy=keeps_sealed, prevent_cse=False)
        def solved(grid: tuple[Array, Array]) -> Values:
            own = dataclasses.replace(self, levels=[grid[0]], share_of_steps=grid[1])
            return own.solve(0, reversible)

        both = jax.lax.map(solved, (levels, jnp.array([1, 0.5], fine.dtype)))
        return [jax.tree.map(operator.itemgetter(n), both) for n in (0, 1)]

    def stepped(
        self, values: Values, pde: PDE, interval: Interval, share: Array, reversible: bool
    ) -> Values:
        if self.option.continuous_triggers and self.legs[0].dates:
            values = self._cut_between_nodes(values, pde, interval)
        share = jnp.where(self._is_smooth(pde.first[0], pde.last[0]), share / 4, share)
        steps = self.steps.over(share) * (1 if self.share_of_steps is None else self.share_of_steps)
        return BDF2(pde, steps, self.steps.most, self.both_ends)(values, reversible)

    def least(self, value: Array) -> Array:
        """Early exercise is worth no less than none."""
        option, leg = self.option, updated(self.legs[0], spot=self.spots[0])
        is_plain = not option.barriers and option.schedule is None and not option.is_one_touch
        has_formula = is_plain and leg.lognormal and option.exercise.early
        if not has_formula or option.plain_threshold is None:
            return value
        return larger(european(option.plain_threshold, leg, option.maturity), value)

    def _is_smooth(self, start: PriceMap, end: PriceMap) -> Array | bool:
        """Whether no boundary moves in an interval, so that half the steps will do.

        Between dividends, nobody exercises a call unless the asset has a yield or money a cost.
        """
        option = self.option
        if option.continuous_triggers:
            return False
        if not option.exercise.continuous or (threshold := option.plain_threshold) is None:
            return not option.exercise.continuous
        interest = start.log_discount - end.log_discount
        payout = interest - (end.log_scale - start.log_scale)
        return (threshold.side > 0) & (interest >= 0) & (payout <= 1e-6)

    def _cut_between_nodes(self, values: Values, pde: PDE, interval: Interval) -> Values:
        """If the last interval has no variance, nothing smooths the payoff's jump on a barrier.

        So the last node inside must count for all the way to the barrier, and not for half a cell.
        """
        option, (start, end, _) = self.option, interval
        if option.exercise.continuous and not option.is_one_touch:
            return values  # exercise on the barrier leaves no jump
        is_still = (end.time == end.maturity) & (pde.variances[0] == 0).all(0)
        is_still &= self.legs[0].variance(start) > 0
        drift = jnp.where(is_still, pde.last[0].log_scale - pde.first[0].log_scale, 0.0)
        layers, (prices,) = by_parity(option, values).layers, pde.prices
        for trigger in option.continuous_triggers:
            (level,) = (trigger.levels_by_asset(1) or {}).values()
            inside, hit = trigger.side * (level - prices), 0.0
            for other in smoothing.neighbours(prices, 0):
                is_last = trigger.is_hit([other]) & ~trigger.is_hit([prices])
                hit += is_last * (0.5 - divide(inside, jnp.abs(other - prices)))
            # The interval before stops moves on the barrier itself, unless the drift is away.
            away = larger(0.0, trigger.side * drift) * level
            share = jax.lax.stop_gradient(divide(away, away + jnp.abs(inside)))
            trigger = trigger._replace(cash=pde.money * trigger.cash)
            layers = trigger.apply(layers, hit * share * trigger.open_at(option.maturity))
        return by_parity(option, values._replace(layers=layers))


def _by_dates(option: Option, market: Diffusing) -> list[Array | float]:
    """A tile takes as long as its longest option, so those with as many dates go together."""
    xp, maturity = namespace(option, market), option.maturity
    intervals, last = 0, 0 * maturity
    for times in (*option.dates, *market.each_asset[0].dates):
        due = (times < maturity[:, None]) & (xp.diff(times, prepend=0) != 0)
        intervals, last = intervals + due.sum(1), xp.maximum(last, (due * times).max(1, initial=0))
    threshold = option.plain_threshold
    return [divide(last, maturity), intervals, 0 if threshold is None else threshold.side]


def _is_hard(option: Option, market: Diffusing) -> Array:
    """A large variance, a drift beyond the deviation, or a yield below a negative rate.

    With no variance at all, as every implied volatility first asks, nothing moves between nodes.
    """
    (leg,) = market.each_asset
    variance, carry = leg.variance(option.maturity), leg.carry(option.maturity)
    hard = (variance > 0.75) | (carry**2 > variance / 2)
    interest = -leg.log_discount(option.maturity)
    hard |= (interest < 0) & (carry > interest) & option.exercise.early
    return hard & (variance > 0)
