"""Results as a table: the user's columns as they were, and then the results."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxtree.core.slices import Progress
from jaxtree.io.json_text import json_lines, json_list, write_text
from jaxtree.io.tables.writing import write_rows
from jaxtree.io.words import normal_key
from jaxtree.portfolio.books.loading import Book
from jaxtree.portfolio.books.results import Results

if TYPE_CHECKING:
    import polars as pl

SUFFIXES = (".csv", ".xlsx", ".parquet", ".json", ".jsonl")

_RUN_DETAILS = ("size", "seconds")


def result_columns(results: Results, beside: Iterable[str]) -> dict[str, np.ndarray]:
    """The results that a table gets, under names that clash with none of those beside them."""
    taken, columns = set(map(normal_key, beside)), {}
    for name, column in results.columns.items():
        if name not in _RUN_DETAILS:
            while name in taken:
                name = f"jaxtree_{name}"
            columns[name] = column
    return columns


def source_rows(book: Book, results: Results) -> np.ndarray:
    """The row of the book that each result is for. Several methods give a row several."""
    return np.arange(len(book.deals)).repeat(len(results.deals) // max(1, len(book.deals)))


def table_of(
    book: Book, results: Results, typed: bool
) -> "tuple[list[str], list[pl.Series | np.ndarray]]":
    """A header and its columns. In a `typed` table, a file's plain numbers are not text."""
    if book.table is None:
        header, own = ["id"], [np.fromiter(results.deals.ids(), object)]
    else:
        from jaxtree.io.tables.columns import inferred

        header, own = book.table.whole()
        if typed and book.table.unit == "line":
            own = [inferred(column) for column in own]
        if len(results.deals) != len(book.deals):
            own = [column.gather(source_rows(book, results)) for column in own]
    added = result_columns(results, header)
    return [*header, *added], [*own, *added.values()]


def write_results(path: Path, book: Book, results: Results, progress: Progress | None) -> None:
    """The format follows the suffix. The file is replaced whole or not at all."""
    suffix = path.suffix.lower()
    if suffix in (".json", ".jsonl"):
        return write_text(path, (json_list if suffix == ".json" else json_lines)(results.records()))
    header, columns = table_of(book, results, typed=suffix == ".parquet")
    if book.table is None and suffix != ".parquet":
        rows = zip(*(np.asarray(column).tolist() for column in columns), strict=True)
        return write_rows(path, header, rows, len(results.deals))
    from jaxtree.io.tables.column_writing import write_columns

    return write_columns(path, header, columns, progress)
