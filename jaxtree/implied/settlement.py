"""When listed options settle, and so how long they have to live. Clocks are the exchange's own."""

import datetime
import math
import re
import zoneinfo
from calendar import FRIDAY, SATURDAY, THURSDAY
from typing import NamedTuple

from jaxtree.core.times_of_day import years_between

NEW_YORK = "America/New_York"
OPEN, CLOSE = datetime.time(9, 30), datetime.time(16)

_AT_THE_OPEN = re.compile(r"SPX|NDX|RUT|DJX")
"""Their monthly options settle at Friday's open, and their others at the close."""

_VOLATILITY = re.compile(r"VIXW?")
_CLOSES = {"UTC": datetime.time(8), "Asia/Kolkata": datetime.time(15, 30)}
"""Deribit's, and that of India's exchanges."""

_LAST_SATURDAY_EXPIRY = datetime.date(2015, 1, 31)
"""Until then, US monthly options were dated the Saturday after they settled."""

WEEKLY_ROOTS = {"SPX": "SPXW", "NDX": "NDXP", "RUT": "RUTW", "VIX": "VIXW"}
"""The root of an index's weekly options, by that of its monthly ones."""


def seconds_of(time: datetime.time | None) -> float:
    """After midnight; NaN for no time."""
    if time is None:
        return math.nan
    return 3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6


def time_of(seconds: float) -> datetime.time | None:
    if math.isnan(seconds):
        return None
    return (datetime.datetime.min + datetime.timedelta(seconds=float(seconds))).time()


def zone_of(root: str, on_deribit: bool) -> str:
    """Where nothing tells, it is New York's, which matters only beside a time with a zone."""
    if on_deribit:
        return "UTC"
    return "Asia/Kolkata" if re.fullmatch(r".*NIFTY|SENSEX", root) else NEW_YORK


class Series(NamedTuple):
    """The options of one root and expiry. `close` is their settlement, if the user gave it."""

    root: str
    zone: str
    expiry: datetime.date
    close: datetime.time | None

    @property
    def settlement(self) -> datetime.datetime:
        day = self.expiry
        if self.zone == NEW_YORK and day.weekday() == SATURDAY and day <= _LAST_SATURDAY_EXPIRY:
            day -= datetime.timedelta(1)
        # The third Friday, or the day before it when that Friday is a holiday.
        friday = day + datetime.timedelta(1) if day.weekday() == THURSDAY else day
        monthly = friday.weekday() == FRIDAY and 15 <= friday.day <= 21
        early = _VOLATILITY.fullmatch(self.root) or (monthly and _AT_THE_OPEN.fullmatch(self.root))
        usual = OPEN if early else _CLOSES.get(self.zone, CLOSE)
        return datetime.datetime.combine(day, self.close or usual, zoneinfo.ZoneInfo(self.zone))

    def life(self, date: datetime.date, clock: datetime.time | None) -> float:
        """In years. Without the quote's time of day, it counts whole days."""
        if clock is None:
            return years_between(date, self.expiry)
        now = datetime.datetime.combine(date, clock, zoneinfo.ZoneInfo(self.zone))
        return years_between(now, self.settlement)
