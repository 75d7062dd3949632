"""Books: tables with a deal in each row."""

import datetime
import difflib
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxtree.io.deals.deal_files import Deal
from jaxtree.io.deals.value_readers import brief, normal_key
from jaxtree.io.deals.vocabulary import DATE_KEYS, KEYS, WORD_KEYS
from jaxtree.io.files import FileError
from jaxtree.io.tables.cells import AmbiguityError, Calendar, Numerals, is_blank
from jaxtree.io.tables.headers import named_columns
from jaxtree.io.tables.reading import Hints, Row, Table, read_table, stripped

_SYNONYMS = {
    "id": "trade_id deal_id",
    "right": "type option_type call_put put_call callput putcall c_p cp cp_flag",
    "exercise": "style exercise_style exercise_type option_style ex_style",
    "strike": "k strike_price",
    "spot": "s spot_price underlying_price stock_price",
    "vol": "volatility sigma",
    "rate": "r rf interest interest_rate int_rate risk_free risk_free_rate",
    "div_yield": "q yield dividend_yield divyield dividend_rate",
    "maturity": "t years ttm time_to_maturity time_to_expiry maturity_years",
    "expiry": "expiration expiry_date expiration_date maturity_date",
    "valuation_date": "valuation val_date value_date as_of asof as_of_date pricing_date date",
    "quote": "market_price market_quote",
    "barrier_type": "barrier_kind",
    "barrier_rebate": "rebate",
}
_MEANINGS = {word: key for key, words in _SYNONYMS.items() for word in words.split()}
_KEYS = ("id", *(key for key in KEYS if key not in ("version", "asset")))
_DEFAULTS = {"exercise": "European exercise", "rate": "rate 0", "div_yield": "div_yield 0"}


class Book(NamedTuple):
    table: Table
    deals: list[Deal]
    notes: list[str]


def read_book(path: Path, hints: Hints, date: datetime.date | None = None) -> Book:
    """A deal for each row. Columns that are not in the vocabulary are the user's own."""
    given = {normal_key(name) for name in hints.columns.values()}

    def score(names: list[str]) -> int:
        keys = set(map(normal_key, names))
        return sum(key in _KEYS or key in _MEANINGS or key in given for key in keys)

    table = read_table(path, score, hints)
    columns = _columns(table, hints)
    table.rows = [row for row in table.rows if not _is_comment(row)]
    reader = _RowReader(table, columns, hints, date)
    deals = [reader.deal(row, number) for number, row in enumerate(table.rows, 1)]
    unused = [name for i, name in enumerate(table.header) if name and i not in columns.values()]
    assumed = [default for key, default in _DEFAULTS.items() if key not in columns]
    note = f"assumed {', '.join(assumed)}; did not use the columns {brief(unused)} (--columns)"
    return Book(table, deals, [note] if unused and assumed else [])


def _is_comment(row: Row) -> bool:
    return str(row.cells[0]).startswith("#") and all(stripped(c) == "" for c in row.cells[1:])


def _columns(table: Table, hints: Hints) -> dict[str, int]:
    columns = named_columns(table, hints, _KEYS)
    free = {i: normal_key(name) for i, name in enumerate(table.header) if i not in columns.values()}
    for meaning in (lambda name: name if name in _KEYS else None, _MEANINGS.get):
        taken = set(columns)
        for index, name in free.items():
            if (key := meaning(name)) is None or key in taken:
                continue
            if key in columns:
                raise FileError(
                    f"{table.source}: the columns {table.header[columns[key]]!r} and "
                    f"{table.header[index]!r} both give {key}: rename one, or use --columns"
                )
            columns[key] = index
    absent = [key for key in _KEYS if key not in columns and len(key) > 3]
    for index, name in free.items():
        close = difflib.get_close_matches(name, absent, 1, 0.87)
        if close and index not in columns.values():
            raise FileError(
                f"{table.source}: the column {table.header[index]!r} looks like {close[0]!r}: "
                "correct it, or if it is your own, name it less alike"
            )
    needs = [("right",), ("spot",), ("maturity", "expiry")]
    needs = needs[:1] if "tree" in columns else needs
    if missing := [" or ".join(keys) for keys in needs if not any(k in columns for k in keys)]:
        raise FileError(
            f"{table.source} has no column for {', '.join(missing)} among {brief(table.header)}: "
            "add it, or point to it with --columns"
        )
    return columns


class _RowReader:
    def __init__(
        self, table: Table, columns: dict[str, int], hints: Hints, date: datetime.date | None
    ) -> None:
        self.table, self.columns, self.date = table, columns, date

        def cells(keys: Sequence[str]) -> list[Any]:
            return [cell for key in keys if key in columns for cell in table.column(columns[key])]

        numeric = [key for key in columns if key not in ("id", *WORD_KEYS, *DATE_KEYS)]
        self.numerals = Numerals(table, cells(numeric), hints)
        self.calendar = Calendar(cells([*DATE_KEYS, "maturity"]), hints)

    def deal(self, row: Row, number: int) -> Deal:
        name = stripped(row.cells[self.columns["id"]]) if "id" in self.columns else number
        try:
            if any(stripped(cell) != "" for cell in row.cells[len(self.table.header) :]):
                raise ValueError("the row has more cells than the header: quote cells with commas")
            return Deal.parse(self._record(row), name, row.line, self.date)
        except AmbiguityError as error:
            raise FileError(f"{self.table.source}, line {row.line}: {error}") from None
        except ValueError as error:
            return Deal(name, row.line, error=str(error))

    def _record(self, row: Row) -> dict[str, Any]:
        record = {}
        for key, index in self.columns.items():
            cell = stripped(row.cells[index])
            if key == "rate" and is_blank(cell):
                raise ValueError("rate is blank: write 0 if that is meant")
            if key not in ("id", "quote") and str(cell).upper() == "#N/A":
                raise ValueError(f"{key} is #N/A: give a value, or leave the cell empty")
            if key == "id" or is_blank(cell):
                continue
            if key == "maturity" and "expiry" not in self.columns and _is_date(cell):
                key = "expiry"
            record[key] = self._value(key, cell, "%" in self.table.header[index])
        return record

    def _value(self, key: str, cell: Any, in_per_cent: bool) -> Any:
        if key in DATE_KEYS:
            return self.calendar.read(key, cell)
        if isinstance(cell, str) and cell[0] in "[{":
            try:
                return json.loads(cell)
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
    spelt = r"\d+([./-])\w+\1\d+.*|.*[A-Za-z]{3}.*\d.*|\d{8}"
    return isinstance(cell, datetime.date) or bool(re.fullmatch(spelt, str(cell)))
