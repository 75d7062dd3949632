"""Dates and times as a table spells them. The whole table decides what one cell cannot."""

import datetime
import re
from collections.abc import Iterable

from jaxtree.core.times_of_day import When, with_time
from jaxtree.io.tables.cells import AmbiguityError
from jaxtree.io.tables.foreign_dates import full_year, with_iso_dates
from jaxtree.io.tables.table import Hints, stripped
from jaxtree.io.words import brief

_SHORT_DATE = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?![\d./-])")
_YEAR_FIRST = re.compile(
    r"(\d{4})[./-] ?(\d{1,2})[./-] ?(\d{1,2})|(\d{4})(\d\d)(\d\d)(?:\.0*)?(?!\d)"
)
_CLOCK = re.compile(r"(?:\bat )?(?<![\d:])\d{1,2}(?::\d\d| ?[ap]\.?m\b).*", re.IGNORECASE)
UNIX_TIME = re.compile(r"\d{10}(?:\d{3}){0,3}(?:\.\d*)?")
"""In seconds, or down to nanoseconds."""

_AFTER_A_WEEKDAY = re.compile(r"(?:[^\W\d_]+(?:-feira)?[., ]+)? *(\d{4}-\d\d-\d\d)(.*)")
_SPREADSHEET_EPOCH = datetime.datetime(1899, 12, 30)
"""Day 0 of the numbers that spreadsheets keep dates as."""


class Calendar:
    """Reads dates with the order of day and month that the given cells use."""

    def __init__(self, cells: Iterable[object], hints: Hints) -> None:
        self.day_first = hints.day_first
        self._known: dict[object, tuple[When, str]] = {}
        if self.day_first is None:
            matches = filter(None, (_SHORT_DATE.match(stripped(str(c))) for c in set(cells)))
            orders = set()
            for match in matches:
                first, second = int(match[1]), int(match[3])
                if second > 12 >= first:
                    orders.add(False)
                elif first > 12 >= second or match[2] == ".":  # nobody writes month.day.year
                    orders.add(True)
            self.day_first = orders.pop() if len(orders) == 1 else None

    def read(self, name: str, cell: object) -> datetime.date:
        """The date alone, whatever follows it."""
        day, _ = self._split(name, cell)
        return datetime.date(day.year, day.month, day.day)

    def read_with_time(self, name: str, cell: object) -> When:
        return with_time(name, cell, *self._split(name, cell))

    def _split(self, name: str, cell: object) -> tuple[When, str]:
        if isinstance(cell, datetime.date):
            return cell, ""
        if cell not in self._known:
            try:
                self._known[cell] = self._parse(name, stripped(str(cell)).strip("'=\""))
            except AmbiguityError:
                raise
            except (ValueError, OverflowError):
                raise ValueError(
                    f"{name} is {brief(cell)}: give a date such as 2025-06-20"
                ) from None
        return self._known[cell]

    def _parse(self, name: str, text: str) -> tuple[When, str]:
        """The date, and the text that follows it."""
        if match := _YEAR_FIRST.match(text):
            day = datetime.date(*(int(part) for part in match.groups() if part))
            return day, text[match.end() :]
        if match := _SHORT_DATE.match(text):
            day = self._short(name, text, int(match[1]), int(match[3]), int(match[4]))
            return day, text[match.end() :]
        if re.fullmatch(r"[1-7]\d{4}(?:[.,]\d*)?", text):  # a spreadsheet's, from 1927 to 2119
            seconds = round(float(text.replace(",", ".")) * 86400)
            return _SPREADSHEET_EPOCH + datetime.timedelta(seconds=seconds), ""
        if UNIX_TIME.fullmatch(text):
            return datetime.datetime.fromtimestamp(int(text[:10]), datetime.UTC), ""
        try:
            return _spelt(text)
        except ValueError:
            if match := _AFTER_A_WEEKDAY.fullmatch(with_iso_dates(text)):
                return datetime.date.fromisoformat(match[1]), match[2]
            raise

    def _short(self, name: str, text: str, first: int, second: int, year: int) -> datetime.date:
        day_first = self.day_first
        if day_first is None:
            if first != second and max(first, second) <= 12:
                raise AmbiguityError(
                    f"{name} is {text!r}, which is ambiguous: give --day-first or --month-first"
                )
            day_first = first > 12
        return datetime.date(full_year(year), *((second, first) if day_first else (first, second)))


def _spelt(text: str) -> tuple[datetime.date, str]:
    """A date with the name of its month."""
    if not re.search(r"[A-Za-z]{3}", text):
        raise ValueError(text)
    from dateutil import parser  # few files spell their months

    clock = match[0] if (match := _CLOCK.search(text)) else ""
    if year := re.search(r" \d{4}$", clock):  # as in "Mon Jan 5 16:00:00 2026"
        clock = clock[: year.start()]
    # Two different defaults show whether the parser had to make up a part of the date.
    defaults = datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 3)
    bare = text.replace(clock, " ", 1).replace("@", " ")
    first, second = (parser.parse(bare, default=day, ignoretz=True).date() for day in defaults)
    if first != second:
        raise ValueError(text)
    return first, clock


def read_date(name: str, given: object, hints: Hints) -> When | None:
    """A date that stands alone, as a flag or an argument, with its time of day if it has one."""
    return None if given is None else Calendar([given], hints).read_with_time(name, given)
