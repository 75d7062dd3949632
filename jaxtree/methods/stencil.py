"""Delta and gamma from the values at a few prices around the spot."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.contracts.underlyings import Prices
from jaxtree.core.numerics import divide

AROUND_SPOT = (-2, -1, 0, 1, 2)
"""The nodes that `parabola` takes."""


def parabola(
    option: Option,
    spot: Array,
    moves: Float[Array, "nodes options"],
    values: Float[Array, "nodes options"],
) -> tuple[Array, Array, Array]:
    """Value, slope and curvature, through two neighbours on the spot's own side of any boundary."""
    prices = spot + moves
    regimes = [trigger.is_hit([prices]) & trigger.watched_today for trigger in option.triggers]
    if option.exercise.early:
        regimes.append(is_exercised(option, [prices], values))
    return parabola_through(moves, values, across_boundaries(regimes, values.shape, (2,)))


def across_boundaries(regimes: list[Array], shape: tuple[int, ...], spot: tuple[int, ...]) -> Array:
    """The nodes at which any of these masks differs from what it is at the node `spot`."""
    across = jnp.zeros(shape, bool)
    for regime in regimes:
        across |= regime != jnp.broadcast_to(regime, shape)[spot]
    return across


def parabola_through(moves: Array, values: Array, across: Array) -> tuple[Array, Array, Array]:
    """At the middle one of five nodes, through two others that are not `across` a boundary."""

    def neighbour(near: int, far: int) -> tuple[Array, Array]:
        """The move and the slope to node `near`, or to `far` if that alone is across."""
        swapped = across[near] & ~across[4 - near]
        move, value = (jnp.where(swapped, array[far], array[near]) for array in (moves, values))
        return move, divide(value - values[2], move)

    (first_move, first), (second_move, second) = neighbour(1, 4), neighbour(3, 0)
    curvature = divide(second - first, second_move - first_move)
    return values[2], first - curvature * first_move, 2 * curvature


def is_exercised(option: Option, prices: Prices, values: Array) -> Array:
    """Whether these values of today are just what exercise pays, and exercise is allowed."""
    amounts = option.gain(prices)
    rounding = 64 * jnp.finfo(values.dtype).eps * (prices[0] + abs(amounts))
    return option.exercise.allowed_today & (amounts > 0) & (jnp.abs(values - amounts) <= rounding)
