"""Finding the table in a file as people save it: CSV in any dialect and encoding, or xlsx."""

import csv
import datetime
import itertools
import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

from jaxtree.io.files import MOST_BYTES, FileError, decode, read_bytes
from jaxtree.io.json_text import LINES_SUFFIXES, Json, parse_json
from jaxtree.io.tables.table import (
    MOST_COLUMNS,
    Cell,
    HeaderScore,
    Hints,
    Table,
    TableRow,
    check_padding,
    stripped,
)
from jaxtree.io.tables.workbooks import read_sheets

if TYPE_CHECKING:
    from _csv import Reader

    import pandas as pd
    import polars as pl

LINE = r"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+"
"""A line of text with its end, as any system writes it."""

_HEADER_SEARCH = 60
"""The filled rows, from the top, among which the header is looked for."""

_DELIMITERS = ",;\t|"

_OLD_EXCEL, _ZIP = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"
"""The first bytes of an xls and of an xlsx file."""

_MOST_CELLS_IN_ROWS = 2 * 10**7

FromJson = Callable[[Json, str], Table]

Frame: TypeAlias = "pd.DataFrame | pl.DataFrame"

Source: TypeAlias = "str | os.PathLike | Frame | pd.Series | pl.Series | dict"
"""A path, a DataFrame, a Series, or what JSON was parsed to."""

Sources: TypeAlias = "Source | Iterable[Source]"


@dataclass
class OpenTable:
    """A file whose header is found. `first` are a few rows under it, and `rest` is not yet read.

    A workbook has no `delimiter` and no `text`.
    """

    path: Path
    header: list[str]
    titles: list[TableRow]
    first: list[TableRow]
    rest: Iterator[TableRow]
    delimiter: str | None
    text: str

    def rows(self) -> Iterator[TableRow]:
        return self.tidied(itertools.chain(self.first, self.rest))

    def tidied(self, rows: Iterable[TableRow]) -> Iterator[TableRow]:
        """Without blank rows and repeated headers, and at least as long as the header."""
        width, padding = len(self.header), 0
        for row in filter(_is_filled, rows):
            if [stripped(cell) for cell in row.cells[:width]] != self.header:
                self._check_quotes(row)
                check_padding(self.path, padding := padding + max(0, width - len(row.cells)))
                yield TableRow(row.line, row.cells + [""] * (width - len(row.cells)))

    def _check_quotes(self, row: TableRow) -> None:
        """A stray quotation mark would swallow the rows after it into one cell."""
        if self.delimiter is None:
            return
        as_in_a_row = max(2, len(self.header) - 1)
        later = (
            line for cell in map(str, row.cells) if "\n" in cell for line in cell.split("\n")[1:]
        )
        if any(line.count(self.delimiter) >= as_in_a_row for line in later):
            raise FileError(f"{self.path}, line {row.line}: a quotation mark is not closed")


def row_readings(
    data: bytes, path: Path, hints: Hints, most: int = MOST_BYTES
) -> tuple[str, list[tuple[str | None, Iterator[TableRow]]]]:
    """A file's text, and its rows by each delimiter. A workbook has those of each sheet."""
    if data.startswith(_OLD_EXCEL):
        raise FileError(f"{path} is an old or encrypted Excel file: save it as xlsx or CSV")
    if data.startswith(_ZIP):
        return "", [(None, rows) for rows in read_sheets(data, path, hints.sheet, most)]
    text = decode(data, path, hints.encoding)
    return text, [(mark, _csv_rows(text, mark, path)) for mark in _DELIMITERS]


def open_table(data: bytes, path: Path, score: HeaderScore, hints: Hints, most: int) -> OpenTable:
    """The header is the row that `score` likes best, with any delimiter or on any sheet."""
    text, candidates = row_readings(data, path, hints, most)
    found = []
    for delimiter, rows in candidates:
        top = list(itertools.islice(filter(_is_filled, rows), _HEADER_SEARCH))
        scores = [score(names) + _over_numbered(names, hints) for names in map(_names, top)]
        if scores:
            at, widest = scores.index(max(scores)), max(len(row.cells) for row in top)
            rank = sum(index < widest for index in hints.numbered), scores[at]
            found.append((rank, len(top[at].cells), at, top, rows, delimiter))
    if not found:
        raise FileError(f"{path} is empty")
    best, _, at, top, rest, delimiter = max(found, key=lambda candidate: candidate[:2])
    if delimiter is None and sum(candidate[0] == best for candidate in found) > 1 and best[1] > 1:
        raise FileError(f"{path} has several sheets that look alike: name one with --sheet")
    header = _names(top[at])
    while header and not header[-1]:
        header.pop()
    widest = max(len(row.cells) for row in top[at:])
    wanted = max((index + 1 for index in hints.numbered if index < widest), default=0)
    header += [""] * (wanted - len(header))
    if len(header) > MOST_COLUMNS:
        raise FileError(f"{path} has more than {MOST_COLUMNS} columns")
    first = top[at + 1 :] or list(itertools.islice(rest, 1))
    return OpenTable(path, header, top[:at], first, rest, delimiter, text)


def _over_numbered(names: list[str], hints: Hints) -> int:
    """A header has words over the columns that the user gives by their numbers."""
    return sum(names[index][:1].isalpha() for index in hints.numbered if index < len(names))


def read_table(
    path: Path,
    score: HeaderScore,
    hints: Hints,
    most: int = MOST_BYTES,
    from_json: FromJson | None = None,
) -> Table:
    data = read_bytes(path, most)
    if is_parquet(data):
        from jaxtree.io.tables.frames import parquet_frame  # Polars is slow to import

        return _from_frame(parquet_frame(data, path, _MOST_CELLS_IN_ROWS), str(path))
    if from_json is not None and path.suffix.lower() in (".json", ".jsonc", *LINES_SUFFIXES):
        return from_json(parse_json(decode(data, path, hints.encoding), path), str(path))
    file = open_table(data, path, score, hints, most)
    return Table(str(path), file.header, list(file.rows()), file.titles, file.delimiter)


def is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1") and b"\0" in data


def read_tables(
    sources: Sources, score: HeaderScore, hints: Hints, most: int, from_json: FromJson | None = None
) -> Iterator[Table]:
    """The table of each path or DataFrame."""
    if _is_series(sources):
        listed: list[object] = [sources.to_frame()]
    elif isinstance(sources, str | os.PathLike | dict) or _is_frame(sources):
        listed = [sources]
    else:
        listed = list(sources) if isinstance(sources, Iterable) else [sources]
    if not listed:
        raise FileError("no file was given")
    for source in listed:
        if isinstance(source, str | os.PathLike):
            yield read_table(Path(source), score, hints, most, from_json)
        elif _is_frame(source):
            yield _from_frame(source, "the DataFrame")
        elif isinstance(source, dict) and from_json is not None:
            yield from_json(source, "the dictionary")
        else:
            raise TypeError(f"cannot read a {type(source).__name__}: give a path or a DataFrame")


def _is_frame(source: object) -> TypeGuard[Frame]:
    """Neither library is imported to tell."""
    return hasattr(source, "columns")


def _is_series(source: object) -> "TypeGuard[pd.Series | pl.Series]":
    return hasattr(source, "to_frame")


def _from_frame(frame: Any, source: str) -> Table:
    """`frame` is of pandas or of Polars."""
    if hasattr(frame, "iter_rows"):  # Polars
        cells = [list(map(_plain_cell, row)) for row in frame.iter_rows()]
    else:
        if any(frame.index.names) or frame.index.dtype.kind == "M":
            names = [name or "date" for name in frame.index.names]
            frame = frame.rename_axis(names).reset_index(drop=bool(set(names) & set(frame.columns)))
        cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
        cells = [list(map(_plain_cell, row)) for row in cells]
    names = [list(map(str, name if isinstance(name, tuple) else [name])) for name in frame.columns]
    header = [" ".join(name).strip() for name in names]
    return Table(source, header, [TableRow(line, row) for line, row in enumerate(cells, 1)])


def _plain_cell(cell: object) -> Cell:
    if isinstance(cell, str | int | float | datetime.date):
        return "" if cell != cell else cell
    return "" if cell is None else str(cell)


def _is_filled(row: TableRow) -> bool:
    return any(stripped(cell) != "" for cell in row.cells)


def _names(row: TableRow) -> list[str]:
    return [stripped(str(cell)) for cell in row.cells]


def split_cells(lines: Iterable[str], delimiter: str) -> "Reader":
    """A reader of the `csv` module, in the one dialect that all files are read in."""
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _csv_rows(text: str, delimiter: str, path: Path) -> Iterator[TableRow]:
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    reader = split_cells((match[0] for match in re.finditer(LINE, text)), delimiter)
    line = 1
    try:
        for cells in reader:
            yield TableRow(line, list(cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise FileError(f"{path}, line {line}: {error}") from None
