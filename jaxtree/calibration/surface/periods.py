"""The periods between a fit's expiries: their events, and the volatility to expect in each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtree.calibration.surface.slices import STILL
from jaxtree.calibration.surface.timing import Timing
from jaxtree.core.rules import on_host
from jaxtree.markets.local_vol import LocalVol

_NEARBY, _EVENT_DAYS = 14 / 365, 15
"""The years over which another period's weight falls, at least; and the days of variance that an
event is taken for if no period is calm."""


class Periods(NamedTuple):
    """`times` are their ends. `guess` is an earlier fit, in NumPy."""

    times: np.ndarray
    timing: Timing
    guess: LocalVol | None

    @classmethod
    def of(cls, times: np.ndarray, timing: Timing, guess: LocalVol | None) -> "Periods":
        return cls(times, timing, on_host(guess))

    def event_shares(self, index: int) -> np.ndarray:
        """The share of a period that is over, on the clock, at each of its events."""
        counts, ends = self.timing.counts(self.times), self.timing.accrued(np.append(0, self.times))
        own = self.timing.times[counts[:index].sum() :][: counts[index]]
        return np.minimum((self.timing.accrued(own) - ends[index]) / np.diff(ends)[index], 1)

    def logs(self, index: int, levels: np.ndarray) -> np.ndarray | None:
        """Of the guess's volatility in a period. With events, that of the calm periods nearby."""
        if (guess := self.guess) is None:
            return None
        times, end = np.asarray(guess.times), self.times[index]
        row = min(np.searchsorted(times, end - 1e-12).item(), len(times) - 1)
        shares = self._calm_shares(guess, row) if len(self.event_shares(index)) else None
        rows = zip(guess.levels, guess.vols, strict=True)
        logs = np.array([np.interp(levels, knots, np.log(vols)) for knots, vols in rows])
        if shares is None:
            return logs[row]
        speeds = self.timing.lengths(times) / np.diff(times, prepend=0)
        scaled = logs + np.log(speeds[row] / speeds)[:, None] / 2
        return np.average(scaled, 0, shares) + np.log(shares.sum()) / 2

    def _calm_shares(self, guess: LocalVol, row: int) -> np.ndarray:
        """What each of the guess's variances counts for."""
        times = np.asarray(guess.times)
        lengths, counts = self.timing.lengths(times), self.timing.counts(times)
        if counts.all():
            calm = lengths / (lengths + counts * _EVENT_DAYS / 365 * (guess.events is None))
            return calm * (np.arange(len(times)) == row)
        middles = np.cumsum(lengths) - lengths / 2
        gaps = abs(middles - middles[row]) - (lengths + lengths[row]) / 2
        reach = max(lengths[row], _NEARBY)
        is_calm = (counts == 0) & ~np.isin(times, self.timing.suspects)
        weights = (
            (is_calm if is_calm.any() else counts == 0)
            * np.minimum(lengths, reach)
            / (1 + (2 * gaps / reach) ** 2) ** 2
        )
        return weights / weights.sum()


def speeds_of(market: LocalVol) -> np.ndarray:
    """The mean speed of a market's clock in each period. It is in NumPy."""
    return np.diff(_accrued(market, market.times), prepend=0) / np.diff(market.times, prepend=0)


def jumps_of(market: LocalVol) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each period's arguments for `with_jumps`, padded to one length by jumps that move nothing."""
    events = market.events
    assert events is not None
    ends = _accrued(market, np.append(0, market.times))
    periods = np.searchsorted(np.asarray(market.times) + 1e-12, events.times)
    shares = (_accrued(market, events.times) - ends[periods]) / np.diff(ends)[periods]
    table = np.column_stack(
        [np.minimum(shares, 1), events.moves, events.separation, events.up_prob]
    )
    for index in range(len(market.times)):
        own = table[periods == index]
        idle = np.tile([1, *STILL], (np.bincount(periods).max() - len(own), 1))
        rows = np.vstack([own, idle])
        yield rows[:, 0], rows[:, 1:]


def _accrued(market: LocalVol, times: object) -> np.ndarray:
    times = np.asarray(times)
    return times if market.clock is None else np.asarray(market.clock.at(times))  # type: ignore[arg-type]
