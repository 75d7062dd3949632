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

_OVERNIGHT = 0.4
"""The share of a trading day's variance that comes before its open."""

_MINUTE = 1 / (365 * 24 * 60)

_KNOTS, _DAYS, _TIMED_DAYS = 256, 2 * 365, 45
"""A clock follows the hours for the last, and the days for two years. Later ones count alike, which
moves a volatility by about 0.1% of itself."""


class TradingDays(NamedTuple):
    """Spans of time from yesterday's close on: days, or their nights and sessions.

    Attributes:
        ends: in years from now, so that the first may be past.
        paces: each span's variance in a unit of time, over that of its whole day.
    """

    ends: np.ndarray
    is_open: np.ndarray
    paces: np.ndarray
    open_share: float
    next_day: float

    @classmethod
    def of(cls, venue: Venue, today: datetime.date, time: datetime.time | None) -> "TradingDays":
        """With no `time`, it is today's close, and days are not split."""
        is_open, days = _open_days(venue, today), np.arange(_DAYS + 1)
        session = (_hours(venue.close) - _hours(venue.open)) / 24
        closes = days + (0.0 if time is None else _hours(venue.close) - _hours(time)) / 24
        split = is_open & (days < _TIMED_DAYS) & (time is not None and 0 < session < 0.5)
        opens = closes[split] - session
        for ahead in np.flatnonzero(split).tolist():  # a half day has the pace of a whole one
            closes[ahead] -= (
                _hours(venue.close) - _hours(venue.close_on(today + ahead * DAY))
            ) / 24
        ends, day = np.append(opens, closes), np.append(days[split], days)
        paces = np.ones(len(day))
        if split.any():
            paces[: split.sum()] = _OVERNIGHT / (1 - session)
            paces[split.sum() :][split] = (1 - _OVERNIGHT) / session
        order, following = np.argsort(ends), (1 + is_open[1:].argmax()) / 365
        return cls(
            ends[order] / 365, is_open[day[order]], paces[order], is_open[1:].mean(), following
        )

    def speeds(self, closed_weight: float) -> np.ndarray:
        """For each span. A year of them makes a year, on average."""
        mean = self.open_share + (1 - self.open_share) * closed_weight
        return np.where(self.is_open, self.paces, closed_weight) / mean

    def accrued(self, times: np.ndarray, closed_weight: float) -> np.ndarray:
        """The clock's years up to these times."""
        ends, speeds = self._curve(closed_weight)
        return np.interp(times, [0, *ends], [0, *np.cumsum(np.diff(ends, prepend=0) * speeds)])

    def clock(self, closed_weight: float) -> Clock:
        return Clock(Curve(*self._curve(closed_weight)), self.next_day)

    def clock_within(self, times: np.ndarray, closed_weight: float) -> Clock:
        """One that agrees with the calendar at these times, and shares out the time between."""
        ends, speeds = self._curve(closed_weight)
        knots = np.union1d(ends[abs(ends[:, None] - times).min(1) > _MINUTE], times)
        middles = (np.append(0, knots[:-1]) + knots) / 2
        periods = np.minimum(np.searchsorted(times, middles), len(times) - 1)
        own, lengths = speeds[np.searchsorted(ends, middles)], np.diff(knots, prepend=0)
        accrued = np.bincount(periods, own * lengths * (middles < times[-1]))
        return Clock(
            Curve(knots, own * (np.diff(times, prepend=0) / accrued)[periods]), self.next_day
        )

    def _curve(self, closed_weight: float) -> tuple[np.ndarray, np.ndarray]:
        """Always of one length, so that all clocks compile alike."""
        ahead = self.ends > 1e-9
        ends, speeds = self.ends[ahead], self.speeds(closed_weight)[ahead]
        changes = np.flatnonzero(np.diff(speeds, append=np.nan) != 0)[: _KNOTS - 1]
        later = np.linspace(200, 100, _KNOTS - len(changes))[::-1]
        return np.append(ends[changes], later), np.append(speeds[changes], 1 + 0 * later)


@untraced()
def trading_clock(calendar: str, date: Day, closed_weight: float = USUAL_WEIGHT) -> Clock:
    """The `Clock` of an exchange. A year has the variance that it has without one.

    A day runs from one close to the next, and its variance accrues evenly. If `date` has a time of
    day, 40% of that comes overnight, in the first 45 days.

    Args:
        calendar: an ISO code that `exchange_calendars` knows, such as "XNYS".
        date: today. Without a time of day, it is the close.
        closed_weight: the variance of a day without trading, over that of a trading day.

    Examples:
        >>> friday = jt.BlackScholes(100, 0.2, clock=jt.trading_clock("XNYS", "2025-03-07"))
        >>> print(jt.price(jt.Option(jt.Call(100), [2 / 365, 3 / 365]), friday).round(2))
        [0.22 0.54]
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
