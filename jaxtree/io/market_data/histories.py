"""Price histories as vendors export them."""

import contextlib
import dataclasses
import datetime
import functools
import itertools
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Unpack

import numpy as np

from jaxtree.calibration.moments.history import History
from jaxtree.io.files import MOST_BYTES, FileError
from jaxtree.io.market_data import bars
from jaxtree.io.tables.cells import AmbiguityError, Numerals, is_blank
from jaxtree.io.tables.dates import Calendar
from jaxtree.io.tables.headers import listed, named_columns, words_of
from jaxtree.io.tables.reading import Sources, read_tables
from jaxtree.io.tables.table import Cell, FileHints, Hints, Table, TableRow, check_padding

_DATE = {
    "date",
    "time",
    "timestamp",
    "day",
    "month",
    "datum",
    "fecha",
    "data",
    "дата",
    "日期",
    "日付",
}
_DISORDER = datetime.timedelta(365 * 50)
"""A date that seems later than the next by more than this is a century earlier."""


def read_history(
    paths: Sources, *, columns: Mapping[str, str] | None = None, **hints: Unpack[FileHints]
) -> History:
    """Read closing prices from one file, several files or a DataFrame: CSV, xlsx or Parquet.

    A file holds one asset's bars (the adjusted close is preferred), a column for each asset, or a
    row for each date and ticker. Several files are joined on the dates that they share.

    Args:
        columns: role to header, for what is not recognised: date, price or ticker.
        hints: `day_first`, `decimal`, `encoding` or `sheet`, where the file is ambiguous.

    Examples:
        >>> history = jt.read_history("examples/synthetic_history.csv")
        >>> print(history.moments(horizon=1 / 12).std)
        [0.05 0.08]
    """
    settings = Hints(columns=columns or {}, **hints)

    def score(names: list[str]) -> int:
        named = sum(bool(name) and not any(map(str.isdigit, name[:1])) for name in names)
        return named + 2 * any(words_of(name) & _DATE for name in names)

    tables = read_tables(paths, score, settings, MOST_BYTES)
    return functools.reduce(History.join, (_history(table, settings) for table in tables))


def _history(table: Table, hints: Hints) -> History:
    table = _with_levels(table)
    roles = named_columns(table, hints, ("date", "price", "ticker"))
    titles = list(map(words_of, table.header))
    when = roles.get("date", next((i for i, w in enumerate(titles) if w & _DATE), 0))
    ticker = roles.get(
        "ticker",
        next((i for i, w in enumerate(titles) if w & {"ticker", "symbol"} and i != when), None),
    )
    others = [i for i, name in enumerate(table.header) if name and i not in (when, ticker)]
    numeric = [i for i in others if _holds_numbers(table.column(i))]
    chosen = (
        {roles["price"]: ""}
        if "price" in roles
        else bars.named_closes([table.header[i] for i in numeric])
    )
    if chosen is not None and "price" not in roles:
        chosen = {numeric[index]: asset for index, asset in chosen.items()}
    columns = numeric if chosen is None else list(chosen)
    numerals = Numerals((c for i in columns for c in table.column(i)), table.delimiter, hints)
    rows = [row for row in table.rows if not all(is_blank(row.cells[i]) for i in columns)]
    days = _days(table, rows, when, ticker, Calendar(table.column(when), hints))
    if chosen is None:
        chosen = _assets(table, rows, days, columns, numerals)
    if len(others) == 1:
        chosen = {index: table.header[index] for index in chosen}

    series: dict[str, dict[datetime.date, float]] = {}
    for index, asset in chosen.items():
        for (line, cells), day in zip(rows, days, strict=True):
            if is_blank(cells[index]) or cells[index] == ".":  # FRED's mark for a holiday
                continue
            name = (asset or Path(table.source).stem) if ticker is None else str(cells[ticker])
            with _on_line(table, line):
                price = numerals.read(table.header[index], cells[index])
                prices = series.setdefault(name, {})
                if not 0 < price < np.inf or prices.setdefault(day, price) != price:
                    raise ValueError(
                        f"{price:g} under {table.header[index]!r} is not the one "
                        f"positive price of {day}"
                    )
    if not series:
        raise FileError(
            f"{table.source} has no prices among {listed(table.header)}: "
            "point to them with --columns price=..."
        )
    days = sorted(set().union(*series.values()))
    check_padding(table.source, len(days) * len(series) - sum(map(len, series.values())))
    prices = np.array([[own.get(day, np.nan) for own in series.values()] for day in days])
    return History(np.array(days, "datetime64[D]"), prices, tuple(series))


@contextlib.contextmanager
def _on_line(table: Table, line: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        advice = "" if isinstance(error, AmbiguityError) else " (or use --columns)"
        raise FileError(f"{table.source}, line {line}: {error}{advice}") from None


def _with_levels(table: Table) -> Table:
    """yfinance and pandas write the field, the ticker and the word "Date" on a line each."""
    lines = [
        row.cells
        for row in table.titles[-1:]
        if len(row.cells) == len(table.header) > 2 and all(row.cells[1:])
    ]
    more = list(
        itertools.takewhile(lambda row: not re.search(r"\d", str(row.cells[0])), table.rows[:2])
    )
    more = [
        row
        for row in more
        if not any(
            isinstance(c, float) or (re.fullmatch(r"[\d.,]+", str(c)) and "." in str(c))
            for c in row.cells
        )
    ]
    if not (lines or more):
        return table
    levels = [*lines, table.header, *(row.cells[: len(table.header)] for row in more)]
    header = [" ".join(filter(None, map(str, names))) for names in zip(*levels, strict=True)]
    return dataclasses.replace(table, header=["date", *header[1:]], rows=table.rows[len(more) :])


def _holds_numbers(cells: list[Cell]) -> bool:
    filled = [str(cell) for cell in cells if not is_blank(cell)]
    numbers = sum(
        bool(re.fullmatch(r"=.*|\W*(?:[A-Z]{3})?[\W\d]*\d[\W\deE]*(?:[A-Z]{3})?", cell[:60]))
        for cell in filled
    )
    return numbers > 0.1 * len(filled)


def _days(
    table: Table, rows: list[TableRow], when: int, ticker: int | None, calendar: Calendar
) -> list[datetime.date]:
    """A year of two digits is not in the future, and lies in the century that keeps the order."""
    days, today = [], datetime.date.today()
    for line, cells in rows:
        with _on_line(table, line):
            days.append(calendar.read("date", cells[when]))
    if any(not isinstance(c := row.cells[when], str) or re.search(r"\d{4}", c) for row in rows):
        if days and max(days) > today + datetime.timedelta(1):
            warnings.warn(f"{table.source} has prices for {max(days)}, in the future", stacklevel=2)
        return days
    rising = sum((b > a) - (b < a) for a, b in itertools.pairwise(days)) > 0
    latest: dict[Cell | None, datetime.date] = {}
    for index in sorted(range(len(days)), reverse=rising):
        asset, day = None if ticker is None else rows[index].cells[ticker], days[index]
        bound = today if asset not in latest else min(today, latest[asset] + _DISORDER)
        year = day.year + (bound.year - day.year) // 100 * 100
        if (year, day.month, day.day - 1) > (bound.year, bound.month, bound.day):
            year -= 100
        with _on_line(table, rows[index].line):
            days[index] = latest[asset] = day.replace(year=year)
    return days


def _assets(
    table: Table,
    rows: list[TableRow],
    days: list[datetime.date],
    columns: list[int],
    numerals: Numerals,
) -> dict[int, str]:
    """Each column is an asset, unless their contents show them to be one asset's bars."""

    def number(cell: Cell) -> float:
        with contextlib.suppress(ValueError):
            return numerals.read("", cell)
        return np.nan

    names = [table.header[i] for i in columns]
    recent = np.argsort(np.array(days, "datetime64[D]"))[-300:]
    sample = np.array(
        [[number(rows[row].cells[i]) for i in columns[:20]] for row in recent], ndmin=2
    )
    with warnings.catch_warnings(action="ignore"):  # of columns that are empty
        close = bars.close_by_contents(names, sample) if len(rows) else None
    if close is None:
        return dict(zip(columns, names, strict=True))
    warnings.warn(
        f"{table.source} holds one asset's bars: took {names[close]!r} as the close (--columns)",
        stacklevel=2,
    )
    return {columns[close]: ""}
