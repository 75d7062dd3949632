"""Writing columns as CSV, xlsx or Parquet."""

import io
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from jaxtree.core.slices import Progress
from jaxtree.io.files import replacing
from jaxtree.io.tables.columns import as_text
from jaxtree.io.tables.frames import as_series, to_polars
from jaxtree.io.tables.writing import FORMULA, SIGNED_NUMBER, inert, new_csv, write_csv, write_rows

_BLOCK = 2**16


def write_columns(
    path: Path,
    header: list[str],
    columns: Sequence[pl.Series | np.ndarray],
    progress: Progress | None = None,
) -> None:
    """The format follows the suffix. Polars fills a buffer, so that I/O errors are Python's."""
    suffix, rows = path.suffix.lower(), len(columns[0])

    def blocks() -> Iterator[list[pl.Series]]:
        for start in range(0, rows, _BLOCK):
            yield [as_series(column[start : start + _BLOCK]) for column in columns]
            if progress is not None:
                progress(min(1.0, (start + _BLOCK) / rows))

    if suffix == ".xlsx":
        write_rows(path, header, (row for block in blocks() for row in _rows(block)), rows)
    elif suffix == ".parquet":
        buffer = io.BytesIO()
        to_polars(header, columns).write_parquet(buffer)
        with replacing(path) as draft:
            draft.write_bytes(buffer.getbuffer())
    else:
        with new_csv(path) as file:
            write_csv(file, [header])
            file.writelines(map(_csv_text, blocks()))


def _rows(columns: list[pl.Series]) -> Iterator[tuple[object, ...]]:
    return zip(*(column.to_list() for column in columns), strict=True)


def _csv_text(columns: list[pl.Series]) -> str:
    frame = pl.DataFrame({str(i): _for_csv(column) for i, column in enumerate(columns)})
    return frame.write_csv(include_header=False, line_terminator="\r\n")


def _for_csv(column: pl.Series) -> pl.Series:
    """What `writing.plain` and `writing.inert` do to a cell."""
    if column.dtype.is_float():
        return column.set(~column.is_finite().fill_null(True), None)
    if column.dtype.is_numeric() or column.dtype == pl.Date:
        return column
    if column.dtype != pl.String:
        column = as_text(column)
    risky = (column.str.contains(FORMULA) & ~column.str.contains(SIGNED_NUMBER)).arg_true()
    if len(risky):
        column = column.clone().scatter(risky, list(map(inert, column.gather(risky))))
    return column.replace("", None)  # which Polars writes without quotation marks
