"""Backward induction on a grid, from each date of the contract or the market to the one before."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.contracts.triggers import Layers
from jaxtree.core.loops import repeat_while
from jaxtree.core.numerics import divide, larger, root
from jaxtree.markets.one_asset import OneAsset, PriceMap
from jaxtree.methods.finite_difference import conditions as events
from jaxtree.methods.finite_difference.bdf2 import Span
from jaxtree.methods.finite_difference.mesh import Nodes, drift_time

_CUTS = (0.25, 1.0, 4.0, 16.0)
"""With a strong drift, spans also end at these multiples of the `drift_time`."""


class Pace(NamedTuple):
    """A span that is the whole life has `steps` × `refinement` steps, and a shorter one fewer.

    `both_ends` lets the holder of a plain call or put exercise between two boundaries.
    """

    steps: int
    refinement: int
    both_ends: bool

    def over(self, share: Array, smooth: Array | bool) -> Array:
        """An error of the same size in each span takes steps in proportion to its root."""
        steps = jnp.where(smooth, self.steps / 2, self.steps).astype(share.dtype)
        least = max(min(2, self.steps), self.steps // 6)
        steps = jnp.maximum(jnp.ceil(steps * root(share) - 1e-3), least)
        return jax.lax.stop_gradient(jnp.where(share > 0, steps, 0)) * self.refinement


class _Stop(NamedTuple):
    """The layers just after `time`. It is negative for an option that has passed today."""

    layers: Layers
    time: Array


def roll_back(
    option: Option, market: OneAsset, levels: Nodes, pace: Pace, reversible: bool
) -> Nodes:
    """Today's value at each node."""
    maturity = jnp.broadcast_to(option.maturity, levels.shape[1:])
    slack = max(1e-8, 8 * float(jnp.finfo(maturity.dtype).eps)) * maturity
    brief = drift_time(option, market)
    cuts = jnp.where(brief < maturity, brief, 0)[:, None] * np.array(_CUTS, maturity.dtype)
    lists = [cuts, *option.dates, *market.dates]
    dates = jnp.concatenate([jnp.broadcast_to(d, (len(maturity), d.shape[1])) for d in lists], 1).T

    def back(stop: _Stop) -> _Stop:
        busy = stop.time >= 0
        end = jnp.where(busy, stop.time, 0.0)

        def falls_now(times: Array) -> Array:
            return busy & (jnp.abs(jnp.minimum(times.T, maturity) - end) <= slack).any(0)

        before = market.price_map(end, end - slack, maturity)
        after = market.price_map(end, end + slack, maturity)
        drops = busy & market.pays_between(end - slack, end + slack, maturity)
        layers = events.on_date(
            option, stop.layers, before.prices(levels), after.prices(levels), end, falls_now, drops
        )

        start = jnp.where((dates < end - slack) & (dates > slack), dates, 0.0).max(0)
        first = market.price_map(start, end - slack, maturity)
        noise = larger(0.0, levels - before.floor)
        variance = noise**2 * market.local_variance(start, end, noise)
        if option.continuous_triggers and market.dates:
            is_still = (end == maturity) & (variance == 0).all(0) & (market.variance(start) > 0)
            drift = jnp.where(is_still, before.log_scale - first.log_scale, 0.0)
            layers = events.cut_between_nodes(option, layers, before.prices(levels), drift)
        share = divide(end - start, jnp.where(brief < maturity, larger(brief, end), maturity))
        if option.jumps:  # no later span smooths what a jump leaves in today's gamma
            share = jnp.where((start == 0) & (share > 0), 1.0, share)
        steps = pace.over(share, _is_smooth(option, first, before))
        span = Span(
            option, levels, variance, first, before, (start + end) / 2, steps, pace.both_ends
        )
        layers = span.roll_back(layers, pace.steps * pace.refinement, reversible)
        return _Stop(layers, jnp.where(end > 0, start, -1.0))

    final = market.price_map(maturity, jnp.inf, maturity).prices(levels)
    drops = market.pays_between(maturity - slack, maturity + slack, maturity)
    stop = _Stop(events.at_maturity(option, final, drops), maturity)
    return repeat_while(lambda s: s.time >= 0, back, stop, len(dates) + 1, reversible).layers[-1]


def _is_smooth(option: Option, start: PriceMap, end: PriceMap) -> Array | bool:
    """Whether no boundary moves in a span, so that half the steps will do.

    Between dividends, nobody exercises a call unless the asset has a yield or money a cost.
    """
    if option.continuous_triggers:
        return False
    if not option.exercise.continuous or (threshold := option.plain_threshold) is None:
        return not option.exercise.continuous
    interest = start.log_discount - end.log_discount
    payout = interest - (end.log_scale - start.log_scale)
    return (threshold.side > 0) & (interest >= 0) & (payout <= 1e-6)
