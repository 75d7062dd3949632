"""Where options trade: each venue's clock, hours, holidays and half days."""

import datetime
import functools
from calendar import SATURDAY
from typing import NamedTuple

DAY = datetime.timedelta(1)

_FIXED_HOLIDAYS = {"XBOM": {(1, 26), (5, 1), (8, 15), (10, 2), (12, 25)}}
"""Months and days, for the years whose other holidays an exchange has not yet announced."""


class Venue(NamedTuple):
    """`calendar` is an ISO code in `exchange_calendars`, and None for a venue that never shuts.

    `close` is also when its options usually settle.
    """

    zone: str
    calendar: str | None
    open: datetime.time
    close: datetime.time

    def trades_on(self, day: datetime.date) -> bool:
        if self.calendar is None:
            return True
        if self.calendar in ("XNYS", "XBOM") and day.weekday() >= SATURDAY:  # with no lookup
            return False
        return day not in _year(self.calendar, day.year).closed

    def last_trading_day(self, day: datetime.date) -> datetime.date:
        """This day, or the latest before it on which the venue trades."""
        while not self.trades_on(day):
            day -= DAY
        return day

    def close_on(self, day: datetime.date) -> datetime.time:
        """Earlier than `close` on a half day."""
        if self.calendar != "XNYS" or not _is_near_a_feast(day):
            return self.close
        return _year(self.calendar, day.year).early_closes.get(day, self.close)


US = Venue("America/New_York", "XNYS", datetime.time(9, 30), datetime.time(16))
INDIA = Venue("Asia/Kolkata", "XBOM", datetime.time(9, 15), datetime.time(15, 30))
CRYPTO = Venue("UTC", None, datetime.time(8), datetime.time(8))
"""Deribit, OKX, Bybit, Binance, Gate and Derive all settle at 08:00 UTC."""

DELTA = CRYPTO._replace(close=datetime.time(12))
"""Delta Exchange settles at 17:30 in India."""


def venue_in(zone: str) -> Venue:
    """A zone that has no known venue gets New York's hours, with no holidays."""
    known = (venue for venue in (US, INDIA, CRYPTO) if venue.zone == zone)
    return next(known, US._replace(zone=zone, calendar=None))


@functools.cache
def venue_of(calendar: str) -> Venue:
    """That of an ISO code, or of another name in `exchange_calendars`, such as NYSE or 24/7."""
    import exchange_calendars

    names = {name.upper(): name for name in exchange_calendars.get_calendar_names()}
    if (name := names.get(str(calendar).strip().upper())) is None:
        raise ValueError(f"calendar is {calendar!r}: give an ISO code, such as XNYS, or 24/7")
    code = exchange_calendars.resolve_alias(name)
    if known := [venue for venue in (US, INDIA) if venue.calendar == code]:
        return known[0]
    found = exchange_calendars.get_calendar(code)
    opens, closes = (times[-1][1] for times in (found.open_times, found.close_times))
    return Venue(str(found.tz), code, opens, closes)


class _Year(NamedTuple):
    closed: frozenset[datetime.date]
    early_closes: dict[datetime.date, datetime.time]


def _is_near_a_feast(day: datetime.date) -> bool:
    """New York's half days are beside 4 July, Thanksgiving and Christmas. Others need no lookup."""
    first, last = {7: (2, 5), 11: (23, 29), 12: (23, 26)}.get(day.month, (0, 0))
    return first <= day.day <= last


@functools.cache
def _year(code: str, year: int) -> _Year:
    import exchange_calendars  # it brings pandas, and takes most of a second

    first, last = datetime.date(year, 1, 1), datetime.date(year, 12, 31)
    days = {first + n * DAY for n in range((last - first).days + 1)}
    try:
        calendar = exchange_calendars.get_calendar(code, str(first), str(last))
    except (ValueError, OverflowError):  # beyond the years that it knows
        fixed = _FIXED_HOLIDAYS.get(code, ())
        closed = (d for d in days if d.weekday() >= SATURDAY or (d.month, d.day) in fixed)
        return _Year(frozenset(closed), {})
    closes = (calendar.session_close(day).tz_convert(calendar.tz) for day in calendar.early_closes)
    return _Year(
        frozenset(days - {session.date() for session in calendar.sessions}),
        {close.date(): close.time() for close in closes},
    )
