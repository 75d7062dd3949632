"""A table with a row for each underlying: its spot, volatility, rate and dividends."""

import datetime
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from jaxtree.io.deals.book_headers import find_columns
from jaxtree.io.deals.vocabulary import MARKET_KEYS, CheckedDeal, day_of
from jaxtree.io.positions.roles import find_roles, label_columns, positions_score
from jaxtree.io.tables.headers import words_of
from jaxtree.io.tables.table import Hints, stripped
from jaxtree.io.words import brief

_OF_OPTIONS = {"strike", "bid", "ask", "expiry", "expiration", "maturity", "tenor", "moneyness"}


class MarketRow(NamedTuple):
    name: str
    place: str
    keys: CheckedDeal
    date: datetime.date | None
    error: str | None


def market_rows(
    source: object, hints: Hints, note: Callable[[str], None]
) -> list[MarketRow] | None:
    """Of a path or a frame. None for any other table, such as a chain or a history."""
    from jaxtree.io.deals.book_columns import check_book  # Polars is slow to import
    from jaxtree.io.tables.column_reading import column_table

    try:
        table = column_table(source, positions_score(hints), hints)
        columns, roles = find_columns(table, hints, whole=False), find_roles(table, hints)
    except ValueError:
        return None
    named = [*([roles["underlying"]] if "underlying" in roles else []), *label_columns(table)]
    if "mark" in roles and columns.keys() & set(MARKET_KEYS):
        columns.setdefault("spot", roles["mark"])
    has_options = "symbol" in columns or any(words_of(h) & _OF_OPTIONS for h in table.header)
    if has_options or not named or not columns.keys() & {"spot", "surface"}:
        return None

    columns = {key: i for key, i in columns.items() if key in (*MARKET_KEYS, "valuation_date")}
    used = {named[0], *columns.values()}
    if unused := [name for i, name in enumerate(table.header) if name and i not in used]:
        note(f"{table.source}: did not use the columns {brief(unused)}")
    deals = check_book(table, columns, hints, source.parent if isinstance(source, Path) else Path())
    rows = []
    for row, name in enumerate(table.columns[named[0]].to_list()):
        keys = {key: own.value(row) for key, own in deals.fields.items() if own.codes[row]}
        date = keys.pop("valuation_date", None)
        place = f"{Path(table.source).name}, {table.unit} {table.lines[row]}"
        rows.append(
            MarketRow(str(stripped(name)), place, keys, date and day_of(date), deals.errors[row])
        )
    return rows
