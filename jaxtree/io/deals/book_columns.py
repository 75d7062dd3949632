"""Checking a book column by column.

Plain numbers pass a column at a time. Every other cell goes through the readers of single values,
once for all the rows that have it, so a message is the same as for a deal on its own. A row keeps
its first error: of the cells' spelling, and then of their values.
"""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import polars as pl

from jaxtree.io.deals import vocabulary
from jaxtree.io.deals.book_cells import SPELT_DATE, CellReader
from jaxtree.io.deals.fields import Deals, Field, Overlay
from jaxtree.io.deals.later_keys import LATER_KEYS, YIELDS_TO
from jaxtree.io.deals.value_readers import MOST_YEARS, Numeric, pairs
from jaxtree.io.deals.vocabulary import DATE_KEYS, FILE_KEYS, KEYS, TABLES, WORD_KEYS
from jaxtree.io.files import FileError
from jaxtree.io.tables.cells import AmbiguityError, Numerals, is_blank
from jaxtree.io.tables.column_numbers import NumberColumn, hundredths, lists_of_pairs
from jaxtree.io.tables.columns import ColumnTable, distinct, readable
from jaxtree.io.tables.dates import Calendar
from jaxtree.io.tables.table import Hints, UnknownCell, stripped
from jaxtree.io.words import brief, normal_key

_Value = TypeVar("_Value", covariant=True)
_Other = TypeVar("_Other")


class _RowValues(NamedTuple, Generic[_Value]):
    """A value for each of some rows: `values[choices[i]]` for `rows[i]`."""

    rows: np.ndarray
    values: Sequence[_Value]
    choices: np.ndarray

    def only(self, found: dict[int, _Other]) -> "_RowValues[_Other]":
        """The rows whose value's index is in `found`, with what it has for them."""
        places = np.full(len(self.values), -1)
        places[list(found)] = np.arange(len(found))
        choices = places[self.choices]
        return _RowValues(self.rows[choices >= 0], list(found.values()), choices[choices >= 0])

    def by_key(
        self, records: Callable[[_Value], Mapping[str, object]]
    ) -> Iterator[tuple[str, "_RowValues[object]"]]:
        found = defaultdict(dict)
        for index, value in enumerate(self.values):
            for key, item in records(value).items():
                if item is not None and item != []:
                    found[key][index] = item
        return ((key, self.only(items)) for key, items in found.items())


def check_book(
    table: ColumnTable,
    columns: dict[str, int],
    hints: Hints,
    folder: Path,
    overlay: Overlay | None = None,
) -> Deals:
    """A deal for each row. `columns` has each key's index, and files are named from `folder`."""
    first = {key: i for key, i in columns.items() if key not in (*LATER_KEYS, "symbol")}
    checker = _Checker(table, first, hints, overlay or Overlay(len(table)))
    checker.check_values(checker.read_cells(), folder)
    checker.overlay.apply(checker.fields, checker.errors)
    for key in sorted(columns.keys() & LATER_KEYS.keys()):
        checker.take_later(key, columns[key], folder, named=key in map(normal_key, hints.columns))

    def ids() -> list[object]:
        if "id" not in columns:
            return list(range(1, len(table) + 1))
        return [stripped(cell) for cell in table.columns[columns["id"]].to_list()]

    return Deals(
        dict(checker.fields), checker.errors, table.lines, ids, table.unit, sorted(checker.notes)
    )


class _Checker:
    def __init__(
        self, table: ColumnTable, columns: dict[str, int], hints: Hints, overlay: Overlay
    ) -> None:
        self.table, self.overlay = table, overlay
        self.cells = {k: readable(table.columns[i]) for k, i in columns.items() if k != "id"}
        self.in_per_cent = {key: "%" in table.header[index] for key, index in columns.items()}
        self.numbers = {
            key: NumberColumn(cells)
            for key, cells in self.cells.items()
            if key not in (*WORD_KEYS, *DATE_KEYS)
        }
        witnesses = (cell for column in self.numbers.values() for cell in column.witnesses())
        numerals = Numerals(witnesses, table.delimiter, hints)
        self.reader = CellReader(numerals, Calendar(self._dates(), hints), "expiry" in columns)

        self.fields = defaultdict(lambda: Field.absent(len(table)))
        self.fields.update({key: Field.absent(len(table)) for key in self.cells})
        self.errors = np.full(len(table), None, object)
        self.good = np.ones(len(table), bool)
        self.ambiguous: set[str] = set()
        self.notes: set[str] = set()

    def _dates(self) -> Iterator[object]:
        """The cells that may tell the order of day and month."""
        for key in self.cells.keys() & {*DATE_KEYS, "maturity"}:
            cells = self.cells[key]
            if cells.dtype == pl.String:
                yield from cells.filter(cells.str.contains(r"\d[./-] ?\d+[./-]")).unique()
            elif cells.dtype == pl.Object:
                yield from distinct(cells)[0]

    def _fail(self, messages: _RowValues[str]) -> None:
        first = self.good[messages.rows]
        rows = messages.rows[first]
        self.errors[rows] = np.array(messages.values, object)[messages.choices[first]]
        self.good[rows] = False

    def _each(
        self, read: Callable[[object], _Other], given: _RowValues[object]
    ) -> _RowValues[_Other]:
        """What `read` makes of each value. The rows of those that it refuses fail."""
        results, refusals = {}, {}
        for index in np.unique(given.choices[self.good[given.rows]]).tolist():
            try:
                results[index] = read(given.values[index])
            except ValueError as error:
                refusals[index] = str(error)
                if isinstance(error, AmbiguityError):
                    self.ambiguous.add(str(error))
        self._fail(given.only(refusals))
        return given.only(results)

    def read_cells(self) -> list[tuple[str, _RowValues[object]]]:
        """Store the plain numbers, and return the other values, which are yet to be checked."""
        rows = np.flatnonzero(self.table.too_long())
        message = "the row has more cells than the header: quote cells with commas"
        self._fail(_RowValues(rows, [message], np.zeros_like(rows)))
        unchecked = []
        for key, cells in self.cells.items():
            left = self.good & self._counting(key, cells)
            if KEYS[key] is pairs:
                self._take_pairs(key, left)
            elif key in self.numbers:
                unchecked += self._take_numbers(key, left)
            if left.any():
                given = _RowValues(np.flatnonzero(left), *distinct(cells.filter(left)))
                read = functools.partial(self.reader.read, key, in_per_cent=self.in_per_cent[key])
                unchecked += self._each(read, given).by_key(lambda pair: dict([pair]))
        self._refuse_ambiguity()
        return unchecked

    def _counting(self, key: str, cells: pl.Series) -> np.ndarray | np.bool_:
        """The rows in which a column is read."""
        if key not in self.overlay.hidden:
            return np.True_
        values, codes = distinct(cells)
        filled = ~np.array([is_blank(cell) for cell in values], bool)[codes]
        if (filled & self.overlay.giving_way[key]).any():
            self.overlay.replaced.add(key)
        return ~self.overlay.hidden[key] & (filled | ~self.overlay.may_be_blank)

    def _take_numbers(self, key: str, left: np.ndarray) -> list[tuple[str, _RowValues[object]]]:
        """Unmark in `left` the cells that are plain numbers, and return those that do not pass."""
        cells, column = self.cells[key], self.numbers.pop(key)
        target = "barrier_level" if key == "barrier" and "barrier_level" not in self.cells else key
        check = KEYS[target]
        if not isinstance(check, Numeric) or (self.in_per_cent[key] and cells.dtype != pl.String):
            return []
        values = column.values(self.reader.numerals)
        per_cent = column.per_cent | self.in_per_cent[key]
        if per_cent.any():
            values[per_cent] = hundredths(values[per_cent])
        plain = left & np.isfinite(values)
        if self.reader.takes_dates(key) and plain.any() and not cells.dtype.is_float():
            plain &= (
                ~cells.cast(pl.String)
                .str.contains(rf"^\s*(?:{SPELT_DATE})\s*$")
                .fill_null(False)
                .to_numpy()
            )
        passed = plain & check.passes(values, per_cent)
        numbers = values[passed]
        self.fields[target].put_numbers(
            np.flatnonzero(passed), numbers[:, None] if check.listed else numbers
        )
        refused = plain & ~passed & ~per_cent
        left &= ~(passed | refused)
        numbers, choices = np.unique(values[refused], return_inverse=True)
        return [(key, _RowValues(np.flatnonzero(refused), numbers.tolist(), choices))]

    def _take_pairs(self, key: str, left: np.ndarray) -> None:
        """Unmark in `left` the cells that are plain lists of times and amounts."""
        for rows, numbers in lists_of_pairs(self.cells[key]):
            passed = (np.isfinite(numbers).all(-1) & (numbers[..., 0] <= MOST_YEARS)).all(-1)
            passed &= left[rows]
            self.fields[key].put_numbers(rows[passed], numbers[passed])
            left[rows[passed]] = False

    def _refuse_ambiguity(self) -> None:
        """What one cell leaves open is open in the whole table."""
        if self.ambiguous:
            row = next(row for row, error in enumerate(self.errors) if error in self.ambiguous)
            place = f"{self.table.source}, {self.table.unit} {self.table.lines[row]}"
            raise FileError(f"{place}: {self.errors[row]}")

    def check_values(self, unchecked: list[tuple[str, _RowValues[object]]], folder: Path) -> None:
        """A `barrier` is spelt out into flat keys, which go before the columns of those names."""
        spelt = []
        for given in (given for key, given in unchecked if key == "barrier"):
            spelt += self._each(vocabulary.barrier_keys, given).by_key(dict)
        for key, given in unchecked:
            for overriding in (other.rows for name, other in spelt if name == key):
                own = ~np.isin(given.rows, overriding)
                given = _RowValues(given.rows[own], given.values, given.choices[own])
            if key != "barrier":
                self._store(key, given, folder)
        for key, given in spelt:
            self._store(key, given, folder)

    def _store(self, key: str, given: _RowValues[object], folder: Path) -> None:
        rows, values, choices = self._each(functools.partial(KEYS[key], key), given)
        if key in FILE_KEYS:
            values = [vocabulary.located(value, folder) for value in values]
        self.fields[key].put(rows, values, choices)

    def take_later(self, key: str, index: int, folder: Path, named: bool) -> None:
        """Read a column of one of the `LATER_KEYS`, unless it is the user's own."""
        applies, header = self.good & LATER_KEYS[key](self.fields), self.table.header[index]
        column = readable(self.table.columns[index])
        applies &= self._counting(key, column)
        if key in YIELDS_TO and not named:
            taken = applies & self.fields[YIELDS_TO[key]].given
            if not all(map(is_blank, distinct(column.filter(taken))[0])):
                self.notes.add(f"took {header!r} as your own in the rows with a {YIELDS_TO[key]}")
            applies &= ~taken
        cells = distinct(column.filter(applies))

        def read(cell: object) -> object:
            return self.reader.read(key, cell, "%" in header)[1]

        def is_a_value(cell: object) -> bool:
            with contextlib.suppress(ValueError):
                return KEYS[key](key, read(cell)) is not None
            return isinstance(cell, UnknownCell) or str(cell).startswith("#")

        filled = [cell for cell in cells[0] if not is_blank(cell)]
        if filled and not named and not any(map(is_a_value, filled)):
            self.notes.add(
                f"took the column {header!r} as your own: {brief(filled[0])} is no {key}"
            )
            return
        values = self._each(read, _RowValues(np.flatnonzero(applies), *cells))
        for _, given in values.by_key(lambda value: {key: value}):
            if key not in TABLES:
                self._store(key, given, folder)
                continue
            flat = self._each(functools.partial(vocabulary.spelt_out, key), given)
            for name, numbers in flat.by_key(dict):
                self._store(name, numbers, folder)
