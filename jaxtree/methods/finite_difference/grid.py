"""The method `Grid`.

1. The market gives a *level* of the asset that is a martingale, and that no dividend moves. Nodes
   are fixed levels, gathered around the spot (`nodes.py`).
2. From maturity, the values go back from date to date (`rollback.py`). On a date, the holder may
   exercise and barriers are checked (`events.py`). Between two, they diffuse (`span.py`).
3. A parabola through the middle nodes gives the price, delta and gamma. The same on half the nodes
   and steps cancels the leading error.
"""

from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.batches import length
from jaxtree.core.host import counted
from jaxtree.core.memory import working_bytes
from jaxtree.core.numerics import larger
from jaxtree.core.rules import Rule, whole_number
from jaxtree.core.slices import Runner
from jaxtree.core.values import updated
from jaxtree.markets.market import Market
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.analytic.black import european
from jaxtree.methods.extrapolation import extrapolate, second_order_estimate
from jaxtree.methods.finite_difference.mesh import levels_of, stencil_stride
from jaxtree.methods.finite_difference.rollback import Pace, roll_back
from jaxtree.methods.method import Differentiation, Estimate, Feature, Method, Theta, check_size
from jaxtree.methods.refined import Refined
from jaxtree.methods.stencil import AROUND_SPOT, is_exercised, parabola
from jaxtree.methods.tuning import Size, Tuning, count

_HALVINGS = 2
"""The error estimate halves the nodes and the steps twice."""

_FINE_NODES = 256
"""From so many nodes on, a grid looks for two exercise boundaries, as negative rates can give."""

_NODE_COST = 10
"""What a node of a solve counts for, beside one of an explicit tree."""


class Grid(Method[OneAsset]):
    """Any contract on the current price of one asset, with curves and every model of dividends.

    It is a recombining tree whose steps are implicit, so that they may be long where nodes are
    close. Every date is a step's end, barriers and kinks may lie between nodes, and the price is
    twice differentiable in the spot. Early exercise follows Brennan and Schwartz (1977).

    Args:
        nodes: intervals between nodes; rounded up to a multiple of 8.
        steps: for a life without dates; rounded up to a multiple of 4. A span between two dates
            gets them in proportion to the root of its length, and at least a sixth, or 8.
        force: start even a grid that would take hours.
    """

    name: ClassVar[str] = "grid"
    features = frozenset({Feature.WINDOW_BARRIER})
    nodes: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    force: bool = eqx.field(static=True)

    def __init__(self, nodes: int = 128, steps: int = 48, *, force: bool = False) -> None:
        self.nodes = whole_number("nodes", nodes, 16, multiple=8)
        self.steps = whole_number("steps", steps, 4, multiple=4)
        self.force = bool(force)

    @classmethod
    def suited_to(cls, option: Option, market: OneAsset) -> Method:
        """The default settings. A jump, or a payoff of unknown shape, needs more than a kink."""
        dates = max((times.shape[-1] for times in option.dates), default=0)
        if option.jumps or option.plain_threshold is None:
            grid = cls(512 if dates <= 256 else 1024, 96)
        elif market.has_smile:
            grid = cls(256, 32)
        else:
            grid = cls() if option.exercise.continuous else cls(256, 96)
        return grid if market.has_smile else Refined(grid, cls(1024, 256), _is_hard)

    def check(self, option: Option, market: Market) -> None:
        if not isinstance(market, OneAsset):
            raise self.refuse(f"a {type(market).__name__}")
        check_size(self, self.size(option, market), "use fewer nodes or steps")

    def rules(self, option: Option, market: OneAsset) -> Iterator[Rule]:
        return market.dividend_rules(option.maturity)

    def size(self, option: Option, market: OneAsset) -> Size:
        dates = counted(*option.dates, *market.dates)
        steps = max(self.steps * int(1 + dates**0.5), max(8, self.steps // 6) * dates)
        return Size(
            _NODE_COST * self.nodes * steps, 128 * self.nodes, f"{count(self.nodes + 1)} nodes"
        )

    def tuning(self, option: Option, market: OneAsset) -> Tuning:
        """A solve goes row by row, and a short row costs nearly as much as a longer one."""
        tile = max(48 if market.has_smile else 16, working_bytes(2**20) // (128 * self.nodes))
        return Tuning(tile, free_lanes=32, order=self._order, noise=5e-8)

    def _order(self, option: Option, market: OneAsset, options: int) -> np.ndarray:
        """A tile takes as long as its longest option, so those with as many dates go together."""
        maturity = np.broadcast_to(option.maturity, options)
        spans, last = np.zeros(len(maturity), int), np.zeros_like(maturity)
        for times in (*option.dates, *market.dates):
            due = (times < maturity[:, None]) & (np.diff(times, prepend=0) != 0)
            spans, last = spans + due.sum(1), np.maximum(last, (due * times).max(1, initial=0))
        threshold = option.plain_threshold
        side = np.broadcast_to(0 if threshold is None else threshold.side, options)
        return np.lexsort((last / np.maximum(maturity, 1e-30), spans, side))

    def value(self, option: Option, market: OneAsset, runner: Runner) -> Array:
        return self._values(option, market, runner, 2)[0]

    def estimate(self, option: Option, market: OneAsset, runner: Runner) -> Estimate:
        value, prices = self._values(option, market, runner, 1 + _HALVINGS)
        return Estimate(value, second_order_estimate(prices)[1])

    def differentiation(self, option: Option, market: OneAsset) -> Differentiation:
        return Differentiation(Theta.EQUATION)

    def _values(
        self, option: Option, market: OneAsset, runner: Runner, grids: int
    ) -> tuple[Array, list[Array]]:
        """The extrapolated price, and the price on each grid."""
        spot = jax.lax.stop_gradient(market.spot)
        fixed = updated(market, spot=spot)
        found = [
            _at_spot(
                *((option, fixed) if level < 2 else jax.lax.stop_gradient((option, fixed))),
                self.nodes >> level,
                stencil_stride(self.nodes, spot),
                Pace(self.steps // 4, 4 >> level, self.nodes >= _FINE_NODES),
                runner.reversible,
            )
            for level in range(grids)
        ]
        price, delta, gamma = (
            extrapolate(jnp.stack(pair), (2, 1), 2) for pair in zip(*found[:2], strict=True)
        )
        move = market.spot - spot  # 0, but it carries the derivatives
        value = price + move * (delta + move * gamma / 2)
        # Extrapolation must not take a price below zero, or below what lesser rights are worth.
        value = jnp.where((price < 0) & (found[0][0] >= 0), 0.0, value)
        if option.exercise.early and not option.is_one_touch:
            if option.plain_threshold is not None and market.lognormal and not option.barriers:
                value = larger(european(option.plain_threshold, market, option.maturity), value)
            taken = is_exercised(option, spot, found[0][0])
            if not option.barriers:
                taken |= option.exercise.open_at(0 * spot) & (price < option.payoff.amount([spot]))
            value = jnp.where(taken, option.payoff.amount([market.spot]), value)
        return value, [price for price, _, _ in found]


def _is_hard(option: Option, market: OneAsset) -> Array:
    """A large variance, a drift beyond the deviation, or a yield below a negative rate.

    With no variance at all, as every implied volatility first asks, nothing moves between nodes.
    """
    variance, carry = market.variance(option.maturity), market.carry(option.maturity)
    hard = (variance > 1) | (carry**2 > variance / 2)
    interest = -market.log_discount(option.maturity)
    hard |= (interest < 0) & (carry > interest) & option.exercise.early
    return hard & (variance > 0)


@eqx.filter_jit  # price, estimate and Greeks share one trace
def _at_spot(
    option: Option, market: OneAsset, nodes: int, stride: int, pace: Pace, reversible: bool
) -> tuple[Array, Array, Array]:
    levels = jnp.broadcast_to(
        levels_of(option, market, nodes), (nodes + 1, length((option, market)))
    )
    values = roll_back(option, market, levels, pace, reversible)
    middle = nodes // 2 + stride * np.array(AROUND_SPOT)
    after = market.ex_dividend_map(0 * option.maturity, option.maturity).prices(levels[middle])
    return parabola(option, market.spot, levels[middle] - market.spot, values[middle], after)
