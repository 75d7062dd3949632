"""An option's values on a table of spots and volatilities, from which each scenario's is read.

The spots are evenly spaced in asinh((log move - centre) / width), and so densest at the strike. The
volatilities are Chebyshev's points. Values are cubic in the first and a polynomial in the second.
The fourth differences and the last Chebyshev coefficient show where that is in doubt.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.core.compilation.programs import program
from jaxtree.core.numerics import total
from jaxtree.core.solvers.interpolation import cubic_at
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.finite_difference.grid import Grid
from jaxtree.methods.method import Method
from jaxtree.portfolio.positions.groups import OptionGroup
from jaxtree.portfolio.positions.shocks import Shocks
from jaxtree.pricing.defaults import default_method
from jaxtree.pricing.value_function import value_function

_SOLVED_SPOTS, _PRICED_SPOTS = 49, 33
"""A table has so many if one solve gives them all, and so many if each takes a price."""

_SOLVES_IN_PRICES = {"grid": 2, "implied-tree": 2, "exercise-boundary": 16}
"""For the methods that a solve can stand in for: the prices of theirs that cost as much."""

_LOWEST_MOVE, _LEAST_WIDTH = -0.9, 2e-3
_DOUBT_BY_SPOT, _DOUBT_BY_VOL = 0.1, 2.0
"""A kink errs by about these multiples of a fourth difference, and of the last coefficient."""

_BLOCK = 128, 256
"""The options and scenarios that one call reads, so that it compiles once."""


class ValueTable(NamedTuple):
    """The spots are at the log moves `centre + width * sinh(first + step * index)`."""

    centre: Float[np.ndarray, " options"]
    width: Float[np.ndarray, " options"]
    first: Float[np.ndarray, " options"]
    step: Float[np.ndarray, " options"]
    shifts: Float[np.ndarray, "options vols"]
    values: Float[np.ndarray, "options vols spots"]
    doubts: Float[np.ndarray, "options 2 spots"]

    def part(self, chosen: np.ndarray) -> "ValueTable":
        return ValueTable(*(array[chosen] for array in self))


def tabulated(group: OptionGroup, shocks: Shocks) -> ValueTable | None:
    """For scenarios of one horizon. None if pricing each is as quick."""
    method = group.method or default_method(group.option, group.market)
    if not isinstance(group.market, OneAsset) or method.name in ("closed-form", "fourier"):
        return None
    shifts, are_exact = _vol_nodes(shocks.vol, group.assets[:, 0])
    is_solved = group.method is None and not group.smile_follows
    cost = _SOLVES_IN_PRICES.get(method.name) if is_solved else None
    if len(shocks) <= shifts.shape[1] * (cost or _PRICED_SPOTS) + 4:
        return None
    years, count = shocks.years[:1], _PRICED_SPOTS if cost is None else _SOLVED_SPOTS
    centre, width, first, step = axis = _spot_axis(group, shocks, shifts.min(1), count)
    places = first[:, None] + step[:, None] * np.arange(count)
    growths = np.exp(centre[:, None] + width[:, None] * np.sinh(places))
    values = (_priced if cost is None else _solved)(group, growths, shifts, years)
    return ValueTable(*axis, shifts, values, _doubts(values, are_exact))


def _vol_nodes(shifts: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, bool]:
    """For each option, and whether they are the scenarios' own few. Their range includes 0."""
    low, high = np.minimum(shifts.min(0), 0)[columns], np.maximum(shifts.max(0), 0)[columns]
    count = 3 + 2 * int(np.searchsorted([0.04, 0.3, 0.6], (high - low).max()))
    if len(np.unique(shifts[:64])) <= count and len(own := np.union1d(shifts, 0)) <= count:
        return np.broadcast_to(own, (len(columns), len(own))), True
    shares = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    return low[:, None] + np.maximum(high - low, 1e-3)[:, None] * shares, False


def _spot_axis(
    group: OptionGroup, shocks: Shocks, lowest_shift: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """It stops well above the value of the dividends, where a market ends."""
    columns, still = group.assets[:, 0], np.zeros((1, 1))
    option, market = group.shocked(still, lowest_shift[:, None], shocks.years[:1])
    assert isinstance(market, OneAsset)
    owed = 1 - market.net_spot(np.full(1, 200.0)) / market.spot  # type: ignore[arg-type]
    lowest = np.maximum(shocks.spot.min(0)[columns], np.maximum(_LOWEST_MOVE, 2 * owed - 1))
    low = np.log1p(np.minimum(lowest, -_LEAST_WIDTH))
    high = np.log1p(np.maximum(shocks.spot.max(0)[columns], _LEAST_WIDTH))
    threshold = option.plain_threshold
    width = np.maximum(np.sqrt(np.asarray(market.variance(option.maturity))), _LEAST_WIDTH)
    if threshold is None or option.barriers:  # there is no one place where values bend
        centre, width = 0 * low, np.maximum(width, (high - low) / 4)
    else:
        centre = np.clip(np.log(np.maximum(threshold.strike, 1e-30) / market.spot), low, high)
    first, last = (np.arcsinh((end - centre) / width) for end in (low, high))
    return centre, width + 0 * low, first, (last - first) / (count - 1)


def _solved(
    group: OptionGroup, growths: np.ndarray, shifts: np.ndarray, years: np.ndarray
) -> np.ndarray:
    each = np.arange(len(group)).repeat(shifts.shape[1])
    option, market = group.part(each).shocked(np.zeros((1, 1)), shifts.reshape(-1, 1), years)
    spots = np.asarray(market.spots) * growths[each]
    values = value_function(option, market, spots, method=_grid_for(group)).value
    return np.asarray(values).reshape(*shifts.shape, -1)


def _grid_for(group: OptionGroup) -> Method:
    """For calls and puts a little coarser than for a price, whose error a difference cancels."""
    if group.option.plain_threshold is None or group.option.jumps or group.market.has_smile:
        return Grid.suited_to(group.option, group.market)  # type: ignore[arg-type]
    return Grid(128, 32)


def _priced(
    group: OptionGroup, growths: np.ndarray, shifts: np.ndarray, years: np.ndarray
) -> np.ndarray:
    each, shifts, moves = np.broadcast_arrays(
        np.arange(len(group))[:, None, None], shifts[..., None], growths[:, None] - 1
    )
    own = group.part(each.ravel())
    return own.repriced(moves.reshape(-1, 1), shifts.reshape(-1, 1), years).reshape(each.shape)


def _doubts(values: np.ndarray, vols_are_exact: bool) -> np.ndarray:
    """A kink's coefficient passes through 0 from spot to spot, so each takes its neighbours'."""
    by_spot = np.pad(abs(np.diff(values, 4)).max(1), ((0, 0), (2, 2)), "edge")
    signs = (-1.0) ** np.arange(values.shape[1])
    signs[[0, -1]] /= 2
    by_vol = 0 * by_spot if vols_are_exact else abs(signs @ values) / (len(signs) - 1)
    both = _DOUBT_BY_SPOT * _highest_near(by_spot, 1), _DOUBT_BY_VOL * _highest_near(by_vol, 3)
    return np.stack(both, 1)


def _highest_near(values: np.ndarray, reach: int) -> np.ndarray:
    padded, count = np.pad(values, ((0, 0), (reach, reach)), "edge"), values.shape[1]
    return functools.reduce(np.maximum, (padded[:, i : i + count] for i in range(2 * reach + 1)))


def read(table: ValueTable, columns: np.ndarray, shocks: Shocks) -> tuple[np.ndarray, np.ndarray]:
    """The values and their doubts, of shape (options, scenarios). Off the table it is infinite."""
    results = np.empty((2, len(columns), len(shocks)))
    with np.errstate(divide="ignore"):
        logs = np.log1p(shocks.spot)
    for rows, kept in _blocks(len(columns), _BLOCK[0]):
        own = table.part(rows)
        for scenarios, wanted in _blocks(len(shocks), _BLOCK[1]):
            where = scenarios, columns[rows, None]
            found = np.asarray(_read_block(own, logs[where], shocks.vol[where]))
            results[:, kept, wanted] = found[
                :, : kept.stop - kept.start, : wanted.stop - wanted.start
            ]
    return results[0], results[1]


def _blocks(count: int, size: int) -> list[tuple[np.ndarray, slice]]:
    """The indices of each, padded with the last, and the slice of those that count."""
    return [
        (
            np.minimum(np.arange(start, start + size), count - 1),
            slice(start, min(start + size, count)),
        )
        for start in range(0, count, size)
    ]


@program
def _read_block(table: Any, logs: Any, shifts: Any) -> Array:
    centre, width, first, step = (own[:, None] for own in table[:4])
    places = (jnp.arcsinh((logs - centre) / width) - first) / step
    nodes = list(table.shifts.T[:, :, None])

    def weight(own: int) -> Array | float:
        others = nodes[:own] + nodes[own + 1 :]
        return math.prod((shifts - other) / (nodes[own] - other) for other in others)

    values = total(weight(i) * cubic_at(table.values[:, i], places, 1) for i in range(len(nodes)))
    nearest = jnp.clip(jnp.round(places), 0, table.values.shape[2] - 1).astype(jnp.int32)
    by_spot, by_vol = (
        jnp.take_along_axis(table.doubts[:, i], nearest, 1, mode="promise_in_bounds")
        for i in (0, 1)
    )
    # The polynomial that is 0 at each volatility, and about 1 halfway between two.
    quarter = (nodes[-1] - nodes[0]) / 4 + 1e-9
    between = abs(math.prod((shifts - node) / quarter for node in nodes)) / 2
    doubts = by_spot + jnp.minimum(between, 1) * by_vol
    return jnp.stack([values, jnp.where(places > -1e-6, doubts, jnp.inf)])
