"""One cell of a book, as the value that a deal file would have in its place."""

import datetime
import json
import re
from dataclasses import dataclass

from jaxtree.core.times_of_day import SECONDS_IN_A_YEAR
from jaxtree.io.deals.vocabulary import DATE_KEYS, WORD_KEYS
from jaxtree.io.json_text import shallow
from jaxtree.io.tables.cells import Numerals, is_blank
from jaxtree.io.tables.dates import Calendar
from jaxtree.io.tables.table import UnknownCell, stripped
from jaxtree.io.words import brief

SPELT_DATE = r"(?:\d+\.\w+\.\d+|\d+/\w+/\d+|\d+-\w+-\d+).*|.*[A-Za-z]{3}.*\d.*|\d{8}(?:[T ].*)?"
"""What makes a maturity a date, and not a number of years."""

_YEARS = (
    *("maturity", "exercise_start", "barrier_start", "barrier_end"),
    *("exercise_times", "barrier_times", "fixings", "protection_times"),
)
"""The keys that a length of time may stand for."""

_DURATION = re.compile(
    r"(?P<days>\d{1,6}) days?(?:,? (?P<hours>\d\d?):(?P<minutes>\d\d):(?P<seconds>\d\d(?:\.\d+)?))?"
    r"|P(?:0D|T(?P<all_seconds>\d{1,11}(?:\.\d+)?)S)"
)
"""As pandas and Polars write one."""


@dataclass(frozen=True)
class CellReader:
    """Without a column for the expiry, a maturity may be a date."""

    numerals: Numerals
    calendar: Calendar
    has_expiry: bool

    def read(self, key: str, cell: object, in_per_cent: bool) -> tuple[str, object]:
        """The key that the cell gives, and its value or None. `in_per_cent` is of its header."""
        if isinstance(cell, UnknownCell):
            raise ValueError(f"{key} is {cell.reason}")
        cell = stripped(cell)
        if key == "rate" and is_blank(cell):
            raise ValueError("rate is blank: write 0 if that is meant")
        if key != "quote" and str(cell).upper() == "#N/A":
            raise ValueError(f"{key} is #N/A: give a value, or leave the cell empty")
        if is_blank(cell):
            return key, None
        if key in _YEARS:
            cell = _in_years(cell)
        if self.takes_dates(key) and _is_date(cell):
            key = "expiry"
        return key, self._value(key, cell, in_per_cent)

    def takes_dates(self, key: str) -> bool:
        return key == "maturity" and not self.has_expiry

    def _value(self, key: str, cell: object, in_per_cent: bool) -> object:
        if key in DATE_KEYS:
            return self.calendar.read_with_time(key, cell)
        if isinstance(cell, str) and cell[0] in "[{":
            try:
                content = shallow(json.loads(cell))
            except (ValueError, RecursionError):
                raise ValueError(f"{key} is {brief(cell)}: write a list as [1, 2]") from None
            is_times = key in _YEARS and isinstance(content, list)
            return list(map(_in_years, content)) if is_times else content
        parts = re.split(r"\s*[;|]\s*", cell) if isinstance(cell, str) else [cell]
        if key not in WORD_KEYS:
            parts = [self._number(key, part, in_per_cent) for part in parts]
        return parts if len(parts) > 1 else parts[0]

    def _number(self, key: str, cell: object, in_per_cent: bool) -> float | str:
        """Per cent keeps its sign, which tells the vocabulary that a large value is meant."""
        if "%" in str(cell):
            return f"{self.numerals.read(key, str(cell).replace('%', ''))!r}%"
        value = self.numerals.read(key, cell)
        if in_per_cent and not isinstance(cell, str) and 0 < abs(value) < 1:
            raise ValueError(
                f"{key} is {value:g} under a header in %, which may be {value:g}% or "
                f"{100 * value:g}%: take the % out of the header and write fractions"
            )
        return f"{value!r}%" if in_per_cent else value


def _in_years(cell: object) -> object:
    """A length of time in years of 365 days, and any other cell as it is."""
    if isinstance(cell, str) and (match := _DURATION.fullmatch(cell)):
        days, hours, minutes, *seconds = map(float, match.groups("0"))
        cell = datetime.timedelta(days, sum(seconds), minutes=minutes, hours=hours)
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds() / SECONDS_IN_A_YEAR
    return cell


def _is_date(cell: object) -> bool:
    return isinstance(cell, datetime.date) or bool(re.fullmatch(SPELT_DATE, str(cell)))
