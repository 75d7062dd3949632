"""The method `PathGrid`.

1. Nodes are fixed prices (`nodes.py`). The average or the extreme so far takes the same values, as
   a second axis.
2. From maturity, the values go back from date to date (`rollback.py`). A fixing moves each node to
   another state, and a dividend to another price. Between two dates they diffuse (`span.py`).
3. A polynomial through the nodes around the spot gives the price and its derivatives. The same on
   half the nodes and steps cancels the leading error.
"""

import math
from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.contracts.paths import Fixing
from jaxtree.core.batches import as_tiles_of_one
from jaxtree.core.host import SHORTEST_LIST, counted
from jaxtree.core.numerics import larger
from jaxtree.core.rules import Rule, whole_number
from jaxtree.core.slices import Runner
from jaxtree.core.solvers.interpolation import POINTS, polynomial_at
from jaxtree.core.values import updated
from jaxtree.markets.curves import Curve
from jaxtree.markets.market import Market
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.extrapolation import second_order_estimate
from jaxtree.methods.finite_difference.path_mesh import Nodes
from jaxtree.methods.finite_difference.path_rollback import EXTREME_STATES, Rollback
from jaxtree.methods.method import Estimate, Feature, Method, check_size
from jaxtree.methods.tuning import Size, count


class PathGrid(Method[OneAsset]):
    """Asian and lookback calls and puts on one asset, with any exercise, curves and dividends.

    It is an implicit tree with the path's statistic as a second axis, after Hull and White (1993).

    Args:
        nodes: intervals between nodes, and between states; rounded up to a multiple of 16. An
            extreme on dates gets 8 times the nodes, and 32 states.
        steps: for a life without dates; rounded up to a multiple of 4. A span between two dates
            gets them in proportion to the root of its length, and at least 2.
        force: start even a grid that would take hours.
    """

    name: ClassVar[str] = "path-grid"
    features = frozenset({Feature.PATH_PAYOFF})
    nodes: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    force: bool = eqx.field(static=True)

    def __init__(self, nodes: int = 160, steps: int = 48, *, force: bool = False) -> None:
        self.nodes = whole_number("nodes", nodes, 32, multiple=16)
        self.steps = whole_number("steps", steps, 4, multiple=4)
        self.force = bool(force)

    @classmethod
    def suited_to(cls, option: Option, market: OneAsset) -> "PathGrid":
        """The default settings. An extreme makes a kink at every fixing, and so needs more."""
        path = option.statistic
        if path is not None and path.side:
            return cls(256, 64)
        if not option.exercise.early:
            return cls()
        if path is None or path.dates is None:
            return cls(192, 128)
        # Each of a few fixings moves the average far, and if they are bunched its kinks stay sharp.
        return cls(384 if path.dates.shape[-1] <= SHORTEST_LIST else 192, 48)

    @staticmethod
    def is_beyond(option: Option, market: OneAsset) -> Array:
        """Where sampling does better: if drift carries a kink that hardly spreads, and for a put
        on a maximum or a call on a minimum, whose kink the few states would miss."""
        path, payoff, maturity = option.statistic, option.payoff.threshold, option.maturity
        assert path is not None and payoff is not None
        beyond = market.carry(maturity) ** 2 > 16 * market.variance(maturity)
        beyond |= _only_drifts(option, market)
        return beyond if path.floating else beyond | (path.side * payoff.side < 0)

    @staticmethod
    def obstacle(option: Option, market: Market) -> str | None:
        if not isinstance(market, OneAsset):
            return f"a {type(market).__name__}"
        if option.statistic is None:
            return "anything but a call or put on an average or an extreme, without a barrier"
        return None

    def check(self, option: Option, market: Market) -> None:
        if obstacle := self.obstacle(option, market):
            raise self.refuse(obstacle)
        assert isinstance(market, OneAsset)
        check_size(self, self.size(option, market), "use fewer nodes or steps")

    def rules(self, option: Option, market: OneAsset) -> Iterator[Rule]:
        yield from market.dividend_rules(option.maturity)
        remedy = "the volatility is 0 up to the last fixing; pass method=None, which samples"
        yield Rule("maturity", option.maturity, ~_only_drifts(option, market), remedy)

    def shape(self, option: Option) -> tuple[int, int]:
        """The intervals between nodes, and between states."""
        path = option.statistic
        sparse = path is not None and path.side != 0 and path.dates is not None
        return (8 * self.nodes, EXTREME_STATES) if sparse else (self.nodes, self.nodes)

    def size(self, option: Option, market: OneAsset) -> Size:
        fixings = option.statistic and option.statistic.dates
        lists = [*option.dates, *market.dates, *([] if fixings is None else [fixings])]
        dates, nodes = counted(*lists), math.prod(n + 1 for n in self.shape(option))
        steps = self.steps * int(2 + dates**0.5) + 2 * dates
        return Size(20 * nodes * steps, 256 * nodes, f"{count(nodes)} nodes")

    def value(self, option: Option, market: OneAsset, runner: Runner) -> Array:
        return _estimate(self, option, market, 2, runner.reversible).price

    def estimate(self, option: Option, market: OneAsset, runner: Runner) -> Estimate:
        return _estimate(self, option, market, 3, runner.reversible)


def _only_drifts(option: Option, market: OneAsset) -> Array:
    """Whether a curve has no variance up to the last fixing, so that drift carries sharp kinks."""
    dates = option.statistic and option.statistic.dates
    last = option.maturity if dates is None else dates.max(-1)
    is_still = (market.variance(last) == 0) & (market.carry(last) != 0)
    return is_still & (market.has_smile or isinstance(getattr(market, "vol", None), Curve))


@eqx.filter_jit  # price, estimate and Greeks share one trace
def _estimate(
    method: PathGrid, option: Option, market: OneAsset, grids: int, reversible: bool
) -> Estimate:
    """The error is that of three grids, and means nothing with two."""

    intervals, states = method.shape(option)

    def one(option: Option, market: OneAsset) -> Estimate:
        fixed, prices = (option, updated(market, spot=jax.lax.stop_gradient(market.spot))), []
        for level in range(grids):
            nodes = Nodes.of(*fixed, intervals >> level, min(intervals // 4, states))
            inputs = fixed if level < 2 else jax.lax.stop_gradient(fixed)
            rollback = Rollback(*inputs, nodes, method.steps // 2, 2 / 2**level)
            prices.append(_at_spot(rollback, market.spot, reversible))
        price, error = second_order_estimate(prices)
        return _unless_settled(option, market, Estimate(larger(0.0, price), error))

    return as_tiles_of_one(one, option, market)


def _at_spot(rollback: Rollback, spot: Array, reversible: bool) -> Array:
    values, nodes, path = rollback.today(reversible), rollback.nodes, rollback.path
    line, pivot = values[:, 0], jnp.round(nodes.place(nodes.pivot))
    if rollback.tracks:  # a state lies half a cell beyond its node, on a parabola that starts flat
        line = jnp.diagonal(values)
        ahead = jnp.pad(jnp.diagonal(values, 1) - line[:-1], (0, 1))
        line -= jnp.where(jnp.arange(len(line)) < pivot, 0.0, ahead / 8)
    # The close nodes of an extreme on dates differ by little but rounding in float32.
    stride = 1 if spot.dtype == jnp.float64 else max(1, rollback.stride // 8)
    place, pivot = nodes.place(jax.lax.stop_gradient(spot)) / stride, pivot / stride
    first = jnp.floor(place) - (POINTS // 2 - 1)
    if path.side:  # once today's price counts, the pivot is a kink in it too
        counts_today = path.dates is None or (path.dates <= 0).any(-1)
        beyond = path.side * (spot - nodes.pivot) > 0
        aside = jnp.where(beyond, jnp.fmax(first, pivot), jnp.fmin(first, pivot - (POINTS - 1)))
        first = jnp.where(counts_today, aside, first)
    return polynomial_at(
        spot, nodes.prices()[::stride], line[::stride, None], first.astype(jnp.int32)
    )


def _unless_settled(option: Option, market: OneAsset, found: Estimate) -> Estimate:
    """Exercise today, and a payoff that nothing after today can change, need no grid."""
    path, maturity, today = option.statistic, option.maturity, 0 * option.maturity
    assert path is not None
    fixed = jnp.ones_like(today) * abs(path.side)
    settled = maturity == 0
    if path.dates is not None:
        times, counts = path.times_and_counts(maturity, 1)
        fixed = (counts * (times <= 0)).sum(0)
        settled |= (times[-1] <= 0) & (not path.floating)
    fixing = Fixing(today, fixed, fixed)
    prices = [market.ex_dividend_map(today, maturity).prices(market.spot)]
    now = option.payoff.amount(path.view(path.start(prices, fixing), prices, fixing))
    exact = settled & ((maturity == 0) | (not option.exercise.early))
    price = jnp.where(exact, now * jnp.exp(market.log_discount(maturity)), found.price)
    price = jnp.where(option.exercise.allowed_today, larger(now, price), price)
    return Estimate(price, jnp.where(exact, 0.0, found.error))
