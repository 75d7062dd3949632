"""Lists of dividends."""

import contextlib
import datetime
import warnings
from collections.abc import Iterator, Mapping
from typing import Unpack

from jaxtree.io.files import FileError
from jaxtree.io.tables.cells import Numerals
from jaxtree.io.tables.dates import Calendar
from jaxtree.io.tables.headers import listed, named_columns, words_of
from jaxtree.io.tables.reading import Sources, read_tables
from jaxtree.io.tables.table import FileHints, Hints, Table, TableRow

_MOST_BYTES, _MOST_DIVIDENDS = 2**20, 2000

_MOST_YEARS = 150
"""A smaller number is years from now, and a larger one a date, such as 20260205."""

_WORDS = {
    "date": ({"ex", "exdate", "exdiv", "exdividend"}, {"date", "day"}, {"time", "years", "t"}),
    "amount": ({"amount", "cash"}, {"dividend", "dividends", "div", "value", "dps"}),
}
"""What a header may say, the surest first."""

_OTHER_DATES = {"pay", "payment", "payable", "record", "declaration", "declared", "announced"}

Payment = tuple[datetime.date | float, float]


def read_dividends(
    paths: Sources, *, columns: Mapping[str, str] | None = None, **hints: Unpack[FileHints]
) -> list[Payment]:
    """Read ex-dividend dates, or years from now, and cash amounts, for `fit_surface`.

    Different amounts on one day add up, and the same amount twice is an error. A header with no
    rows gives no dividends, with a warning.

    Args:
        paths: CSV, xlsx or Parquet, or a DataFrame. Two columns need no header.
        columns: role to header, for what is not recognised: date or amount.
        hints: `day_first`, `decimal`, `encoding` or `sheet`, where the file is ambiguous.

    Examples:
        >>> import pandas as pd
        >>> jt.read_dividends(pd.DataFrame({"ex date": ["2026-02-13"], "amount": [0.26]}))
        [(datetime.date(2026, 2, 13), 0.26)]
    """
    settings = Hints(columns=columns or {}, **hints)

    def score(names: list[str]) -> int:
        known = set().union(*(words for tiers in _WORDS.values() for words in tiers))
        return (len(names) > 1) + sum(bool(words_of(name) & known) for name in names)

    found: dict[datetime.date | float, list[float]] = {}
    for table in read_tables(paths, score, settings, _MOST_BYTES):
        payments = list(_payments(table, settings))
        if not payments:  # right for an asset that pays none, but a failed export looks the same
            warnings.warn(f"{table.source} has a header and no dividends under it", stacklevel=2)
        for line, (day, amount) in payments:
            if amount in found.setdefault(day, []):
                raise FileError(
                    f"{table.source}, line {line}: {amount:g} on {day} is given twice: "
                    "remove one, or add them up"
                )
            found[day].append(amount)
    return [(day, sum(amounts)) for day, amounts in found.items()]


def _payments(table: Table, hints: Hints) -> Iterator[tuple[int, Payment]]:
    """Each row's line, and its payment."""
    rows, roles = table.rows, named_columns(table, hints, ("date", "amount"))
    if len(table.header) == 2 and all(any(map(str.isdigit, name)) for name in table.header):
        rows, roles = [TableRow(1, list(table.header)), *rows], {"date": 0, "amount": 1} | roles
    when = roles["date"] if "date" in roles else _column(table, "date", None)
    paid = roles["amount"] if "amount" in roles else _column(table, "amount", when)
    if len(rows) > _MOST_DIVIDENDS:
        raise FileError(f"{table.source} has over {_MOST_DIVIDENDS:,} dividends")
    calendar = Calendar((row.cells[when] for row in rows), hints)
    numerals = Numerals((row.cells[paid] for row in rows), table.delimiter, hints)

    def payment(row: TableRow) -> Payment:
        amount = numerals.read("the amount", row.cells[paid])
        if "%" in str(row.cells[paid]) or not 0 <= amount < float("inf"):
            raise ValueError(f"the amount is {row.cells[paid]!r}: give cash, 0 or more")
        if len(row.cells) > len(table.header) and any(row.cells[len(table.header) :]):
            raise ValueError("the row has more cells than the header: quote cells with commas")
        with contextlib.suppress(ValueError):
            if abs(years := numerals.read("the time", row.cells[when])) < _MOST_YEARS:
                return years, amount
        return calendar.read("the date", row.cells[when]), amount

    for row in rows:
        try:
            yield row.line, payment(row)
        except ValueError as error:
            raise FileError(f"{table.source}, line {row.line}: {error}") from None


def _column(table: Table, role: str, taken: int | None) -> int:
    titles = {i: words_of(name) for i, name in enumerate(table.header) if i != taken}
    unlike = _OTHER_DATES if role == "date" else {"date", "type", "yield", "frequency"}
    for wanted in _WORDS[role]:
        matches = [i for i, words in titles.items() if words & wanted and not words & unlike]
        if len(matches) == 1:
            return matches[0]
        if matches:
            break
    name = "ex-dividend date" if role == "date" else role
    raise FileError(
        f"{table.source} has no one column for the {name} among "
        f"{listed(table.header)}: call the two columns ex_date and amount"
    )
