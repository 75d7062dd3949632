"""When listed options settle, and so how long they have to live. Clocks are the exchange's own."""

import datetime
import math
import zoneinfo
from calendar import FRIDAY, SATURDAY, THURSDAY
from typing import NamedTuple

from jaxtree.calibration.chains.roots import MONTHLY_MORNINGS, MORNINGS
from jaxtree.calibration.chains.venues import DAY, US, venue_in
from jaxtree.core.times_of_day import years_between

_LAST_SATURDAY_EXPIRY = datetime.date(2015, 1, 31)
"""Until then, US monthly options were dated the Saturday after they settled."""


def seconds_of(time: datetime.time | None) -> float:
    """After midnight; NaN for no time."""
    if time is None:
        return math.nan
    return 3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6


def time_of(seconds: float) -> datetime.time | None:
    if math.isnan(seconds):
        return None
    return (datetime.datetime.min + datetime.timedelta(seconds=float(seconds))).time()


def seconds_after(day: datetime.date, zone: str, moment: datetime.datetime) -> float:
    """From that day's midnight in the zone. Tokyo's morning is below 0 in New York."""
    local = moment.astimezone(zoneinfo.ZoneInfo(zone)) if moment.tzinfo else moment
    return (local.date() - day).total_seconds() + seconds_of(local.time())


class Series(NamedTuple):
    """The options of one root and expiry.

    `close` is their settlement where it is given, in seconds after the expiry's midnight.
    """

    root: str
    zone: str
    expiry: datetime.date
    close: float | None = None

    @property
    def last_day(self) -> datetime.date:
        on_a_saturday = self.expiry.weekday() == SATURDAY and self.expiry <= _LAST_SATURDAY_EXPIRY
        if self.zone == US.zone and on_a_saturday:
            return US.last_trading_day(self.expiry)
        return self.expiry

    @property
    def settlement(self) -> datetime.datetime:
        venue, day, close = venue_in(self.zone), self.last_day, self.close
        if close is None:
            close = seconds_of(venue.open if self._settles_at_the_open() else venue.close_on(day))
        midnight = datetime.datetime.combine(day, datetime.time(), zoneinfo.ZoneInfo(self.zone))
        return midnight + datetime.timedelta(seconds=close)

    def life(self, date: datetime.date, clock: datetime.time | None) -> float:
        """In years. Without the quote's time of day, it counts whole days."""
        if clock is None:
            return years_between(date, self.expiry)
        now = datetime.datetime.combine(date, clock, zoneinfo.ZoneInfo(self.zone))
        return years_between(now, self.settlement)

    def _settles_at_the_open(self) -> bool:
        if not MONTHLY_MORNINGS.fullmatch(self.root):
            return bool(MORNINGS.fullmatch(self.root))
        day = self.last_day
        friday = day + DAY if day.weekday() == THURSDAY else day
        is_the_third = friday.weekday() == FRIDAY and 15 <= friday.day <= 21
        return is_the_third and (day == friday or not US.trades_on(friday))
