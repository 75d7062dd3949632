"""Where an asset's nodes lie. Arrays have shape (nodes, options).

With x the log of a node's net level over today's, nodes are evenly spaced in

    u(x) = asinh(x / core) + Σₖ weightₖ asinh((x - centreₖ) / widthₖ),

after Tavella and Randall (2000). The first term gathers them around the spot, and each of the
others around a level that is watched on dates. The closer its dates, the narrower it is.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.contracts.triggers import Trigger
from jaxtree.core.numerics import divide, larger, root
from jaxtree.core.solvers.interpolation import cubic_at
from jaxtree.core.solvers.roots import bracketed_secant
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods import induction

Nodes = Float[Array, "nodes options"]

REACH = 5.0
"""Standard deviations on each side of the spot."""

_FARTHEST = 16.0
"""A martingale grows by a factor of exp(x) with a chance of exp(-x) at most, whatever its variance.
So a payoff that is linear far out needs no node beyond this log."""

_CORE_BY_DATE, _CORE_BY_BARRIER, _LEAST_CORE = 4.0, 2.0, 0.01
"""The core is at most these multiples of the deviation up to the first date, and of the distance to
a barrier; but no less than the last share of the life's deviation. They were found by a sweep."""

_WIDTH_BY_DATES, _LEAST_WIDTH, _HOUR = 10.0, 0.01, 1e-4
"""A level's width is the first multiple of the deviation between its two closest dates, and at
least the second of the life's. Dates within about an hour count alike for its centre."""

_KNOTS = 64
"""The places at which u is inverted. The others are interpolated."""


class Cluster(NamedTuple):
    centre: Array
    width: Array
    weight: Array | float


def meshes(
    option: Option,
    legs: list[OneAsset],
    core: Array | float,
    intervals: int,
    span: Array | float = 0.0,
) -> list[Nodes]:
    """Each asset's levels, with the spot in the middle. `core` is the widest, in deviations.

    It is the same for all the assets, so that like moves are diagonal. The nodes reach further by
    the log `span`.
    """
    option, legs = jax.lax.stop_gradient((option, legs))
    maturity, threshold = option.maturity, option.plain_threshold
    deviations = [root(leg.variance(maturity)) for leg in legs]
    cores = [_core(option, legs, i, core * own) for i, own in enumerate(deviations)]
    shares = [jnp.where(d > 0, divide(c, d), core) for c, d in zip(cores, deviations, strict=True)]
    share = larger(_LEAST_CORE, jnp.stack(jnp.broadcast_arrays(*shares)).min(0))
    # Brennan and Schwartz's solve needs exercise towards the last node.
    side = 1 if threshold is None else threshold.side
    places = side * jnp.asarray(np.linspace(-1, 1, intervals + 1)[:, None], maturity.dtype)
    least, farthest = representable(maturity.dtype)
    if option.payoff.threshold is not None:
        farthest = min(farthest, _FARTHEST)

    def levels(asset: int, leg: OneAsset, deviation: Array) -> Nodes:
        reach = jnp.clip(leg.reach(maturity, REACH) + span, REACH * least, farthest)
        spot = Cluster(0 * reach, share * deviation + core * larger(0.0, least - deviation), 1.0)
        watched = [
            _cluster(leg, trigger.times, level, maturity, reach)
            for trigger in _dated(option)
            for i, level in (trigger.levels_by_asset(len(legs)) or {}).items()
            if i == asset and trigger.times is not None
        ]
        logs = _spaced(places, reach, spot, watched)
        floor = leg.price_map(0 * maturity, 0.0, maturity).floor
        return jnp.where(places == 0, leg.spot, floor + (leg.spot - floor) * jnp.exp(logs))

    return [levels(i, *both) for i, both in enumerate(zip(legs, deviations, strict=True))]


def representable(dtype: np.dtype) -> tuple[float, float]:
    """The least deviation whose nodes differ beyond rounding, and a log that is safe to square."""
    limits = jnp.finfo(dtype)
    return max(1e-4, 5 * float(limits.eps) ** 0.5), 0.15 * math.log(limits.max)


def drift_time(option: Option, leg: OneAsset) -> Array:
    """When the drift overtakes the noise, or the maturity if it does not.

    A barrier or an exercise boundary then leaves the spot behind, so only this time matters much.
    """
    maturity = option.maturity
    if not (option.exercise.continuous or option.continuous_triggers):
        return maturity
    share = divide(leg.variance(maturity), leg.carry(maturity) ** 2 + 1e-12)
    return jax.lax.stop_gradient(maturity * jnp.clip(share, 1e-4, 1))


def barrier_distance(option: Option, legs: list[OneAsset], asset: int) -> Array:
    """From an asset's log spot, with or without today's dividend, to a continuous barrier."""
    leg, distance = legs[asset], jnp.full_like(option.maturity, jnp.inf)
    ex_dividend = leg.ex_dividend_map(0 * option.maturity, option.maturity).prices(leg.spot)
    for trigger in option.continuous_triggers:
        if (level := (trigger.levels_by_asset(len(legs)) or {}).get(asset)) is not None:
            for spot in (leg.spot, ex_dividend):
                distance = jnp.minimum(distance, jnp.abs(jnp.log(level / spot)))
    return distance


def _core(option: Option, legs: list[OneAsset], asset: int, widest: Array) -> Array:
    leg, maturity, dates = legs[asset], option.maturity, option.dates
    if leg.dividends is not None and (option.exercise.early or option.barriers):
        dates.append(leg.dividends.times)
    core = widest * root(divide(drift_time(option, leg), maturity))
    first = induction.first_after_today(dates, maturity)  # a kink tomorrow is narrow
    core = jnp.minimum(core, _CORE_BY_DATE * root(leg.variance(first)))
    return jnp.minimum(core, _CORE_BY_BARRIER * barrier_distance(option, legs, asset))


def _dated(option: Option) -> list[Trigger]:
    """The levels that are watched on more than one date."""
    triggers, schedule = option.triggers, option.schedule
    if schedule is not None:
        triggers += schedule.triggers(schedule.by_date)
    return [t for t in triggers if t.times is not None and t.times.shape[-1] > 1]


def _cluster(leg: OneAsset, times: Array, level: Array, maturity: Array, reach: Array) -> Cluster:
    """The drift carries a level across the mesh, so this spans where it is on its closest dates."""
    times = jnp.sort(times).T + 0 * reach
    on_dates = leg.ex_dividend_map(times, maturity)
    net = larger(1e-30, on_dates.level(level) - on_dates.floor)
    logs = jnp.log(net / (leg.spot - leg.price_map(0 * maturity, 0.0, maturity).floor))
    gaps = jnp.diff(times, axis=0, prepend=-jnp.inf)
    gaps = jnp.where((abs(logs) < reach) & (gaps > 1e-8 * maturity), gaps, jnp.inf)
    weights = 1 / (gaps + _HOUR)
    weights = divide(weights, weights.sum(0))
    centre = (weights * logs).sum(0)
    sweep = 3 * (weights * (logs - centre) ** 2).sum(0)
    closest = divide(jnp.minimum(gaps.min(0), maturity), maturity)
    share = larger(_LEAST_WIDTH**2, _WIDTH_BY_DATES**2 * closest)
    width = root(sweep + share * (reach / REACH) ** 2)
    return Cluster(centre, width, weights.sum(0) / (1 + share))


def _spaced(places: Array, reach: Array, spot: Cluster, others: list[Cluster]) -> Nodes:
    """The x of each place from -1 to 1."""
    span = jnp.arcsinh(reach / spot.width)
    if not others:
        return spot.width * jnp.sinh(places * span)

    def u(own: Array) -> Array:
        x = spot.width * jnp.sinh(own)
        return own + sum(c.weight * jnp.arcsinh((x - c.centre) / c.width) for c in others)

    middle = u(0 * span)
    span = jnp.broadcast_to(span, middle.shape)
    up, down = u(span) - middle, middle - u(-span)
    # The two sides differ in length. A smooth stretch gives each half the nodes.
    knots = jnp.linspace(-1, 1, _KNOTS + 1, dtype=span.dtype)[:, None]
    wanted = middle + 2 * up * down * knots / (up + down - (up - down) * knots)
    bracket, tolerance = (-span - 1, span + 1), 100 * float(jnp.finfo(span.dtype).eps) ** 0.75
    found = bracketed_secant(lambda own: u(own) - wanted, bracket, knots * span, span, tolerance)
    return spot.width * jnp.sinh(cubic_at(found.x, (places + 1) * _KNOTS / 2 + 0 * span, 0))
