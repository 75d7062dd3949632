"""The deals of a file or a frame."""

import datetime
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeGuard

from jaxtree.io.deals.book_headers import assumptions, find_columns, header_score
from jaxtree.io.deals.deal_files import DEAL_SUFFIXES, read_deals
from jaxtree.io.deals.fields import Deals
from jaxtree.io.deals.lives import with_lives
from jaxtree.io.files import FileError
from jaxtree.io.tables.table import Hints

if TYPE_CHECKING:  # Polars is slow to import, and a deal file does without it
    import pandas as pd
    import polars as pl

    from jaxtree.io.tables.columns import ColumnTable


class Book(NamedTuple):
    """Deals, with the table that they stand in unless they are from a deal file."""

    deals: Deals
    table: "ColumnTable | None" = None


def load_book(
    source: object, hints: Hints, date: datetime.date | None, note: Callable[[str], None]
) -> Book:
    """Read and check a path, or a frame of pandas or Polars. `note` hears what is assumed."""
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    if path is not None and path.suffix.lower() in DEAL_SUFFIXES:
        deals, table = read_deals(path, hints.encoding), None
    else:
        table = _table(source, hints)
        deals = _deals_of(table, hints, path.parent if path else Path(), note)
    deals = with_lives(deals, date)
    for assumed in deals.notes:
        note(f"{path}: {assumed}" if path else assumed)
    if path is not None and not len(deals):
        raise FileError(f"{path} holds no deals")
    return Book(deals, table)


def _deals_of(
    table: "ColumnTable", hints: Hints, folder: Path, note: Callable[[str], None]
) -> Deals:
    from jaxtree.io.deals.book_columns import check_book
    from jaxtree.io.deals.book_days import days_as_years
    from jaxtree.io.deals.book_symbols import with_symbols

    columns = find_columns(table, hints)
    deals = check_book(*days_as_years(table, columns, hints), hints, folder)
    if "symbol" in columns:
        deals = with_symbols(deals, table.columns[columns["symbol"]])
    for assumed in assumptions(table.header, columns, deals):
        note(f"{table.source}: {assumed}")
    return deals


def is_pandas(source: object) -> "TypeGuard[pd.DataFrame]":
    return _is_frame(source, "pandas")


def is_polars(source: object) -> "TypeGuard[pl.DataFrame]":
    return _is_frame(source, "polars")


def _is_frame(source: object, library: str) -> bool:
    """Without importing the library."""
    return library in sys.modules and isinstance(source, sys.modules[library].DataFrame)


def _table(source: object, hints: Hints) -> "ColumnTable":
    from jaxtree.io.tables.column_reading import read_columns
    from jaxtree.io.tables.frames import from_pandas, from_polars

    if isinstance(source, str | os.PathLike):
        return read_columns(Path(source), header_score(hints), hints)
    if is_pandas(source):
        return from_pandas(source)
    if is_polars(source):
        return from_polars(source)
    raise TypeError(
        f"book is a {type(source).__name__}: give a path, or a DataFrame of pandas or Polars"
    )
