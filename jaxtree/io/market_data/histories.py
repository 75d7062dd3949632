"""Price histories as vendors export them."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxtree.implied.history import History
from jaxtree.io.files import MOST_BYTES, FileError
from jaxtree.io.tables.cells import AmbiguityError, Numerals, is_blank
from jaxtree.io.tables.dates import Calendar
from jaxtree.io.tables.headers import named_columns, words_of
from jaxtree.io.tables.reading import Sources, read_tables
from jaxtree.io.tables.table import Hints, Table

_DATE = {"date", "time", "timestamp", "day", "month", "datum"}
_BAR = {"open", "high", "volume", "close", "adj", "adjusted", "settle"}
_CLOSES = ({"adj"}, {"adjusted"}, {"close"}, {"settle"}, {"last"}, {"price"})
_NOT_A_CLOSE = {"open", "high", "low", "volume", "prev", "previous", "time", "date"}


def read_history(
    paths: Sources, *, columns: Mapping[str, str] | None = None, **hints: Any
) -> History:
    """Read closing prices from one file, several files or a DataFrame.

    A file holds one asset's bars (the adjusted close is preferred), a column for each asset, or a
    row for each date and ticker. Several files are joined on the dates that they share.

    Args:
        columns: role to header, for what is not recognised: date, price or ticker.
        hints: `day_first`, `decimal`, `encoding` or `sheet`, where the file is ambiguous.
    """
    settings = Hints(columns=columns or {}, **hints)

    def score(names: list[str]) -> int:
        named = sum(bool(name) and not any(map(str.isdigit, name[:1])) for name in names)
        return named + 2 * any(words_of(name) & _DATE for name in names)

    tables = read_tables(paths, score, settings, MOST_BYTES)
    return functools.reduce(History.join, (_history(table, settings) for table in tables))


def _history(table: Table, hints: Hints) -> History:
    roles = named_columns(table, hints, ("date", "price", "ticker"))
    titles = list(map(words_of, table.header))
    when = roles.get("date", next((i for i, w in enumerate(titles) if w & _DATE), 0))
    ticker = roles.get(
        "ticker", next((i for i, w in enumerate(titles) if w & {"ticker", "symbol"}), None)
    )
    others = [i for i, name in enumerate(table.header) if name and i not in (when, ticker)]
    chosen = [roles["price"]] if "price" in roles else _price_columns(titles, others)
    calendar = Calendar(table.column(when), hints)
    numerals = Numerals((c for i in chosen for c in table.column(i)), table.delimiter, hints)

    names = [table.header[i] for i in chosen]
    if len(chosen) == 1 and chosen != others:
        names = [Path(table.source).stem]
    series: dict[str, dict[Any, float]] = {}
    for line, cells in table.rows:
        if all(is_blank(cells[i]) for i in chosen):
            continue  # a holiday, or a footer
        try:
            day = calendar.read("date", cells[when])
            for name, index in zip(names, chosen, strict=True):
                if not is_blank(cells[index]) and cells[index] != ".":
                    price = numerals.read(table.header[index], cells[index])
                    prices = series.setdefault(name if ticker is None else str(cells[ticker]), {})
                    if not 0 < price < np.inf or prices.setdefault(day, price) != price:
                        raise ValueError(f"{price:g} is not the one positive price of {day}")
        except ValueError as error:
            advice = "" if isinstance(error, AmbiguityError) else " (or use --columns)"
            raise FileError(f"{table.source}, line {line}: {error}{advice}") from None
    if not series:
        raise FileError(f"{table.source} holds no prices: point to them with columns (--columns)")
    order = sorted(series, key=lambda name: names.index(name) if name in names else 0)
    days = sorted(set().union(*series.values()))
    prices = np.array([[series[name].get(day, np.nan) for name in order] for day in days])
    return History(np.array(days, "datetime64[D]"), prices, tuple(order))


def _price_columns(titles: list[frozenset[str]], columns: list[int]) -> list[int]:
    """The best close if the columns are one asset's bars, and else each as an asset."""
    if not any(titles[i] and titles[i] <= _BAR | {"price"} and titles[i] & _BAR for i in columns):
        return columns
    closes = [i for i in columns if not titles[i] & _NOT_A_CLOSE]
    return next(filter(None, ([i for i in closes if words <= titles[i]] for words in _CLOSES)), [])
