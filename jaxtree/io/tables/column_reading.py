"""Reading a file into columns: CSV, xlsx or Parquet.

Polars splits the lines of a CSV file that every parser would split alike. The others, such as a
cell of several lines or a stray quotation mark, go through the reader of rows.
"""

import itertools
import os
import re
import statistics
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import polars as pl

from jaxtree.io.files import MOST_BYTES, FileError, read_bytes
from jaxtree.io.tables.columns import ColumnTable, column_of
from jaxtree.io.tables.frames import from_pandas, from_polars, is_pandas, is_polars, parquet_frame
from jaxtree.io.tables.reading import LINE, OpenTable, is_parquet, open_table, split_cells
from jaxtree.io.tables.table import (
    MOST_COLUMNS,
    Cell,
    HeaderScore,
    Hints,
    TableRow,
    check_padding,
    stripped,
)

_BLOCK = 2**16
"""The lines that are split at once."""

_MOST_CELLS = 10**8


def column_table(source: object, score: HeaderScore, hints: Hints) -> ColumnTable:
    """Of a path, or of a frame of pandas or Polars."""
    if isinstance(source, str | os.PathLike):
        return read_columns(Path(source), score, hints)
    if is_pandas(source):
        return from_pandas(source)
    if is_polars(source):
        return from_polars(source)
    raise TypeError(
        f"book is a {type(source).__name__}: give a path, or a DataFrame of pandas or Polars"
    )


def read_columns(path: Path, score: HeaderScore, hints: Hints) -> ColumnTable:
    """The table that `read_table` finds, without the lines that are only a # comment."""
    data = read_bytes(path)
    if is_parquet(data):
        return from_polars(parquet_frame(data, path, _MOST_CELLS), str(path))
    file = open_table(data, path, score, hints, MOST_BYTES)
    del data
    usual = statistics.median_low([len(row.cells) for row in file.first] or [0])
    width = max(len(file.header), min(usual, MOST_COLUMNS))
    overflow: dict[int, list[Cell]] = {}
    if file.delimiter is None or not file.first:
        lines, cells = _transposed(file.rows(), width, overflow)
        columns = [column_of(column) for column in cells]
    else:
        splitter = _Splitter(file, width, overflow)
        filled = splitter.lines.str.len_bytes().gt(1).sum()
        check_padding(path, int(filled) * width - len(file.text))
        frame = pl.concat(splitter.blocks())
        lines, columns = frame["line"].to_numpy(), frame.drop("line").get_columns()
    longest = max(map(len, overflow.values()), default=0)
    if width + longest > 2 * MOST_COLUMNS:
        raise FileError(f"{path} has a row of more than {2 * MOST_COLUMNS} cells")
    check_padding(path, longest * (len(lines) - len(overflow)))
    return ColumnTable(str(path), file.header, columns, lines, "line", file.delimiter, overflow)


def _transposed(
    rows: Iterable[TableRow], width: int, overflow: dict[int, list[Cell]]
) -> tuple[np.ndarray, list[list[Cell]]]:
    """The rows' lines, and `width` columns. What lies beyond those is added to `overflow`."""
    lines, flat = [], []
    for line, cells in itertools.filterfalse(_is_comment, rows):
        lines.append(line)
        flat += cells[:width] + [""] * (width - len(cells))
        if len(cells) > width:
            overflow[line] = cells[width:]
    return np.array(lines, np.int64), [flat[index::width] for index in range(width)]


def _is_comment(row: TableRow) -> bool:
    return str(row.cells[0]).startswith("#") and all(stripped(c) == "" for c in row.cells[1:])


class _Splitter:
    """Splits the lines under a CSV file's header into frames of text, with a column `line`."""

    def __init__(self, file: OpenTable, width: int, overflow: dict[int, list[Cell]]) -> None:
        assert file.delimiter is not None
        self.file, self.delimiter, self.overflow = file, file.delimiter, overflow
        self.names = [str(index) for index in range(width)]
        self.lines = pl.Series([file.text]).str.extract_all(LINE)[0]
        self.next = file.first[0].line - 1
        """The index of the first line that is not yet read."""

    def blocks(self) -> Iterator[pl.DataFrame]:
        while (start := self.next) < len(self.lines):
            block = self.lines.slice(start, _BLOCK).str.strip_chars_end("\r\n")
            simple = self._are_simple(block)
            rows = self.file.tidied(self._other_rows(start, simple))
            lines, cells = _transposed(rows, len(self.names), self.overflow)
            others = pl.DataFrame(cells, dict.fromkeys(self.names, pl.String), orient="col")
            frames = [
                self._split(block.filter(simple)).with_columns(
                    line=pl.Series(start + 1 + np.flatnonzero(simple))
                ),
                others.with_columns(line=pl.Series(lines)),
            ]
            self.next = max(self.next, start + len(block))
            yield pl.concat(frames).sort("line") if len(lines) else frames[0]

    def _are_simple(self, lines: pl.Series) -> np.ndarray:
        """Which are well formed and not too long, and surely no blank, comment or header."""
        mark = f"\\x{ord(self.delimiter):02x}"
        cell = f'(?:[^"{mark}]*|"(?:(?:[^" ]|"")(?:[^"]|"")*)?")'
        words = re.findall("[A-Za-z]+", " ".join(self.file.header))
        header = ".*".join(word[:20] for word in words[:8])
        comment = f'^ *(?:"#|#[^{mark}]*(?:{mark}[^0-9]*)?$)'
        unquoted = lines.str.replace_all('"[^"]*"', "")
        simple = (
            lines.str.contains(f"^{cell}(?:{mark}{cell})*$")
            & (unquoted.str.count_matches(self.delimiter, literal=True) < len(self.names))
            & lines.str.contains("[0-9]")
            & ~lines.str.contains(header)
            & ~lines.str.contains(comment)
        )
        return simple.to_numpy(writable=True)

    def _other_rows(self, start: int, simple: np.ndarray) -> Iterator[TableRow]:
        """A row may run on over lines that looked simple, which are then unmarked."""
        reader = split_cells(self._unread(), self.delimiter)
        for index in (start + np.flatnonzero(~simple)).tolist():
            if index >= self.next:
                self.next = index
                yield TableRow(index + 1, list(next(reader)))
                simple[index - start : self.next - start] = False

    def _unread(self) -> Iterator[str]:
        while self.next < len(self.lines):
            self.next += 1
            yield self.lines.item(self.next - 1)

    def _split(self, lines: pl.Series) -> pl.DataFrame:
        text = self.delimiter.join(self.names) + "\n" + lines.str.join("\n").item()
        frame = pl.read_csv(text.encode(), separator=self.delimiter, infer_schema=False)
        return frame.select(pl.all().str.strip_chars_start(" ").fill_null(""))
