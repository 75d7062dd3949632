"""Numbers and dates as a table spells them. The whole table decides what one cell cannot."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from jaxtree.io.tables.table import Hints, stripped
from jaxtree.io.words import brief

_BLANKS = {"", "-", "--", "—", "–", "n/a", "na", "#n/a", "nan", "null", "none"}
NOISE = re.compile(r"[\s'’$€£¥₹]|^=|\"|^(?:USD|EUR|GBP)|(?:USD|EUR|GBP)$")
GROUPED = {
    ".": re.compile(r"[+-]?(?:\d*|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?(?:[eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?(?:[eE][+-]?\d+)?"),
}
_SHORT_DATE = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?![\d./-])")
_YEAR_FIRST = re.compile(
    r"(\d{4})[./-] ?(\d{1,2})[./-] ?(\d{1,2})|(\d{4})(\d\d)(\d\d)(?:\.0*)?(?!\d)"
)
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)


class AmbiguityError(ValueError):
    """A cell can be read in two ways, and nothing in its table says which."""


def is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and stripped(cell).lower() in _BLANKS


class Numerals:
    """Reads numbers with the decimal mark that the given cells use."""

    def __init__(self, cells: Iterable[Any], delimiter: str | None, hints: Hints) -> None:
        self.mark = hints.decimal
        if self.mark is None:
            texts = {_bare(cell)[0] for cell in set(cells) if isinstance(cell, str)}
            readings = {
                tuple(mark for mark, form in GROUPED.items() if form.fullmatch(text))
                for text in texts
            }
            marks = [reading[0] for reading in readings if len(reading) == 1]
            if len(marks) == 1:
                self.mark = marks[0]
            elif not marks and delimiter in (",", None):
                self.mark = "."
        self.points_are_decimal = delimiter != ";"

    def read(self, name: str, cell: Any) -> float:
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return float(cell)
        text, scale = _bare(str(cell))
        values = {
            mark: float(text.replace("," if mark == "." else ".", "").replace(",", ".")) / scale
            for mark in (self.mark or ".,")
            if GROUPED[mark].fullmatch(text) and re.match(r"[+-]?[.,]?\d", text)
        }
        if not values:
            raise ValueError(f"{name} is {brief(cell)}: give a number")
        if len(set(values.values())) > 1 and not (self.points_are_decimal and "." in text):
            raise AmbiguityError(
                f"{name} is {brief(cell)}, which may be {values['.']:g} or {values[',']:g}: "
                "give --decimal . or --decimal ,"
            )
        return next(iter(values.values()))


def _bare(text: str) -> tuple[str, float]:
    """A number's digits and marks, and what to divide it by."""
    text, scale = (
        NOISE.sub("", unicodedata.normalize("NFKC", stripped(text))).replace("−", "-"),
        1.0,
    )
    if text.startswith("(") and text.endswith(")"):
        text, scale = text[1:-1], -1.0
    if text.endswith("%"):
        text, scale = text[:-1], scale * 100
    return text, scale


class Calendar:
    """Reads dates with the order of day and month that the given cells use."""

    def __init__(self, cells: Iterable[Any], hints: Hints) -> None:
        self.day_first = hints.day_first
        self._known: dict[Any, datetime.date] = {}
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

    def read(self, name: str, cell: Any) -> datetime.date:
        if cell not in self._known:
            try:
                self._known[cell] = self._parse(name, cell)
            except AmbiguityError:
                raise
            except (ValueError, OverflowError):
                raise ValueError(
                    f"{name} is {brief(cell)}: give a date such as 2025-06-20"
                ) from None
        return self._known[cell]

    def _parse(self, name: str, cell: Any) -> datetime.date:
        if isinstance(cell, datetime.date):
            return datetime.date(cell.year, cell.month, cell.day)
        text = stripped(str(cell)).strip("'=\"")
        if match := _YEAR_FIRST.match(text):
            return datetime.date(*(int(part) for part in match.groups() if part))
        if match := _SHORT_DATE.match(text):
            return self._short(name, text, int(match[1]), int(match[3]), int(match[4]))
        if re.fullmatch(r"[1-7]\d{4}(?:[.,]\d*)?", text):
            return _SPREADSHEET_EPOCH + datetime.timedelta(int(text[:5]))
        if re.fullmatch(r"\d{10}(?:\d{3})?(?:\.0*)?", text):
            return datetime.datetime.fromtimestamp(int(text[:10]), datetime.UTC).date()
        if not re.search(r"[A-Za-z]{3}", text):
            raise ValueError(text)
        from dateutil import parser as date_parser  # few files spell their months

        # Two different defaults show whether the parser had to make up a part of the date.
        first, second = (
            date_parser.parse(
                text, default=datetime.datetime(year, month, month), ignoretz=True
            ).date()
            for year, month in ((2000, 1), (2004, 3))
        )
        if first != second:
            raise ValueError(text)
        return first

    def _short(self, name: str, text: str, first: int, second: int, year: int) -> datetime.date:
        if year < 100:
            year += 2000 if year < 70 else 1900
        day_first = self.day_first
        if day_first is None:
            if first != second and max(first, second) <= 12:
                raise AmbiguityError(
                    f"{name} is {text!r}, which is ambiguous: give --day-first or --month-first"
                )
            day_first = first > 12
        return datetime.date(year, *((second, first) if day_first else (first, second)))


def read_date(name: str, given: Any, hints: Hints) -> datetime.date | None:
    """A date that stands alone, as a flag or an argument, if it is given."""
    return None if given is None else Calendar([given], hints).read(name, given)
