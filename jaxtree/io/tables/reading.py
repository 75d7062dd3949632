"""The one reader of tables, as people save them: CSV in any dialect and encoding, or xlsx."""

import csv
import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from jaxtree.io.files import MOST_BYTES, FileError, decode, read_bytes

_HEADER_SEARCH = 60
_DELIMITERS = ",;\t|"
_MOST_COLUMNS = 2000

Sources = Any
"""A path or a pandas DataFrame, or a sequence of them."""

HeaderScore = Callable[[list[str]], int]
"""How many of a row's cells name a column that the caller knows."""


@dataclass(frozen=True)
class Hints:
    """What a file cannot say of itself. Each has a command-line flag of the same name."""

    encoding: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    columns: Mapping[str, str] = field(default_factory=dict)


class Row(NamedTuple):
    """Cells are text, or from a workbook also numbers and dates. A blank is empty text."""

    line: int
    cells: list[Any]


@dataclass
class Table:
    """Every row is at least as long as the header. `titles` are the rows above the header."""

    source: str
    header: list[str]
    rows: list[Row]
    titles: list[Row] = field(default_factory=list)
    delimiter: str | None = None

    def column(self, index: int) -> list[Any]:
        return [row.cells[index] for row in self.rows]


def read_table(path: Path, score: HeaderScore, hints: Hints, most: int = MOST_BYTES) -> Table:
    """The table under the row that `score` likes best, without blank rows or repeated headers."""
    data = read_bytes(path, most)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError(f"{path} is an old or encrypted Excel file: save it as xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        candidates = [(None, rows) for rows in _sheets(data, path, hints.sheet, most)]
    else:
        text = decode(data, path, hints.encoding)
        candidates = [(mark, _csv_rows(text, mark, path)) for mark in _DELIMITERS]

    found = []
    for delimiter, rows in candidates:
        rows = (row for row in rows if any(cell != "" for cell in map(stripped, row.cells)))
        top = list(itertools.islice(rows, _HEADER_SEARCH))
        scores = [score(_names(row)) for row in top]
        if scores:
            at = scores.index(max(scores))
            found.append((scores[at], len(top[at].cells), at, top, rows, delimiter))
    if not found:
        raise FileError(f"{path} is empty")
    best, _, at, top, rest, delimiter = max(found, key=lambda candidate: candidate[:2])
    if delimiter is None and sum(candidate[0] == best for candidate in found) > 1 and best > 1:
        raise FileError(f"{path} has several sheets that look alike: name one with --sheet")
    header = _names(top[at])
    while header and not header[-1]:
        header.pop()
    if len(header) > _MOST_COLUMNS:
        raise FileError(f"{path} has more than {_MOST_COLUMNS} columns")
    rows = [
        Row(line, cells + [""] * (len(header) - len(cells)))
        for line, cells in itertools.chain(top[at + 1 :], rest)
        if [stripped(cell) for cell in cells[: len(header)]] != header
    ]
    if delimiter is not None:
        _check_quotes(rows, delimiter, len(header), path)
    return Table(str(path), header, rows, top[:at], delimiter)


def read_tables(sources: Sources, score: HeaderScore, hints: Hints, most: int) -> Iterator[Table]:
    """The table of each path or DataFrame."""
    sources = sources.to_frame() if hasattr(sources, "to_frame") else sources
    single = isinstance(sources, str | os.PathLike) or hasattr(sources, "columns")
    given: Any = [sources] if single else sources
    if not (listed := list(given)):
        raise FileError("no file was given")
    for source in listed:
        if isinstance(source, str | os.PathLike):
            yield read_table(Path(source), score, hints, most)
        elif hasattr(source, "columns"):
            yield _from_frame(source)
        else:
            raise TypeError(f"cannot read a {type(source).__name__}: give a path or a DataFrame")


def _from_frame(frame: Any) -> Table:
    if any(frame.index.names) or frame.index.dtype.kind == "M":
        names = [name or "date" for name in frame.index.names]
        frame = frame.rename_axis(names).reset_index(drop=bool(set(names) & set(frame.columns)))
    header = [" ".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in frame.columns]
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    return Table("the DataFrame", header, list(itertools.starmap(Row, enumerate(cells, 1))))


def stripped(cell: Any) -> Any:
    return cell.strip().strip("\ufeff\u200b") if isinstance(cell, str) else cell


def _names(row: Row) -> list[str]:
    return [stripped(str(cell)) for cell in row.cells]


def _csv_rows(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    lines = (match[0] for match in re.finditer(r"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise FileError(f"{path}, line {line}: {error}") from None


def _check_quotes(rows: Iterable[Row], delimiter: str, width: int, path: Path) -> None:
    """A stray quotation mark would swallow the rows after it into one cell."""
    for row in rows:
        for cell in row.cells:
            if "\n" in cell and any(
                line.count(delimiter) >= max(2, width - 1) for line in cell.split("\n")[1:]
            ):
                raise FileError(f"{path}, line {row.line}: a quotation mark is not closed")


def _sheets(data: bytes, path: Path, name: str | None, most: int) -> list[Iterator[Row]]:
    import openpyxl  # slow to import, and most files are CSV

    def unreadable(error: Exception) -> FileError:
        return FileError(f"{path} is not a readable xlsx workbook ({error}): save it again")

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some programs record them wrongly
        try:
            for line, cells in enumerate(sheet.iter_rows(values_only=True), 1):
                yield Row(line, ["" if cell is None else cell for cell in cells])
        except Exception as error:
            raise unreadable(error) from None

    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > 4 * most:
            raise ValueError(f"it unpacks to more than {4 * most >> 20} MB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which play no part
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception as error:  # a damaged workbook can raise nearly anything
        raise unreadable(error) from None
    if name is None:
        return [rows(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if name not in book.sheetnames:
        raise FileError(f"{path} has no sheet {name!r}: it has {', '.join(book.sheetnames)}")
    return [rows(book[name])]
