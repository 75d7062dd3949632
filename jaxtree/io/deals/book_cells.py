"""One cell of a book, as the value that a deal file would have in its place."""

import datetime
import json
import re
from dataclasses import dataclass
from typing import Any

from jaxtree.io.deals.vocabulary import DATE_KEYS, WORD_KEYS
from jaxtree.io.json_text import shallow
from jaxtree.io.tables.cells import Numerals, is_blank
from jaxtree.io.tables.dates import Calendar
from jaxtree.io.tables.table import Unknown, stripped
from jaxtree.io.words import brief

SPELT_DATE = r"(?:\d+\.\w+\.\d+|\d+/\w+/\d+|\d+-\w+-\d+).*|.*[A-Za-z]{3}.*\d.*|\d{8}(?:[T ].*)?"
"""What makes a maturity a date, and not a number of years."""


@dataclass(frozen=True)
class CellReader:
    """Without a column for the expiry, a maturity may be a date."""

    numerals: Numerals
    calendar: Calendar
    has_expiry: bool

    def read(self, key: str, cell: Any, in_per_cent: bool) -> tuple[str, Any]:
        """The key that the cell gives, and its value or None. `in_per_cent` is of its header."""
        if isinstance(cell, Unknown):
            raise ValueError(f"{key} is {cell.reason}")
        cell = stripped(cell)
        if key == "rate" and is_blank(cell):
            raise ValueError("rate is blank: write 0 if that is meant")
        if key != "quote" and str(cell).upper() == "#N/A":
            raise ValueError(f"{key} is #N/A: give a value, or leave the cell empty")
        if is_blank(cell):
            return key, None
        if self.takes_dates(key) and _is_date(cell):
            key = "expiry"
        return key, self._value(key, cell, in_per_cent)

    def takes_dates(self, key: str) -> bool:
        return key == "maturity" and not self.has_expiry

    def _value(self, key: str, cell: Any, in_per_cent: bool) -> Any:
        if key in DATE_KEYS:
            return self.calendar.read_with_time(key, cell)
        if isinstance(cell, str) and cell[0] in "[{":
            try:
                return shallow(json.loads(cell))
            except (ValueError, RecursionError):
                raise ValueError(f"{key} is {brief(cell)}: write a list as [1, 2]") from None
        parts = re.split(r"\s*[;|]\s*", cell) if isinstance(cell, str) else [cell]
        if key not in WORD_KEYS:
            parts = [self._number(key, part, in_per_cent) for part in parts]
        return parts if len(parts) > 1 else parts[0]

    def _number(self, key: str, cell: Any, in_per_cent: bool) -> float | str:
        """Per cent keeps its sign, which tells the vocabulary that a large value is meant."""
        if "%" in str(cell):
            return f"{self.numerals.read(key, cell.replace('%', ''))!r}%"
        value = self.numerals.read(key, cell)
        if in_per_cent and not isinstance(cell, str) and 0 < abs(value) < 1:
            raise ValueError(
                f"{key} is {value:g} under a header in %, which may be {value:g}% or "
                f"{100 * value:g}%: take the % out of the header and write fractions"
            )
        return f"{value!r}%" if in_per_cent else value


def _is_date(cell: Any) -> bool:
    return isinstance(cell, datetime.date) or bool(re.fullmatch(SPELT_DATE, str(cell)))
