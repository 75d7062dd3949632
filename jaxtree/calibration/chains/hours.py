"""Whether a market was open when a file was saved, and if not when it had closed."""

import datetime
import zoneinfo
from calendar import FRIDAY
from typing import NamedTuple

from jaxtree.calibration.chains.venues import DAY, US, Venue
from jaxtree.core.times_of_day import When, on_the_clock_of

_CLOSING_MINUTE = datetime.timedelta(minutes=1)
"""The last quotes of a day are stamped some seconds after the close."""

_CURB = datetime.timedelta(hours=1)
"""Cboe's main index options trade for so long after the close."""

_NIGHTS = (
    (datetime.date(2021, 11, 22), datetime.timedelta(hours=-3, minutes=-45)),
    (datetime.date(2015, 3, 2), datetime.timedelta(hours=3)),
)
"""Since each day, the time from a trading day's midnight at which Cboe's global hours begin."""


class Hours(NamedTuple):
    """When a chain's options trade. `venue` is None where nothing tells.

    `traded` is the day of the latest trade, on which the market is known to have been open.
    """

    venue: Venue | None
    overnight: bool
    traded: datetime.date | None

    def quoted_at(self, saved: When) -> When:
        """A file that was saved while the market was shut holds the quotes of the last close."""
        venue = self.venue or (US if _is_new_yorks(saved) else None)
        if venue is None:
            return _not_at_the_weekend(saved)
        day, time = on_the_clock_of(venue.zone, saved)
        if venue.calendar is None:
            return saved
        if time is None:
            return day if day == self.traded else venue.last_trading_day(day)
        now = datetime.datetime.combine(day, time)
        if self._is_open(venue, now):
            return saved
        last = venue.last_trading_day(day if time >= venue.open else day - DAY)
        return datetime.datetime.combine(last, venue.close_on(last))

    def _is_open(self, venue: Venue, now: datetime.datetime) -> bool:
        for day in (now.date(), now.date() + DAY):
            start = datetime.datetime.combine(day, venue.open)
            midnight = datetime.datetime.combine(day, datetime.time())
            if self.overnight:
                start = next((midnight + lead for since, lead in _NIGHTS if day >= since), start)
            if day == self.traded:  # a stamp before the open is then on some other clock
                start = min(start, midnight)
            if now >= start:
                end = datetime.datetime.combine(day, venue.close_on(day))
                if now <= end + (_CURB if self.overnight else _CLOSING_MINUTE):
                    return day == self.traded or venue.trades_on(day)
        return False


def _is_new_yorks(when: When) -> bool:
    if not isinstance(when, datetime.datetime) or when.tzinfo is None:
        return False
    return when.utcoffset() == when.astimezone(zoneinfo.ZoneInfo(US.zone)).utcoffset()


def _not_at_the_weekend(saved: When) -> When:
    """Of an unknown exchange's hours, only the weekend is known."""
    day, time = on_the_clock_of(US.zone, saved)
    if isinstance(saved, datetime.datetime) and saved.utcoffset():
        day = saved.date()
    if day.weekday() <= FRIDAY:
        return saved
    friday = day - (day.weekday() - FRIDAY) * DAY
    return friday if time is None else datetime.datetime.combine(friday, US.close)
