"""The symbols of India's exchanges, in which the date runs into the strike.

| form | example | is |
|---|---|---|
| the exchanges' monthly | NIFTY26DEC26500CE | year, month, strike |
| the exchanges' weekly | NIFTY26D0826500CE | year, month (1 to 9, O, N, D), day, strike |
| some brokers' | NIFTY08DEC2626500CE | day, month, year, strike |
"""

import contextlib
import datetime
import re
from calendar import FRIDAY, MONDAY, THURSDAY, TUESDAY, WEDNESDAY, monthrange
from collections.abc import Iterator

from jaxtree.calibration.chains.roots import INDIAN_INDEX
from jaxtree.calibration.chains.venues import INDIA

MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]

_PREFIX = r"(?:(?:NSE|NFO|BSE|BFO|MCX|CDS):)?"
_ROOT = r"(?P<root>\d{0,3}[A-Z][A-Z0-9&-]{0,14}?)"
_MONTH = rf"(?P<month>{'|'.join(MONTHS)})"
_END = r"(?P<strike>[1-9]\d*(?:\.\d+)?)(?P<right>[CP])E"
_MONTHLY = re.compile(rf"{_PREFIX}{_ROOT}(?P<year>\d\d){_MONTH}{_END}")
_WEEKLY = re.compile(
    rf"{_PREFIX}(?P<root>{INDIAN_INDEX.pattern})(?P<year>\d\d)(?P<month>[1-9OND])(?P<day>\d\d){_END}"
)
_DAY_FIRST = re.compile(rf"{_PREFIX}{_ROOT}(?P<day>\d\d){_MONTH}(?:20)??(?P<year>\d\d){_END}")

_OTHER_MARKETS = re.compile(
    r"CRUDEOILM?|NATURALGAS|NATGASMINI|GOLDM?|SILVERM?|COPPER|ZINC|NICKEL|MCXBULLDEX"
    r"|(?:USD|EUR|GBP|JPY)(?:INR|USD|JPY)"
)
"""Commodities and currencies, whose expiries follow no rule of weekdays."""

_HIGHEST_STRIKE, _LOWEST_INDEX_STRIKE = 200_000, 1000
"""MRF, the dearest stock, has reached 160,000. No index has been near 1,000 for twenty years."""

_ON_BSE = [((2023, 6), FRIDAY), ((2025, 1), TUESDAY), ((2025, 9), THURSDAY)]
_ON_NSE = [((2025, 1), THURSDAY), ((2025, 9), TUESDAY)]
_STOCKS = [((2000, 1), THURSDAY), *_ON_NSE]
_WEEKDAYS = {
    "BANKNIFTY": [((2005, 6), THURSDAY), ((2024, 3), WEDNESDAY), *_ON_NSE],
    "FINNIFTY": [((2021, 11), TUESDAY), *_ON_NSE],
    "MIDCPNIFTY": [((2023, 9), MONDAY), *_ON_NSE],
    "NIFTYNXT50": [((2024, 5), FRIDAY), *_ON_NSE],
    "SENSEX": _ON_BSE,
    "SENSEX50": _ON_BSE[1:],
    "BANKEX": [((2023, 11), MONDAY), *_ON_BSE[1:]],
}
"""From each year and month on, the weekday whose last in a month is the expiry."""

Terms = tuple[str, datetime.date, bool, float]
"""Root, expiry, whether it is a call, and strike."""


def is_indian(text: str) -> bool:
    return text.endswith("E") and any(f.fullmatch(text) for f in (_MONTHLY, _WEEKLY, _DAY_FIRST))


def indian_readings(text: str) -> Iterator[Terms]:
    """Those that name a contract which the exchanges could have listed."""
    for form in (_MONTHLY, _WEEKLY, _DAY_FIRST):
        if match := form.fullmatch(text):
            root, strike = match["root"], float(match["strike"])
            lowest = _LOWEST_INDEX_STRIKE if INDIAN_INDEX.fullmatch(root) else 0
            with contextlib.suppress(ValueError):  # there is no such day
                if lowest <= strike <= _HIGHEST_STRIKE and (expiry := _expiry(match.groupdict())):
                    yield root, expiry, match["right"] == "C", strike


def _expiry(parts: dict[str, str]) -> datetime.date | None:
    root, year, name = parts["root"], 2000 + int(parts["year"]), parts["month"]
    month = 1 + (MONTHS.index(name) if name in MONTHS else "123456789OND".index(name))
    if _OTHER_MARKETS.fullmatch(root):
        return None
    usual = _usual_day(root, year, month)
    if "day" not in parts:
        return None if usual is None else INDIA.last_trading_day(usual)
    day = datetime.date(year, month, int(parts["day"]))
    if INDIAN_INDEX.fullmatch(root):
        return day if day.weekday() <= FRIDAY else None
    # A stock has monthly options alone, which holidays may bring forward by some days.
    return day if usual and 0 <= (usual - day).days <= 4 and day.weekday() <= FRIDAY else None


def _usual_day(root: str, year: int, month: int) -> datetime.date | None:
    """The monthly expiry, if it is no holiday. None where the rule of that time is not known."""
    rules = [weekday for start, weekday in _WEEKDAYS.get(root, _STOCKS) if start <= (year, month)]
    if not rules:
        return None
    last = datetime.date(year, month, monthrange(year, month)[1])
    return last - datetime.timedelta((last.weekday() - rules[-1]) % 7)
