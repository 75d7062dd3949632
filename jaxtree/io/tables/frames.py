"""DataFrames of pandas and of Polars, to columns and back. Neither way needs PyArrow."""

import datetime
import io
import sys
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, TypeGuard

import numpy as np
import polars as pl

from jaxtree.io.files import FileError
from jaxtree.io.tables.columns import ColumnTable, as_text, column_of, of_one_type
from jaxtree.io.tables.table import stripped

if TYPE_CHECKING:
    import pandas as pd

_FRAME = "the DataFrame"
_NATIVE = str | int | float | Decimal | datetime.date | datetime.time | datetime.timedelta | None


def is_pandas(source: object) -> "TypeGuard[pd.DataFrame]":
    """Without importing it."""
    return "pandas" in sys.modules and isinstance(source, sys.modules["pandas"].DataFrame)


def is_polars(source: object) -> TypeGuard[pl.DataFrame]:
    return isinstance(source, pl.DataFrame)


def parquet_frame(data: bytes, path: Path, most_cells: int) -> pl.DataFrame:
    try:
        scan = pl.scan_parquet(io.BytesIO(data))
        if scan.select(pl.len()).collect().item() * len(scan.collect_schema()) <= most_cells:
            return scan.collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        reason = str(error).partition("\n")[0]
        raise FileError(f"{path} is not a readable Parquet file ({reason})") from None
    raise FileError(f"{path} has more than {most_cells:,} cells: split it")


def from_polars(frame: pl.DataFrame, source: str = _FRAME) -> ColumnTable:
    columns = [_of_objects(c.to_list()) if c.dtype == pl.Object else c for c in frame.get_columns()]
    return _table(source, frame.columns, columns, len(frame))


def from_pandas(frame: "pd.DataFrame") -> ColumnTable:
    """The named levels of its index count as columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    given = [frame.index.get_level_values(name).to_series() for name in levels]
    given += [column for _, column in frame.items()]
    labels = [*levels, *frame.columns]
    names = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in labels]
    return _table(_FRAME, names, [_from_pandas(column) for column in given], len(frame))


def _table(source: str, names: list[str], columns: list[pl.Series], rows: int) -> ColumnTable:
    return ColumnTable(source, list(map(stripped, names)), columns, np.arange(1, rows + 1), "row")


def _from_pandas(column: "pd.Series") -> pl.Series:
    kind, in_numpy = column.dtype.kind, isinstance(column.dtype, np.dtype)
    if in_numpy and kind in "biuf":
        return pl.Series(column.to_numpy(), nan_to_null=True)
    if in_numpy and kind in "Mm":
        return pl.Series(column.to_numpy(f"{kind}8[us]"))
    if kind == "f" and (dtype := getattr(column.dtype, "numpy_dtype", None)):  # nullable or Arrow's
        return pl.Series(column.to_numpy(dtype, na_value=np.nan), nan_to_null=True)
    cells = zip(column.astype(object).tolist(), column.notna().tolist(), strict=True)
    return _of_objects([cell if given else None for cell, given in cells])


def _of_objects(cells: list[object]) -> pl.Series:
    are_native = set(map(type, cells)) <= {str, int, float, type(None)}
    return column_of(cells if are_native else list(map(_native, cells)))


def _native(cell: object) -> object:
    """As one of Python's own types. Any sequence becomes a list, and anything unknown text."""
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return cell.astype(f"{cell.dtype.kind}8[us]").item()
    if isinstance(cell, np.floating):
        return float(str(cell))  # 0.2 is meant, not 0.200000003
    if isinstance(cell, np.generic):
        cell = cell.item()
    if isinstance(cell, _NATIVE):
        return cell
    if isinstance(cell, dict):
        return {str(key): _native(item) for key, item in cell.items()}
    if hasattr(cell, "__array__") and not (cell := np.asarray(cell)).ndim:
        return _native(cell[()])
    if isinstance(cell, list | tuple | range | np.ndarray):
        return [_entry(_native(item)) for item in cell]
    return str(cell)


def _entry(item: object) -> object:
    """A list is read as JSON, in which a length of time is spelt as Polars spells it."""
    return f"PT{item.total_seconds():f}S" if isinstance(item, datetime.timedelta) else item


def to_pandas(names: Sequence[str], columns: Sequence[pl.Series | np.ndarray]) -> "pd.DataFrame":
    import pandas as pd  # slow to import, and the command does without it

    def converted(column: pl.Series | np.ndarray) -> pd.Series:
        if isinstance(column, np.ndarray):
            return pd.Series(column)
        if column.dtype.is_nested() or getattr(column.dtype, "time_zone", None):
            return pd.Series(column.to_list())
        if column.dtype in (pl.Int128, pl.UInt128):  # which NumPy does not have
            return pd.Series(column.to_list(), dtype=object)
        if column.dtype.is_integer() and column.has_nulls():  # a float would round a long id
            return pd.Series(
                column.to_list(), dtype="UInt64" if column.dtype == pl.UInt64 else "Int64"
            )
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
