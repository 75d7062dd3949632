"""The method `AsianGrid`: a European arithmetic Asian by Večeř's (2001) PDE in one variable.

What the option pays on is a weighted sum of prices, less a constant. A portfolio copies it by
holding Q(t) shares, where Q steps at each fixing. In units of the asset, that portfolio is a
martingale z, and the option is a call or a put on z at strike 0:

    ∂u/∂t + ½ σ² (Q - z)² ∂²u/∂z² = 0,    u(z, T) = max(z, 0).

Each step takes the mean of (Q - z)² over its time, so the work does not grow with the fixings.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.core.batches import length
from jaxtree.core.host import counted
from jaxtree.core.loops import summed
from jaxtree.core.numerics import divide, larger, root
from jaxtree.core.rules import whole_number
from jaxtree.core.solvers import tridiagonal
from jaxtree.core.solvers.interpolation import POINTS, polynomial_at
from jaxtree.markets.market import Market
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.finite_difference.boundaries import Gaps
from jaxtree.methods.finite_difference.conditions import Values
from jaxtree.methods.finite_difference.method import Discretisation, FiniteDifference
from jaxtree.methods.finite_difference.rollback import held_fixed
from jaxtree.methods.method import Feature
from jaxtree.methods.tuning import Size, Tuning, count

_PIECES = 1024
"""A continuous average is taken at so many dates."""

_CORE, _REACH, _TAIL = 0.3, 6.0, 2.5
"""Nodes are even within `_CORE` deviations of z, and go out to `_REACH` of them, stretched by the
exponential of `_TAIL` deviations of the log price. Found by a sweep."""


class AsianGrid(FiniteDifference[OneAsset]):
    """European calls and puts on an arithmetic average of one lognormal asset.

    The strike may be fixed or floating, and the fixings any dates or continuous, with past ones. It
    takes curves, and escrowed and proportional dividends.

    Args:
        nodes, steps: each is rounded up to a multiple of 8.
        force: start even a grid that would take hours.
    """

    name: ClassVar[str] = "asian-grid"
    features = frozenset({Feature.PATH_PAYOFF})

    def __init__(self, nodes: int = 128, steps: int = 48, *, force: bool = False) -> None:
        self.nodes = whole_number("nodes", nodes, 32, multiple=8)
        self.steps = whole_number("steps", steps, 8, multiple=8)
        self.force = bool(force)

    @staticmethod
    def is_hard(option: Option, market: OneAsset) -> Array:
        return market.variance(option.maturity) > 1.2

    @staticmethod
    def obstacle(option: Option, market: Market) -> str | None:
        if option.statistic is None or not option.statistic.linear:
            return "anything but a call or put on an arithmetic average of one asset"
        if not (isinstance(market, OneAsset) and market.lognormal):
            return "a market whose price is not lognormal"
        return "early exercise or a barrier" if option.exercise.early or option.barriers else None

    def size(self, option: Option, market: Market) -> Size:
        dates = counted(*option.fixing_dates) or _PIECES
        work, memory = 2 * self.steps * (10 * self.nodes + dates), 128 * (self.nodes + dates)
        return Size(work, memory, f"{count(self.nodes + 1)} nodes")

    def tuning(self, option: Option, market: OneAsset) -> Tuning:
        tile = max(16, 2**19 // (128 * self.nodes))
        return Tuning(tile, free_lanes=32, thorough=True)

    def doubt(self, market: OneAsset) -> float:
        """The errors are so regular that this covers those of a sweep."""
        return 0.006

    def options_are_lanes(self, option: Option, market: OneAsset) -> bool:
        return True

    def discretise(self, option: Option, market: OneAsset) -> "Vecer":
        assert option.payoff.threshold is not None
        options, held = length((option, market)), _portfolio(option, held_fixed(market))
        asset = market.spot - held.escrow
        today = jnp.broadcast_to(held.shares[0] + held.cash / asset, options)
        moments = jnp.broadcast_to(_step_moments(held, self.steps), (3, self.steps, options))
        unit = jnp.exp(market.log_discount(option.maturity)) * asset
        return Vecer(today, moments, unit, option.payoff.threshold.side > 0, self.nodes)


class Vecer(Discretisation):
    """z is `today` now, and one `unit` of it is worth so much money. See `_step_moments`."""

    today: Array
    moments: Float[Array, "3 steps options"]
    unit: Array
    is_call: Array | bool
    nodes: int = eqx.field(static=True)

    def solve(self, halvings: int, reversible: bool) -> Values:
        today, nodes = self.today, self.nodes >> halvings
        variance, _, square = jax.lax.stop_gradient(self.moments.sum(1))
        deviation = larger(1e-9, root(square))
        core = _CORE * deviation / jnp.sqrt(1 + variance)
        reach = _REACH * deviation * jnp.exp(_TAIL * root(jnp.minimum(variance, 50)))
        span = jnp.arcsinh(reach / core)
        place = jnp.arcsinh(jax.lax.stop_gradient(today) / core) / span
        inside = jnp.abs(place) < 1

        line = jnp.sinh(jnp.asarray(np.linspace(-1, 1, nodes + 1)[:, None], span.dtype) * span)
        values = _calls(line, core, self.moments.reshape(3, -1, 2**halvings, len(today)).sum(2))
        first = jnp.floor((place + 1) * nodes / 2).astype(jnp.int32) - (POINTS // 2 - 1)
        call = core * polynomial_at(jnp.where(inside, today / core, 0), line, values, first)
        call = jnp.where(inside, call, larger(0.0, today))
        return Values([self.unit * (call - jnp.where(self.is_call, 0, today))])

    def least(self, value: Array) -> Array:
        """What it would be worth with no variance."""
        return larger(self.unit * larger(0.0, jnp.where(self.is_call, 1, -1) * self.today), value)


class _Replication(NamedTuple):
    """It holds `shares[k]` while the variance of the log price accrues `variances[k]`."""

    shares: Float[Array, "dates options"]
    variances: Float[Array, "dates options"]
    cash: Array
    escrow: Array


def _portfolio(option: Option, market: OneAsset) -> _Replication:
    path, payoff, maturity = option.statistic, option.payoff.threshold, option.maturity
    assert path is not None and payoff is not None
    times, counts = path.times_and_counts(maturity, _PIECES)
    past, past_count = path.past_or(0.0)
    weights = counts / (counts.sum(0) + past_count)
    known = past * (1 - weights.sum(0)) + 0 * maturity
    times, weights = jnp.broadcast_arrays(times + 0 * maturity, weights)
    if path.floating:
        times = jnp.concatenate([times, maturity + 0 * times[:1]])
        weights, known = jnp.concatenate([-weights, jnp.ones_like(weights[:1])]), -known
    price_map = market.ex_dividend_map(times, maturity)
    bought = weights * jnp.exp(price_map.log_scale)
    cash = known - payoff.strike + (bought * (price_map.floor - price_map.offset)).sum(0)
    accrued = market.variance(times)
    variances = jnp.diff(accrued, axis=0, prepend=jnp.zeros_like(accrued[:1]))
    escrow = market.price_map(maturity, 0.0, maturity).floor
    return _Replication(jnp.cumsum(bought[::-1], 0)[::-1], variances, cash, escrow)


def _step_moments(held: _Replication, steps: int) -> Float[Array, "3 steps options"]:
    """The integrals of 1, Q and Q² against the variance over each step, from maturity back.

    Steps are cut on a clock that the variance of the price and that of z drive alike.
    """
    parts = jnp.stack(jnp.broadcast_arrays(*(held.variances * held.shares**k for k in range(3))))
    ticks = jax.lax.stop_gradient(divide(parts[::2], parts[::2].sum(1, keepdims=True)).sum(0))
    ticks = divide(ticks, ticks.sum(0))
    spans = larger(1e-6, ticks)  # a date without variance may gain some in a derivative
    later = jnp.minimum(jnp.cumsum(ticks[::-1], 0)[::-1] - ticks, 1 - spans)
    edges = jnp.asarray(np.linspace(0, 1, steps + 1)[1:, None] ** 1.5, ticks.dtype)

    def accrued(date: tuple[Array, Array, Array]) -> Array:
        part, start, speed = date
        return part[:, None] * jnp.clip((edges - start) * speed, 0, 1)

    sums = summed(accrued, (jnp.moveaxis(parts, 1, 0), later, 1 / spans))
    return jnp.diff(sums, axis=1, prepend=jnp.zeros_like(sums[:, :1]))


def _calls(line: Array, unit: Array, moments: Array) -> Array:
    """The call on z at each node of `line`, all in `unit`s. A node lies on the strike."""
    rates = Gaps.of(line).rates

    def step(values: Array, moments: Array) -> tuple[Array, None]:
        zeroth, first, second = moments
        variance = larger(0.0, (zeroth * line - 2 * first / unit) * line + second / unit**2)

        def solved(right: Array, share: float, _: float) -> Array:
            return tridiagonal.solve(tridiagonal.System(*rates, right), share * variance)

        return tridiagonal.in_two_stages(solved, values), None

    steps = jnp.moveaxis(moments, 1, 0)
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), larger(0.0, line), steps)[0]
