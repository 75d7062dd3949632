"""Delta and gamma from the values at a few prices around the spot."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.core.numerics import divide

AROUND_SPOT = (-2, -1, 0, 1, 2)
"""The nodes that `parabola` takes."""


def parabola(
    option: Option,
    spot: Array,
    moves: Float[Array, "nodes options"],
    values: Float[Array, "nodes options"],
    ex_dividend: Float[Array, "nodes options"] | None = None,
) -> tuple[Array, Array, Array]:
    """Value, slope and curvature, through two neighbours on the spot's own side of any boundary."""
    prices = spot + moves
    regimes = [
        trigger.is_hit([today]) & trigger.watched_today
        for trigger in option.triggers
        for today in ([prices] if ex_dividend is None else [prices, ex_dividend])
    ]
    if option.exercise.early:
        regimes.append(is_exercised(option, prices, values))
    across = jnp.zeros(values.shape, bool)
    for regime in regimes:
        across |= regime != regime[2]

    def neighbour(near: int, far: int) -> tuple[Array, Array]:
        """The move and the slope to node `near`, or to `far` if that alone is across."""
        swapped = across[near] & ~across[4 - near]
        move, value = (jnp.where(swapped, array[far], array[near]) for array in (moves, values))
        return move, divide(value - values[2], move)

    (first_move, first), (second_move, second) = neighbour(1, 4), neighbour(3, 0)
    curvature = divide(second - first, second_move - first_move)
    return values[2], first - curvature * first_move, 2 * curvature


def is_exercised(option: Option, prices: Array, values: Array) -> Array:
    """Whether these values of today are just what exercise pays, and exercise is allowed."""
    amounts = option.payoff.amount([prices])
    rounding = 64 * jnp.finfo(values.dtype).eps * (prices + amounts)
    return option.exercise.allowed_today & (amounts > 0) & (jnp.abs(values - amounts) <= rounding)
