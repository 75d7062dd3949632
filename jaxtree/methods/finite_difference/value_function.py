"""The value of a contract at any spots and times, from the nodes of one rollback.

The mesh reaches as far beyond the furthest spot as it otherwise does beyond today's. Its values are
kept at each time, and a polynomial through the nodes around a spot gives the value and its slope.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.core.numerics import larger
from jaxtree.core.solvers.interpolation import POINTS, polynomial_at
from jaxtree.core.values import updated
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.extrapolation import second_order_limit
from jaxtree.methods.finite_difference.assets import OnAssets
from jaxtree.methods.finite_difference.conditions import Observation, Values
from jaxtree.methods.finite_difference.dates import Date
from jaxtree.methods.finite_difference.grid import Grid
from jaxtree.methods.finite_difference.heston_grid import HestonGrid
from jaxtree.methods.finite_difference.method import with_conditions
from jaxtree.methods.stencil import is_exercised

_WIDEST = 4.0
"""The furthest log of a spot for which the mesh is widened. Beyond its ends, values are linear."""


def values_and_deltas(
    grid: Grid | HestonGrid,
    option: Option,
    market: OneAsset,
    spots: Float[Array, " spots #options"],
    times: Float[Array, " times #options"],
    reversible: bool,
) -> tuple[Float[Array, "times spots options"], Float[Array, "times spots options"]]:
    """The times must not rise, nor lie beyond the maturity."""
    problem = _spanning(grid, option, market, spots, times)
    options = problem.levels[0].shape[1]
    spots, times = (jnp.broadcast_to(own, (len(own), options)) for own in (spots, times))
    grids = [problem.coarsened(halvings) for halvings in (0, 1)]

    def at_time(time: Array, kept: list[Values]) -> tuple[Array, Array]:
        date = Date(time, option.maturity + 0 * time, time >= 0)
        (before,), (after,) = (problem.maps(time, paid, date) for paid in (date.before, date.after))
        (fixed,) = problem.maps(jax.lax.stop_gradient(time), date.before, date)

        def at_spots(spots: Array) -> Array:
            # Today's nodes stay put in a derivative, but for one in the time itself.
            levels = before.level(spots) + jnp.where(time > 0, 0.0, spots - fixed.level(spots))
            both = (_between(*own, date, levels) for own in zip(grids, kept, strict=True))
            seen = Observation(date, [market], [spots], [after.prices(before.level(spots))], ())
            return with_conditions(option, seen, jax.tree.map(second_order_limit, *both))

        return jax.jvp(at_spots, (spots,), (jnp.ones_like(spots),))

    return jax.vmap(at_time)(times, [own.on_nodes(reversible, times) for own in grids])


def _spanning(
    grid: Grid | HestonGrid, option: Option, market: OneAsset, spots: Array, times: Array
) -> OnAssets:
    """On a mesh that is densest at the strike, or else at the spot, or as near as the spots get."""
    contract, leg, spots, times = jax.lax.stop_gradient((option, market, spots, times))
    maps = leg.price_map(times + 0 * leg.spot, times, contract.maturity)
    floor = leg.price_map(0 * contract.maturity, 0.0, contract.maturity).floor
    lowest, highest = maps.level(spots.min(0)).min(0), maps.level(spots.max(0)).max(0)
    threshold = contract.plain_threshold
    centre = jnp.clip(leg.spot if threshold is None else threshold.strike, lowest, highest)
    centre = larger(floor + (leg.spot - floor) * jnp.exp(-_WIDEST), centre)
    ratios = larger(1e-30, jnp.stack([lowest, highest]) - floor) / (centre - floor)
    span = jnp.minimum(abs(jnp.log(ratios)).max(0), _WIDEST)
    return grid.spanning(option, updated(market, spot=centre), span)


def _between(problem: OnAssets, values: Values, date: Date, levels: Array) -> Values:
    """Each layer at the levels, from nodes on the side of any barrier on which it goes on."""
    option, (nodes,), values = problem.option, problem.levels, problem.along_prices(values)
    (after,) = problem.maps(date.time, date.after, date)
    rising, prices = jnp.sign(nodes[-1] - nodes[0]), after.prices(nodes)
    passed = jax.vmap(jnp.searchsorted, 1, 1)(rising * nodes, rising * levels)
    inside = jnp.clip(levels, nodes.min(0), nodes.max(0))

    def interpolated(layer: Array, ends: tuple[str, ...]) -> Array:
        is_over = jnp.zeros(nodes.shape, bool)
        for trigger in option.continuous_triggers:
            if trigger.effect in ends:
                is_over |= trigger.is_hit([prices]) & trigger.open_at(date.time)
        low, high = is_over.argmin(0), len(nodes) - POINTS - is_over[::-1].argmin(0)
        first = jnp.clip(passed - POINTS // 2, low, high)
        within = jax.vmap(polynomial_at, (0, None, None, 0))(inside, nodes, layer, first)
        below, above = ((layer[i + 1] - layer[i]) / (nodes[i + 1] - nodes[i]) for i in (0, -2))
        return within + jnp.where(passed == 0, below, above) * (levels - inside)

    live, *waiting = values.layers
    found = Values(
        [interpolated(live, ("out", "touch")), *(interpolated(w, ("out", "in")) for w in waiting)],
        None if values.owed is None else interpolated(values.owed, ("out",)),
    )
    if not option.exercise.continuous or option.is_one_touch:
        return found
    # A polynomial would carry the bend at the exercise boundary past it.
    taken = is_exercised(option, [prices], live, date.time)
    below, above = (jnp.take_along_axis(taken, passed - i, 0, mode="clip") for i in (1, 0))
    is_taken = below & above & (passed > 0)
    return found.with_live(
        jnp.where(is_taken, option.gain([after.prices(levels)]), found.layers[0])
    )
