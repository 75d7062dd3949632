"""Times of day, their zones, and the years between two moments."""

import datetime
import re
import zoneinfo

When = datetime.date | datetime.datetime
"""A date alone, or a moment with or without a zone."""

SECONDS_IN_A_YEAR = 365 * 86400

_TIME = re.compile(
    r"""[\sT,@_-]*(?:at\s)?
    (?P<hour>\d{1,2}?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?
    \s*(?:(?P<half>[ap])(?:\.\s?)?m\b\.?)?
    \s*(?P<zone>[+-].*|[a-z(\[].*)?""",
    re.IGNORECASE | re.VERBOSE,
)
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(\d{1,2}):?(\d\d)?\b.*", re.IGNORECASE)
_HOURS_FROM_UTC = {
    **dict.fromkeys(("Z", "UTC", "GMT"), 0),
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"BST": 1, "CET": 1, "CEST": 2, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9},
    **{"MEZ": 1, "MESZ": 2, "HNE": -5, "HAE": -4, "AEST": 10, "AEDT": 11},
}
"""CST and IST are left out, since each has several meanings."""

_REGIONS = {"ET": "America/New_York", "CT": "America/Chicago", "PT": "America/Los_Angeles"}


def with_time(name: str, cell: object, day: When, clock: str) -> When:
    """`day` at the time that `clock` spells, if any. Midnight without a zone is the date alone."""
    if re.search(r"\d", clock):
        try:
            day = datetime.datetime.combine(day, _time(clock.strip().replace("−", "-")))
        except (ValueError, OSError, zoneinfo.ZoneInfoNotFoundError):
            raise ValueError(
                f"{name} is {str(cell)[:80]!r}: give the time as in 2025-06-20 16:00, and any "
                "zone as UTC, -05:00 or America/New_York"
            ) from None
    if isinstance(day, datetime.datetime) and day.timetz() == datetime.time():
        return day.date()
    return day


def _time(clock: str) -> datetime.time:
    if (match := _TIME.fullmatch(clock)) is None:
        raise ValueError(clock)
    hour, seconds = int(match["hour"]), float((match["second"] or "0").replace(",", "."))
    if match["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(clock)
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    zone = _zone(match["zone"].strip("()[] ")) if match["zone"] else None
    return datetime.time(hour, int(match["minute"] or 0), *divmod(int(seconds * 1e6), 10**6), zone)


def _zone(name: str) -> datetime.tzinfo:
    if match := _OFFSET.fullmatch(name):
        hours = (int(match[2]) + int(match[3] or 0) / 60) * (-1 if match[1] == "-" else 1)
    elif (hours := _HOURS_FROM_UTC.get(name.upper())) is None:
        return zoneinfo.ZoneInfo(_REGIONS.get(name.upper(), name))
    return datetime.timezone(datetime.timedelta(hours=hours))


def from_iso(name: str, value: object) -> When:
    """A date such as 2025-06-20 or 20250620, with whatever time follows it."""
    if isinstance(value, datetime.date):
        return with_time(name, value, value, "")
    text = str(value)
    cut = 8 if text[:8].isdecimal() else 10
    try:
        day = datetime.date.fromisoformat(text[:cut])
    except ValueError:
        raise ValueError(f"{name} is {text[:80]!r}: give a date such as 2025-06-20") from None
    return with_time(name, value, day, text[cut:])


def on_the_clock_of(zone: str, when: When) -> tuple[datetime.date, datetime.time | None]:
    """The day and the time in that zone. Midnight in any zone stands for its date alone."""
    if not isinstance(when, datetime.datetime):
        return when, None
    if when.time() == datetime.time():
        return when.date(), None
    local = when.astimezone(zoneinfo.ZoneInfo(zone)) if when.tzinfo else when
    return local.date(), local.time()


def has_time(when: When) -> bool:
    return isinstance(when, datetime.datetime)


def years_between(start: When, end: When) -> float:
    """Seconds over 365 days. A date alone is the midnight that begins it, in the other's zone."""
    zones = [when.tzinfo for when in (start, end) if isinstance(when, datetime.datetime)]
    if len({zone is None for zone in zones}) > 1:
        raise ValueError(f"of {start} and {end}, one has a time zone: give both one, or neither")

    def seconds(when: When) -> float:
        if not isinstance(when, datetime.datetime):
            when = datetime.datetime.combine(when, datetime.time(), zones[0] if zones else None)
        return when.replace(tzinfo=when.tzinfo or datetime.UTC).timestamp()

    return (seconds(end) - seconds(start)) / SECONDS_IN_A_YEAR
