"""The profit and loss of a unit of each position, in each scenario.

1. Where a table is quicker than pricing each scenario, values are read from it. They are anchored
   to the price with no move, so that small moves are as accurate as large ones.
2. Whatever it leaves in doubt is repriced, such as a spot near a barrier.
3. The worst scenarios are repriced too, with the one most in doubt. While they miss, so are the
   positions that miss most.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.core.slices import Progress
from jaxtree.portfolio.positions.groups import OptionGroup, Outrights
from jaxtree.portfolio.positions.interpolation import ValueTable, read, tabulated
from jaxtree.portfolio.positions.shocks import Shocks

_TOLERANCE, _OWN_TOLERANCE = 1e-3, 1e-2
"""Shares of the largest profit or loss: of the portfolio, and of each position."""

_NOISE = 2e-5
"""Of the spot. No option is repriced for less on its own account."""

_ANCHOR = 1e-4
"""Of the spot. A table that is in more doubt where nothing moves is not anchored there."""

_SHARE_OF_ONE = 0.06
"""Of the portfolio's tolerance, which one position may use up. It was found by a sweep."""

_WORST = 2
"""The largest losses that are repriced, besides the largest profit."""

_OPTIONS_AT_ONCE, _CELLS_AT_ONCE, _PRICES_AT_ONCE = 2048, 2**22, 2**17


class Revalued(NamedTuple):
    """`miss` is that of the worst scenarios before they were repriced, over the largest result."""

    pnl: Float[np.ndarray, "positions scenarios"]
    miss: float


class _Piece(NamedTuple):
    """Some options in the scenarios of one horizon."""

    group: OptionGroup
    scenarios: np.ndarray
    table: ValueTable


def revalued(
    options: list[OptionGroup],
    outrights: list[Outrights],
    shocks: Shocks,
    sizes: Float[np.ndarray, "totals positions"],
    progress: Progress | None = None,
) -> Revalued:
    """`sizes` has the units of each position in each total that must be accurate."""
    work = _Revaluation(shocks, sizes)
    for own in outrights:
        for scenarios in _chunks(np.arange(len(shocks)), _CELLS_AT_ONCE // (16 * len(own.rows))):
            work.pnl[own.rows[:, None], scenarios] = own.pnl(shocks.part(scenarios))
    cells, done = len(shocks) * sum(map(len, options)), 0
    for years in np.unique(shocks.years):
        scenarios = np.flatnonzero(shocks.years == years)
        most = min(_OPTIONS_AT_ONCE, _CELLS_AT_ONCE // len(scenarios))
        for group in options:
            for chosen in _chunks(np.arange(len(group)), most):
                work.add(group.part(chosen), scenarios)
                done += len(chosen) * len(scenarios)
                if progress is not None:
                    progress(0.8 * done / cells)
    work.reprice_doubts()
    miss = work.check()
    if progress is not None:
        progress(1.0)
    return Revalued(work.pnl, miss)


def _chunks(items: np.ndarray, most: int) -> list[np.ndarray]:
    return np.array_split(items, -(-len(items) // max(most, 1))) if len(items) else []


class _Revaluation:
    def __init__(self, shocks: Shocks, sizes: np.ndarray) -> None:
        self.shocks, self.sizes = shocks, sizes
        self.pnl, self.pieces = np.zeros((sizes.shape[1], len(shocks))), []
        self.doubts = np.zeros((len(sizes), len(shocks)))

    def reprice(self, group: OptionGroup, options: np.ndarray, scenarios: np.ndarray) -> None:
        """The two indices broadcast."""
        options, scenarios = (own.ravel() for own in np.broadcast_arrays(options, scenarios))
        for cells in _chunks(np.arange(len(options)), _PRICES_AT_ONCE):
            own, when = options[cells], scenarios[cells]
            self.pnl[group.rows[own], when] = group.pnl_at(own, when, self.shocks)

    def add(self, group: OptionGroup, scenarios: np.ndarray) -> None:
        shocks = self.shocks.part(scenarios)
        is_still = ~(shocks.spot.any(1) | shocks.vol.any(1))
        if (table := tabulated(group, shocks)) is None:
            wanted = scenarios if shocks.years.any() else scenarios[~is_still]
            self.reprice(group, np.arange(len(group))[:, None], wanted)
            return
        columns, zero = group.assets[:, 0], np.zeros((1, shocks.spot.shape[1]))
        exact = group.price
        if shocks.years.any():
            exact = group.repriced(zero[:, :1], zero[:, :1], shocks.years[:1])
        values, doubts = read(table, columns, Shocks(zero, zero, zero[0, :1]).then(shocks))
        is_sound = doubts[:, 0] < _ANCHOR * np.asarray(group.market.spots)[:, 0]
        offset = np.where(is_sound, exact - values[:, 0], 0) - group.price
        values = values[:, 1:] + offset[:, None]
        values[:, is_still] = (exact - group.price)[:, None]
        self.pnl[group.rows[:, None], scenarios] = values
        options, cells = np.nonzero(np.isinf(doubts[:, 1:]))
        self.reprice(group, options, scenarios[cells])
        doubts[options, cells + 1] = 0
        self.doubts[:, scenarios] += abs(self.sizes[:, group.rows]) @ doubts[:, 1:]
        self.pieces.append(_Piece(group, scenarios, table))

    def reprice_doubts(self) -> None:
        if not self.pieces:
            return
        largest = abs(self.sizes @ self.pnl).max(1, keepdims=True)
        with np.errstate(all="ignore"):
            shares = np.where(self.sizes != 0, _SHARE_OF_ONE * largest / abs(self.sizes), np.inf)
        own_largest = np.maximum(self.pnl.max(1), -self.pnl.min(1))
        for group, scenarios, table in self.pieces:
            noise = _NOISE * np.asarray(group.market.spots)[:, 0]
            allowed = np.maximum(_OWN_TOLERANCE * own_largest[group.rows], noise)
            allowed = np.minimum(allowed, _TOLERANCE * shares.min(0)[group.rows])
            if len(few := np.flatnonzero(~(table.doubts.sum(1).max(1) <= allowed))):
                shocks = self.shocks.part(scenarios)
                _, doubts = read(table.part(few), group.assets[few, 0], shocks)
                options, cells = np.nonzero(~(doubts <= allowed[few, None]) & ~np.isinf(doubts))
                self.reprice(group, few[options], scenarios[cells])
                settled = abs(self.sizes[:, group.rows[few[options]]]) * doubts[options, cells]
                np.subtract.at(self.doubts.T, scenarios[cells], settled.T)

    def check(self) -> float:
        """The largest miss of a total, over its largest result."""
        inexact, worst_miss = np.ones(len(self.pnl), bool), 0.0
        for sizes, doubts in zip(self.sizes, self.doubts, strict=True) if self.pieces else ():
            checked: set[int] = set()
            while True:
                totals = sizes @ self.pnl
                order, largest = np.argsort(totals), abs(totals).max()
                wanted = {*order[:_WORST].tolist(), int(order[-1]), int(doubts.argmax())}
                if not (len(worst := np.array(sorted(wanted - checked), int)) and largest):
                    break
                checked |= set(worst.tolist())
                before = self.pnl[:, worst]
                self._reprice_rows(inexact & (sizes != 0), worst)
                errors = sizes[:, None] * (before - self.pnl[:, worst])
                miss = abs(errors.sum(0)).max() / largest
                if miss <= _TOLERANCE / 2:
                    worst_miss = max(worst_miss, miss)
                    break
                culprits = _most_of(abs(errors).max(1), _TOLERANCE / 4 * largest)
                self._reprice_rows(culprits, np.arange(len(self.shocks)))
                inexact &= ~culprits
                doubts[worst] = 0
                worst_miss = max(worst_miss, abs(errors[inexact].sum(0)).max() / largest)
        return float(worst_miss)

    def _reprice_rows(self, rows: np.ndarray, scenarios: np.ndarray) -> None:
        for group, own, _ in self.pieces:
            options = np.flatnonzero(rows[group.rows])
            self.reprice(group, options[:, None], np.intersect1d(scenarios, own))


def _most_of(errors: np.ndarray, allowed: float) -> np.ndarray:
    """The fewest errors without which the rest add up to no more than is allowed."""
    order, chosen = np.argsort(errors), np.zeros(len(errors), bool)
    chosen[order] = np.cumsum(errors[order]) > allowed
    return chosen


def traced_pnl(
    options: list[OptionGroup], outrights: list[Outrights], shocks: Shocks, positions: int
) -> Float[Array, "positions scenarios"]:
    """Where the scenarios are traced, each is priced."""
    pnl = jnp.zeros((positions, len(shocks)), shocks.spot.dtype)
    for own in outrights:
        pnl = pnl.at[own.rows].set(own.pnl(shocks))
    for group in options:
        each, scenarios = np.indices((len(group), len(shocks))).reshape(2, -1)
        pnl = pnl.at[group.rows].set(group.pnl_at(each, scenarios, shocks).reshape(len(group), -1))
    return pnl
