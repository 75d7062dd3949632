"""An exchange's trading days, as a clock for variance."""

import datetime
import functools
from typing import NamedTuple

import numpy as np

from jaxtree.calibration.chains.chain import Day
from jaxtree.calibration.chains.venues import DAY, Venue, venue_of
from jaxtree.core.precision import untraced
from jaxtree.core.times_of_day import from_iso, on_the_clock_of
from jaxtree.markets.clock import Clock
from jaxtree.markets.curves import Curve

USUAL_WEIGHT = 0.1
"""What a closed day counts for beside a trading day, unless quotes tell. French and Roll (1986)
found a weekend's variance, Monday included, to be 1.1 times that of a weekday."""

_KNOTS, _DAYS = 256, 2 * 365
"""A clock follows the days for two years. Later ones count alike, which moves a volatility by less
than 0.1% of itself."""


class TradingDays(NamedTuple):
    """Each day, from today on, ends at the close. `ends` are in years, and today's may be past."""

    ends: np.ndarray
    is_open: np.ndarray

    @classmethod
    def of(cls, venue: Venue, today: datetime.date, time: datetime.time | None) -> "TradingDays":
        """With no `time`, it is today's close."""
        hours = 0.0 if time is None else _hours(venue.close) - _hours(time)
        return cls((np.arange(_DAYS + 1) + hours / 24) / 365, _open_days(venue, today))

    def speeds(self, closed_weight: np.ndarray | float) -> np.ndarray:
        """For each day, along a last axis. A year of them makes a year, on average."""
        weights = np.where(self.is_open, 1.0, np.asarray(closed_weight)[..., None])
        return weights / weights[..., 1:].mean(-1, keepdims=True)

    def accrued(self, times: np.ndarray, closed_weight: float) -> np.ndarray:
        """The clock's years up to these times."""
        ends = np.concatenate([self.ends[:1] - 1, self.ends, self.ends[-1:] + 1e3])
        totals = np.cumsum([0, *np.diff(ends) * [*self.speeds(closed_weight), 1]])
        return np.interp(times, ends, totals) - np.interp(0, ends, totals)

    def clock(self, closed_weight: float) -> Clock:
        ahead = self.ends > 1e-9
        ends, speeds = self.ends[ahead], self.speeds(closed_weight)[ahead]
        changes = np.flatnonzero(np.diff(speeds, append=np.nan) != 0)[: _KNOTS - 1]
        times = ends[changes[-1]] + np.arange(1.0, 1 + _KNOTS - len(changes))
        speed = Curve(np.append(ends[changes], times), np.append(speeds[changes], 1 + 0 * times))
        return Clock(speed, (1 + self.is_open[1:].argmax()) / 365)


@untraced()
def trading_clock(calendar: str, date: Day, closed_weight: float = USUAL_WEIGHT) -> Clock:
    """The `Clock` of an exchange. A year has the variance that it has without one.

    A day runs from one close to the next, and its variance accrues evenly.

    Args:
        calendar: an ISO code that `exchange_calendars` knows, such as "XNYS".
        date: today. Without a time of day, it is the close.
        closed_weight: the variance of a day without trading, over that of a trading day.
    """
    if not 0 <= closed_weight <= 1:
        raise ValueError(f"closed_weight is {closed_weight}: give a share from 0 to 1")
    venue = venue_of(calendar)
    today, time = on_the_clock_of(venue.zone, from_iso("date", date))
    return TradingDays.of(venue, today, time).clock(closed_weight)


@functools.lru_cache(64)
def _open_days(venue: Venue, today: datetime.date) -> np.ndarray:
    return np.array([venue.trades_on(today + n * DAY) for n in range(_DAYS + 1)])


def _hours(time: datetime.time) -> float:
    return time.hour + time.minute / 60 + time.second / 3600
