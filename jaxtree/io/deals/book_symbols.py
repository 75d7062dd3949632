"""Columns that a book gives indirectly: a contract inside its symbol, and a life in days."""

import dataclasses
from typing import Any

import polars as pl

from jaxtree.io.market_data.symbols import parse_symbol
from jaxtree.io.tables.cells import Numerals, is_blank
from jaxtree.io.tables.columns import ColumnTable, distinct, readable
from jaxtree.io.tables.table import Hints


def spelt_out(
    table: ColumnTable, columns: dict[str, int], hints: Hints
) -> tuple[ColumnTable, dict[str, int]]:
    """A table with a column added for each key that only those give. A bad cell is passed on."""
    columns, added = dict(columns), {}
    if (index := columns.pop("days", None)) is not None and not columns.keys() & {
        "maturity",
        "expiry",
    }:
        cells, codes = distinct(readable(table.columns[index]))
        numerals = Numerals(cells, table.delimiter, hints)
        added["maturity"] = [_years(cell, numerals) for cell in cells], codes
    if (index := columns.pop("symbol", None)) is not None:
        cells, codes = distinct(readable(table.columns[index]))
        symbols = [(parse_symbol(cell), cell) for cell in cells]
        terms = {
            "right": [cell if s is None else "call" if s.is_call else "put" for s, cell in symbols],
            "strike": [cell if s is None else s.strike for s, cell in symbols],
            "expiry": [cell if s is None else s.expiry for s, cell in symbols],
        }
        given = {*columns, *(["expiry"] if "maturity" in columns.keys() | added.keys() else [])}
        added |= {key: (values, codes) for key, values in terms.items() if key not in given}
    series = [
        pl.Series([values[i] for i in codes.tolist()], dtype=pl.Object)
        for values, codes in added.values()
    ]
    width = len(table.header)
    columns |= {key: width + offset for offset, key in enumerate(added)}
    everything = [*table.columns[:width], *series, *table.columns[width:]]
    return dataclasses.replace(table, header=[*table.header, *added], columns=everything), columns


def _years(days: Any, numerals: Numerals) -> Any:
    try:
        return days if is_blank(days) else numerals.read("days", days) / 365
    except ValueError:
        return f"{days} days"
