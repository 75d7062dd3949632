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
    (nodes,) = problem.levels
    times = jnp.broadcast_to(times, (len(times), nodes.shape[1]))
    if exercise.continuous:
        times = jnp.minimum(times, (1 - _LAST_MOMENT) * life)

    def at_time(time: Array, values: Values) -> Array:
        date = Date(time, life + 0 * time, time >= 0)
        spots = jnp.where(time > 0, problem.observe(date).before[0], nodes)
        gain = option.gain([spots])
        time_value = problem.along_prices(values).layers[0] - gain
        rounding = 8 * jnp.finfo(gain.dtype).eps * (spots + threshold.strike)
        is_taken = (time_value <= rounding) & (gain > 0) & (spots > 0)
        # The mesh runs towards exercise, and its ends are held at their values.
        first = is_taken[:-1].argmax(0)

        def at(array: Array, back: Array | int) -> Array:
            return jnp.take_along_axis(array, (first - back)[None], 0, mode="clip")[0]

        def zero(near: Array | int, far: Array | int, *heights: Array) -> Array:
            share = divide(heights[0], heights[1] - heights[0])
            return at(spots, near) + share * (at(spots, near) - at(spots, far))

        crossing = zero(0, 1, at(time_value, 0), at(time_value, 1))
        is_faint = (time_value <= _CLEAR * rounding) & (gain > 0)
        near = jnp.maximum(_NEAR, first + 1 - is_faint.argmax(0))
        far = 2 * near + 1
        meeting = zero(near, far, *(root(larger(0.0, at(time_value, n))) for n in (near, far)))
        ends = jnp.sort(jnp.stack([at(spots, 2), at(spots, 1 - near)]), 0)
        does_cross = at(time_value, -1) < -1e3 * at(rounding, -1)
        found = jnp.where(does_cross, crossing, jnp.clip(meeting, *ends))
        is_allowed = exercise.open_at(date.after)
        if not exercise.continuous and exercise.dates is not None:
            is_allowed = date.is_among(exercise.dates)
        never = jnp.where(threshold.side > 0, jnp.inf, 0.0)
        found = jnp.where(is_allowed & is_taken[:-1].any(0), found, never)
        return jnp.where(date.after >= life, threshold.strike, found)

    return jax.vmap(at_time)(times, problem.on_nodes(reversible, times))


def _centre(threshold: Threshold, life: Array, market: OneAsset) -> Array:
    """The nearest spot at which exercise can pay: where the yield meets the strike's interest."""
    interest = -market.log_discount(life)
    log_ratio = jnp.log(interest / (interest - market.carry(life)))
    is_beyond = (threshold.side * log_ratio > 0) & (abs(log_ratio) < _SPAN)
    if market.dividends is not None:  # a call is exercised before one, whatever the yield
        is_beyond &= threshold.side < 0
    nearest = threshold.strike * jnp.exp(jnp.where(is_beyond, log_ratio, 0.0))
    return larger(nearest, 1.5 * market.price_map(0 * life, 0.0, life).floor)
