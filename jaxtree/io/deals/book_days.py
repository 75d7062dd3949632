"""A life that a book gives in days."""

import dataclasses
import datetime

import polars as pl

from jaxtree.io.tables.cells import Numerals, is_blank
from jaxtree.io.tables.columns import ColumnTable, distinct, readable
from jaxtree.io.tables.table import Hints


def days_as_years(
    table: ColumnTable, columns: dict[str, int], hints: Hints
) -> tuple[ColumnTable, dict[str, int]]:
    """A table with a maturity added, if only its `days` give one. A bad cell is passed on."""
    columns = dict(columns)
    if (index := columns.pop("days", None)) is None or columns.keys() & {"maturity", "expiry"}:
        return table, columns
    cells, codes = distinct(readable(table.columns[index]))
    numerals = Numerals(cells, table.delimiter, hints)
    years, width = [_years(cell, numerals) for cell in cells], len(table.header)
    added = pl.Series([years[i] for i in codes.tolist()], dtype=pl.Object)
    everything = [*table.columns[:width], added, *table.columns[width:]]
    longer = dataclasses.replace(table, header=[*table.header, "maturity"], columns=everything)
    return longer, columns | {"maturity": width}


def _years(days: object, numerals: Numerals) -> object:
    if is_blank(days) or isinstance(days, datetime.timedelta):
        return days
    try:
        return numerals.read("days", days) / 365
    except ValueError:
        return days if "day" in str(days) else f"{days} days"
