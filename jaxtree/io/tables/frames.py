"""DataFrames of pandas and of Polars, to columns and back. Neither way needs PyArrow."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from jaxtree.io.tables.columns import ColumnTable, as_text, column_of, of_one_type
from jaxtree.io.tables.table import stripped

_FRAME = "the DataFrame"


def from_polars(frame: pl.DataFrame, source: str = _FRAME) -> ColumnTable:
    return _table(source, frame.columns, frame.get_columns(), len(frame))


def from_pandas(frame: Any) -> ColumnTable:
    """The named levels of its index count as columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    given = [frame.index.get_level_values(name).to_series() for name in levels]
    given += [column for _, column in frame.items()]
    labels = [*levels, *frame.columns]
    names = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in labels]
    return _table(_FRAME, names, [_from_pandas(column) for column in given], len(frame))


def _table(source: str, names: list[str], columns: list[pl.Series], rows: int) -> ColumnTable:
    return ColumnTable(source, list(map(stripped, names)), columns, np.arange(1, rows + 1), "row")


def _from_pandas(column: Any) -> pl.Series:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return pl.Series(column.to_numpy(), nan_to_null=True)
    if column.dtype.kind == "M" and column.dt.tz is None:  # one with a zone stays an object
        return pl.Series(column.to_numpy("datetime64[us]"))
    return column_of(column.astype(object).where(column.notna(), None).tolist())


def to_pandas(names: Sequence[str], columns: Sequence[pl.Series | np.ndarray]) -> Any:
    import pandas as pd  # slow to import, and the command does without it

    def converted(column: pl.Series | np.ndarray) -> Any:
        if isinstance(column, np.ndarray):
            return pd.Series(column)
        if column.dtype.is_nested() or getattr(column.dtype, "time_zone", None):
            return pd.Series(column.to_list())
        if column.dtype.is_integer() and column.has_nulls():
            return pd.Series(column.to_list(), dtype="Int64")  # a float would round a long id
        return pd.Series(column.to_numpy(writable=True))

    frame = pd.DataFrame(dict(enumerate(map(converted, columns))), copy=False)
    return frame.set_axis(list(names), axis=1)


def to_polars(names: Sequence[str], columns: Sequence[pl.Series | np.ndarray]) -> pl.DataFrame:
    """A repeated name gets a number, and a column of mixed types becomes text."""
    named: dict[str, pl.Series] = {}
    for name, column in zip(names, columns, strict=True):
        unique, count = name, 1
        while unique in named or (count > 1 and unique in names):
            count += 1
            unique = f"{name}_{count}"
        column = of_one_type(as_series(column))
        named[unique] = as_text(column) if column.dtype == pl.Object else column
    return pl.DataFrame(named)


def as_series(column: pl.Series | np.ndarray) -> pl.Series:
    """NaN in an array is a blank."""
    if isinstance(column, pl.Series):
        return column
    if column.dtype == object:
        return column_of(column.tolist())
    return pl.Series(column, nan_to_null=True)
