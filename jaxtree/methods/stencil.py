"""Delta and gamma from the values at a few prices around the spot."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtree.contracts.option import Option
from jaxtree.contracts.underlyings import Prices
from jaxtree.core.numerics import divide, root

AROUND_SPOT = (-2, -1, 0, 1, 2)
"""The nodes that `parabola` takes."""

_DEGREE, _RUNS, _MISFIT = 4, 10, 0.3
"""For `fitted_weights`. The last is in roundings of a value, and was found by a sweep."""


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


@jax.custom_jvp
def at_middle(
    move: Array, moves: Array, lines: Array, through_spots: Array, across: Array
) -> Array:
    """The `move` is 0, but carries the derivatives. A price alone needs no parabola."""
    return lines[len(lines) // 2]


@at_middle.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return jax.jvp(_on_parabola, primals, tangents)


def _on_parabola(
    move: Array, moves: Array, lines: Array, through_spots: Array, across: Array
) -> Array:
    if lines.dtype == jnp.float64:
        value, slope, curvature = parabola_through(moves, lines, across)
    else:
        value, weights = lines[len(lines) // 2], fitted_weights(moves, through_spots, across)
        slope, curvature = (weights * (lines - value)).sum(1)
    return value + move * (slope + move * curvature / 2)


def fitted_weights(
    moves: Float[Array, "nodes options"],
    values: Float[Array, "nodes options"],
    across: Bool[Array, "nodes options"],
) -> Float[Array, "2 nodes options"]:
    """What each value counts for in the slope and the curvature at the middle node, in float32.

    There neighbours differ by little but rounding. So a polynomial is fitted by least squares, to
    the widest run of nodes that it meets within rounding, and that is not `across` a boundary.
    """
    moves, values = jax.lax.stop_gradient((moves, values))
    middle = len(moves) // 2
    places = jnp.arange(-middle, middle + 1)[:, None]
    below = jnp.where(across & (places < 0), places, -middle - 1).max(0)
    above = jnp.where(across & (places > 0), places, middle + 1).min(0)
    reaches = np.unique(np.geomspace(2, middle, _RUNS).round())[:, None, None]
    runs = (abs(places) <= reaches) & (places > below) & (places < above)

    weights, misses = _least_squares(moves, values - values[middle], runs)
    # Rounding errors add up from node to node, as a random walk does.
    roundings = runs.sum(1) * jnp.where(runs, values**2, 0.0).sum(1)
    fits = (misses**2).sum(1) <= (_MISFIT * jnp.finfo(values.dtype).eps) ** 2 * roundings
    widest = jnp.where(fits, reaches[:, 0], 2).max(0)
    return jnp.where(reaches == widest, weights, 0.0).sum(1)


def _least_squares(
    moves: Array, values: Array, runs: Bool[Array, "runs nodes options"]
) -> tuple[Float[Array, "2 runs nodes options"], Float[Array, "runs nodes options"]]:
    """Each run's weights and misses, by the orthogonal polynomials of Forsythe (1957).

    A polynomial is held as its values at the nodes, and its first three `terms` around a move of 0.
    """

    def total(addends: Array) -> Array:
        return addends.sum(1, keepdims=True)

    own = runs.astype(moves.dtype)
    count, unit = total(own), root(total(own * moves**2))
    x, misses = divide(moves, unit), own * values

    def add_degree(state: tuple[Array, ...], degree: Array) -> tuple[tuple[Array, ...], None]:
        own, terms, last, last_terms, weights, misses = state
        scale = jnp.where(degree < count, divide(1.0, root(total(own**2))), 0.0)
        own, terms = scale * own, scale * terms
        a, b = total(x * own**2), total(x * own * last)
        times_x = jnp.concatenate([0 * terms[:1], terms[:-1]])
        following = (x - a) * own - b * last, times_x - a * terms - b * last_terms
        fit = weights + terms[1:] * own, misses - total(misses * own) * own
        return (*following, own, terms, *fit), None

    terms = jnp.zeros((3, *unit.shape), unit.dtype).at[0].set(1)
    start = own, terms, 0 * own, 0 * terms, 0 * terms[1:] * own, misses
    *_, weights, misses = jax.lax.scan(add_degree, start, jnp.arange(_DEGREE + 1))[0]
    return weights * jnp.stack([divide(1.0, unit), divide(2.0, unit**2)]), misses


def is_exercised(option: Option, prices: Prices, values: Array, time: Array | None = None) -> Array:
    """Whether values of today, or an American's at `time`, are just what exercise then pays."""
    is_open = option.exercise.allowed_today if time is None else option.exercise.open_at(time)
    amounts = option.gain(prices)
    # Time value grows with the square of the distance, so float32 has no roundings to spare.
    roundings = 64 if values.dtype == jnp.float64 else 4
    rounding = roundings * jnp.finfo(values.dtype).eps * (prices[0] + abs(amounts))
    return is_open & (amounts > 0) & (jnp.abs(values - amounts) <= rounding)
