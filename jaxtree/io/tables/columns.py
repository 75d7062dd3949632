"""A table as columns, which Polars holds."""

import datetime
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from jaxtree.io.json_text import as_json
from jaxtree.io.tables.table import Cell, stripped
from jaxtree.io.tables.writing import plain

_DTYPES = {str: pl.String, float: pl.Float64, int: pl.Int64, bool: pl.Boolean}
_SIMPLE_NUMBER = r"^-?(?:0|[1-9][0-9]{0,14})(?:\.[0-9]+)?(?:[eE][+-]?[0-9]{1,2})?$"


@dataclass
class ColumnTable:
    """The cells as they were given. A column of mixed types holds Python objects.

    Attributes:
        columns: one for each name in `header`, and more if most rows are longer than it.
        lines: the number of each row's first line, or else of the row; `unit` says which.
        overflow: by line, the cells of those rows that go on beyond the last column.
    """

    source: str
    header: list[str]
    columns: list[pl.Series]
    lines: np.ndarray
    unit: str = "line"
    delimiter: str | None = None
    overflow: dict[int, list[Cell]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    def too_long(self) -> np.ndarray:
        """Which rows have something beyond the header's last name."""
        lines = [n for n, cells in self.overflow.items() if any(stripped(c) != "" for c in cells)]
        found = np.isin(self.lines, lines)
        for column in self.columns[len(self.header) :]:
            cells, codes = distinct(column)
            found |= np.array([stripped(cell) != "" for cell in cells], bool)[codes]
        return found

    def whole(self) -> tuple[list[str], list[pl.Series]]:
        """A name and a column for every cell, with the overflow."""
        columns = list(self.columns)
        rests = [self.overflow.get(n, ()) for n in self.lines.tolist()] if self.overflow else []
        for index in range(max(map(len, rests), default=0)):
            columns.append(column_of([rest[index] if index < len(rest) else "" for rest in rests]))
        return self.header + [""] * (len(columns) - len(self.header)), columns


def column_of(cells: Sequence[object]) -> pl.Series:
    """Python values as a column of their one type, or else of objects. None is a blank."""
    types = set(map(type, cells)) - {type(None)} or {str}
    if len(types) == 1 and (dtype := _DTYPES.get(types.pop())):
        try:
            return pl.Series(cells, dtype=dtype)
        except (TypeError, OverflowError, UnicodeError):  # a huge integer, or half a character
            pass
    return pl.Series(cells, dtype=pl.Object)


def readable(column: pl.Series) -> pl.Series:
    """A column of any type as one of the few that a file has. Lists are spelt out as JSON."""
    if column.dtype.is_nested():
        encoded = pl.select(pl.struct(a=pl.lit(column)).struct.json_encode()).to_series()
        column = encoded.str.strip_prefix('{"a":').str.strip_suffix("}").replace("null", None)
    elif column.dtype in (pl.Categorical, pl.Enum, pl.Null):
        column = column.cast(pl.String)
    elif column.dtype in (pl.Float32, pl.Decimal):
        column = column.cast(pl.String).cast(pl.Float64)  # 0.2 is meant, not 0.200000003
    if column.dtype == pl.String:
        return column.fill_null("")
    return column.fill_nan(None) if column.dtype.is_float() else column


def distinct(column: pl.Series) -> tuple[list[object], np.ndarray]:
    """The different cells of a `readable` column, and which of them each row has."""
    if column.dtype == pl.Object:
        seen: dict[tuple[type, Hashable], int] = {}  # by type too, since True == 1
        cells = map(_hashable, column.to_list())
        codes = np.array([seen.setdefault((type(cell), cell), len(seen)) for cell in cells], int)
        return [cell for _, cell in seen], codes
    physical = column.to_physical()
    first = physical.arg_unique()
    codes = physical.replace_strict(physical.gather(first), pl.Series(np.arange(len(first))))
    values: list[object] = ["" if cell is None else cell for cell in column.gather(first).to_list()]
    return values, codes.to_numpy().astype(int, copy=False)


def _hashable(cell: object) -> Hashable:
    if isinstance(cell, list | dict):
        return as_json(cell, None)
    if isinstance(cell, str | int | float | datetime.date | datetime.timedelta):
        return cell
    return "" if cell is None else str(cell)


def as_text(column: pl.Series) -> pl.Series:
    """A column as `str` spells its cells."""
    cells = (plain(cell) for cell in column.to_list())
    texts = [c if c is None else str(c).encode(errors="backslashreplace").decode() for c in cells]
    return pl.Series(texts, dtype=pl.String)


def inferred(column: pl.Series) -> pl.Series:
    """A file's column with blanks as nulls, and as numbers if all are. "007" is not a number."""
    if column.dtype == pl.Object:
        return of_one_type(
            column_of(
                [None if c == "" else str(c) if isinstance(c, str) else c for c in column.to_list()]
            )
        )
    if column.dtype != pl.String:
        return column
    column = column.replace("", None)
    if column.null_count() == len(column) or not column.str.contains(_SIMPLE_NUMBER).all():
        return column
    return column.cast(pl.Float64 if column.str.contains("[.eE]").any() else pl.Int64)


def of_one_type(column: pl.Series) -> pl.Series:
    """Python objects as the type that they share, such as numbers, dates or lists, if any."""
    if column.dtype != pl.Object:
        return column
    cells = column.to_list()
    types = set(map(type, cells)) - {type(None)}
    try:
        if types == {int, float} and all(abs(c) <= 2**53 for c in cells if isinstance(c, int)):
            return pl.Series(cells, dtype=pl.Float64)
        if types == {list} and _is_numeric(cells):
            return pl.Series(cells, strict=False)  # else a first row of integers would round all
        return pl.Series(cells) if len(types) == 1 else column
    except (TypeError, ValueError, OverflowError, pl.exceptions.PolarsError):
        return column


def _is_numeric(cell: object) -> bool:
    if isinstance(cell, list):
        return all(map(_is_numeric, cell))
    return isinstance(cell, int | float | None)
