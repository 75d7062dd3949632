"""The deals of a file or a frame."""

import datetime
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxtree.io.deals.book_headers import assumptions, find_columns, header_score
from jaxtree.io.deals.deal_files import DEAL_SUFFIXES, read_deals
from jaxtree.io.deals.fields import Deals
from jaxtree.io.files import FileError
from jaxtree.io.tables.table import Hints

if TYPE_CHECKING:  # Polars is slow to import, and a deal file does without it
    from jaxtree.io.tables.columns import ColumnTable


class Book(NamedTuple):
    """Deals, with the table that they stand in unless they are from a deal file."""

    deals: Deals
    table: "ColumnTable | None" = None


def load_book(
    source: Any, hints: Hints, date: datetime.date | None, note: Callable[[str], None]
) -> Book:
    """Read and check a path, or a frame of pandas or Polars. `note` hears what is assumed."""
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    if path is not None and path.suffix.lower() in DEAL_SUFFIXES:
        book = Book(read_deals(path, hints.encoding, date))
    else:
        from jaxtree.io.deals.book_columns import check_book
        from jaxtree.io.deals.book_symbols import spelt_out

        table = _table(source, hints)
        columns = find_columns(table, hints)
        folder = path.parent if path else Path()
        book = Book(check_book(*spelt_out(table, columns, hints), hints, date, folder), table)
        for assumed in assumptions(table.header, columns):
            note(f"{table.source}: {assumed}")
    for assumed in book.deals.notes:
        note(f"{path}: {assumed}" if path else assumed)
    if path is not None and not len(book.deals):
        raise FileError(f"{path} holds no deals")
    return book


def is_frame(source: Any, library: str) -> bool:
    """Whether it is a DataFrame of "pandas" or "polars", without importing either."""
    return library in sys.modules and isinstance(source, sys.modules[library].DataFrame)


def _table(source: Any, hints: Hints) -> "ColumnTable":
    from jaxtree.io.tables.column_reading import read_columns
    from jaxtree.io.tables.frames import from_pandas, from_polars

    if isinstance(source, str | os.PathLike):
        return read_columns(Path(source), header_score(hints), hints)
    if is_frame(source, "pandas"):
        return from_pandas(source)
    if is_frame(source, "polars"):
        return from_polars(source)
    raise TypeError(
        f"book is a {type(source).__name__}: give a path, or a DataFrame of pandas or Polars"
    )
