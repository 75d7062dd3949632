"""The columns of a chain's table as numbers, words and moments."""

import datetime
import re
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

import numpy as np

from jaxtree.core.times_of_day import When, with_time
from jaxtree.io.files import FileError
from jaxtree.io.market_data.chain_columns import ChainLayout
from jaxtree.io.market_data.chain_words import keyword
from jaxtree.io.tables.cells import AmbiguityError, Numerals, is_blank
from jaxtree.io.tables.dates import Calendar
from jaxtree.io.tables.headers import words_of
from jaxtree.io.tables.table import Cell, Hints, Table

_Read = TypeVar("_Read")
_Missing = TypeVar("_Missing")


class Cells:
    """Each method takes a column's index, or None for a column that the table lacks."""

    def __init__(self, table: Table, layout: ChainLayout, hints: Hints) -> None:
        self.table, self.notes = table, list(layout.notes)
        roles = [pair for leg in layout.legs for pair in (layout.columns | leg.columns).items()]

        def cells(*wanted: str) -> Iterator[Cell]:
            return (c for role, index in set(roles) if role in wanted for c in table.column(index))

        numbers = map(_bare_number, cells("bid", "ask", "price", "strike", "spot"))
        self.numerals = Numerals(numbers, table.delimiter, hints)
        self.calendar = Calendar(cells("expiry", "date", "last_trade", "time", "saved"), hints)

    def map(
        self, index: int | None, read: Callable[[Cell], _Read], missing: _Missing
    ) -> list[_Read | _Missing]:
        """Each distinct cell is read once. What cannot be read is `missing`."""
        if index is None:
            return [missing] * len(self.table.rows)
        known = {}
        for line, cells in self.table.rows:
            if (cell := cells[index]) not in known:
                try:
                    known[cell] = missing if is_blank(cell) else read(cell)
                except AmbiguityError as error:
                    raise FileError(f"{self.table.source}, line {line}: {error}") from None
                except (ValueError, KeyError, TypeError):
                    known[cell] = missing
        return [known[cell] for cell in self.table.column(index)]

    def numbers(self, index: int | None) -> np.ndarray:
        read = self.map(index, lambda c: self.numerals.read("a price", _bare_number(c)), np.nan)
        values = np.array(read, float)
        return np.where(np.isfinite(values), values, np.nan)

    def words(
        self, index: int | None, meanings: Mapping[str, object], missing: object
    ) -> np.ndarray:
        return np.array(self.map(index, lambda c: meanings[keyword(c)], missing))

    def heading(self, index: int | None) -> frozenset[str]:
        return frozenset() if index is None else words_of(self.table.header[index])

    def days(self, index: int | None, role: str) -> list[When | None]:
        return self.map(index, lambda cell: self.calendar.read(role, cell), None)

    def moments(self, index: int | None, role: str) -> list[When | None]:
        def read(cell: Cell) -> When:
            day = self.calendar.read(role, cell)
            try:
                return self._zoned(index, self.calendar.read_with_time(role, cell))
            except ValueError:
                self.notes.append(
                    f"could not read the time in the {role} column, and took the day alone"
                )
                return day

        return self.map(index, read, None)

    def times(self, index: int, today: datetime.date) -> list[When | None]:
        """A column of moments, or of times of that day."""

        def read(cell: Cell) -> When:
            if re.match(r"\s*\d\d?:\d\d", str(cell)):
                return self._zoned(index, with_time("time", cell, today, str(cell)))
            return self._zoned(index, self.calendar.read_with_time("time", cell))

        return self.map(index, read, None)

    def _zoned(self, index: int | None, when: When) -> When:
        """A header may name the zone that its cells leave out."""
        if isinstance(when, datetime.datetime) and not when.tzinfo and "utc" in self.heading(index):
            return when.replace(tzinfo=datetime.UTC)
        return when


def _bare_number(cell: Cell) -> Cell:
    """Without the right after a strike, or the "s" after a settlement price."""
    return re.sub(r"(?<=\d) ?-?[CPcps]\s*$", "", cell) if isinstance(cell, str) else cell
