"""Where a call or put is exercised, from the nodes of one rollback.

On a date of exercise or of a dividend, holding and exercise cross at the boundary. Under continuous
exercise they meet with one slope, so the root of the time value falls to 0 along a straight line.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Threshold
from jaxtree.core.numerics import divide, larger, root
from jaxtree.core.values import updated
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.finite_difference.conditions import Values
from jaxtree.methods.finite_difference.dates import Date
from jaxtree.methods.finite_difference.grid import Grid
from jaxtree.methods.finite_difference.heston_grid import HestonGrid

_SPAN = 2.5
"""How much further the log of the mesh reaches, since a boundary may lie far from the strike."""

_FARTHEST = 10.0
"""The furthest log of the strike at which the mesh is centred."""

_LAST_MOMENT = 1e-5
"""The share of the life before its end at which an American's boundary stands for its limit."""

_NEAR, _CLEAR = 3, 4
"""The line starts at least so many nodes from the boundary, and so many times above rounding."""


def critical_spots(
    grid: Grid | HestonGrid,
    option: Option,
    market: OneAsset,
    times: Float[Array, " times #options"],
    reversible: bool,
) -> Float[Array, "times options"]:
    """The times must not rise, nor lie beyond the maturity."""
    threshold, exercise, life = option.plain_threshold, option.exercise, option.maturity
    assert threshold is not None
    centre = jax.lax.stop_gradient(_centre(threshold, life, market) + 0 * times[0])
    problem = grid.spanning(option, updated(market, spot=centre), _SPAN).coarsened(0)
    (nodes,), never = problem.levels, jnp.where(threshold.side > 0, jnp.inf, 0.0)
    times = stops = jnp.broadcast_to(times, (len(times), nodes.shape[1]))
    if exercise.continuous:
        stops = jnp.minimum(times, (1 - _LAST_MOMENT) * life)

    def at_time(time: Array, values: Values) -> Array:
        date = Date(time, life + 0 * time, time >= 0)
        seen = problem.observe(date)
        spots = jnp.where(time > 0, seen.before[0], nodes)
        gain = option.gain([spots])
        rounding = 8 * jnp.finfo(gain.dtype).eps * (spots + threshold.strike)
        time_value = problem.along_prices(values).layers[0] - gain
        # Out of the money, it is only kept from counting as small.
        outside = larger(time_value, 2 * _CLEAR * rounding)
        time_value = jnp.where((gain > 0) & (spots > 0), time_value, outside)
        # Deep in the money, a time value may be lost in rounding where exercise gains nothing.
        pays = _cost_of_waiting(threshold, market, date, spots) > 0
        does_cross = (time_value < -(_CLEAR**2) * rounding)[:-1].any(0)
        if exercise.continuous:
            does_cross &= seen.drops
        is_taken = (time_value <= rounding) & (does_cross | (pays & exercise.continuous))
        found = _edge(spots, time_value, rounding, is_taken, does_cross)
        is_allowed = exercise.open_at(date.after)
        if not exercise.continuous and exercise.dates is not None:
            is_allowed = date.is_among(exercise.dates)
        return jnp.where(is_allowed & is_taken[:-1].any(0), found, never)

    found = jax.vmap(at_time)(stops, problem.on_nodes(reversible, stops))
    end, last = Date(life, life, life >= 0), threshold.strike
    if exercise.continuous:
        limit = found if market.random_jumps is not None else _limit(threshold, market, end, never)
        drops = market.pays_between(end.before, end.after, life)
        last = jnp.where(drops, jnp.where(threshold.side > 0, last, never), limit)
    return jnp.where(times >= end.before, last, found)


def _edge(
    spots: Array, time_value: Array, rounding: Array, is_taken: Array, does_cross: Array
) -> Array:
    """The mesh runs towards exercise, and its ends are held at their values."""
    first = is_taken[:-1].argmax(0)

    def at(array: Array, back: Array | int) -> Array:
        return jnp.take_along_axis(array, (first - back)[None], 0, mode="clip")[0]

    def zero(near: Array | int, far: Array | int, heights: Array) -> Array:
        share = divide(at(heights, near), at(heights, far) - at(heights, near))
        return at(spots, near) + share * (at(spots, near) - at(spots, far))

    near = jnp.maximum(_NEAR, first + 1 - (time_value <= _CLEAR * rounding).argmax(0))
    meeting = zero(near, 2 * near + 1, root(larger(0.0, time_value)))
    ends = jnp.sort(jnp.stack([at(spots, 2), at(spots, 1 - near)]), 0)
    is_lost = at(time_value, 1) <= at(rounding, 1)  # already where exercise begins to pay
    meeting = jnp.where(is_lost, at(spots, 0), jnp.clip(meeting, *ends))
    return jnp.where(does_cross, zero(0, 1, time_value), meeting)


def _cost_of_waiting(threshold: Threshold, market: OneAsset, date: Date, spots: Array) -> Array:
    """The rate at which the value of exercise falls: for a call, the yield less the interest."""
    now = jnp.minimum(date.after, date.maturity - date.slack)
    levels = market.price_map(now, now, date.maturity).level(spots)

    def exercised(time: Array) -> Array:
        then = market.price_map(time, now, date.maturity)
        return (
            jnp.exp(then.log_discount) * threshold.side * (then.prices(levels) - threshold.strike)
        )

    return -jax.jvp(exercised, (now,), (jnp.ones_like(now),))[1]


def _limit(threshold: Threshold, market: OneAsset, end: Date, never: Array) -> Array:
    """At the maturity, with no jumps: the first spot in the money at which waiting costs."""
    strike, inside = threshold.strike, threshold.strike * 2.0**threshold.side
    first, second = (_cost_of_waiting(threshold, market, end, own) for own in (strike, inside))
    rounding = _CLEAR**2 * jnp.finfo(first.dtype).eps * abs(market.log_discount(end.time) * strike)
    rises = (second - first) * end.time > rounding
    zero = strike + (inside - strike) * divide(first, first - second)
    return jnp.where(first > 0, strike, jnp.where(rises, larger(0.0, zero), never))


def _centre(threshold: Threshold, life: Array, market: OneAsset) -> Array:
    """The nearest spot at which exercise can pay: where the yield meets the strike's interest."""
    interest = -market.log_discount(life)
    log_ratio = jnp.log(interest / (interest - market.carry(life)))
    is_beyond = (threshold.side * log_ratio > 0) & (abs(log_ratio) < _FARTHEST)
    if market.dividends is not None:  # a call is exercised before one, whatever the yield
        is_beyond &= threshold.side < 0
    nearest = threshold.strike * jnp.exp(jnp.where(is_beyond, log_ratio, 0.0))
    return larger(nearest, 1.5 * market.price_map(0 * life, 0.0, life).floor)
