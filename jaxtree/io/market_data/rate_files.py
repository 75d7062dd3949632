"""Files of interest rates: a curve by maturity, or the US Treasury's daily par yields."""

import contextlib
import datetime
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple, Unpack

import numpy as np

from jaxtree.calibration.chains.chain import Day
from jaxtree.calibration.notes import FitWarning
from jaxtree.core.precision import in_float64
from jaxtree.core.times_of_day import from_iso
from jaxtree.io.files import FileError
from jaxtree.io.tables.cells import Numerals, is_blank
from jaxtree.io.tables.dates import Calendar
from jaxtree.io.tables.headers import listed, words_of
from jaxtree.io.tables.reading import Sources, read_tables
from jaxtree.io.tables.table import Cell, FileHints, Hints, Table, TableRow
from jaxtree.markets.curves import Curve
from jaxtree.markets.par_yields import zero_rates_of_par_yields

_MOST_BYTES = 8 * 2**20

_TENOR = re.compile(
    r"(?:DGS|BC_?)?(\d+(?:[.,]\d+)?)[ _-]*(d|days?|w|wks?|weeks?|m|mos?|months?|y|yrs?|years?)\.?",
    re.IGNORECASE,
)
_SHORTEST = {"ON": "1d", "TN": "2d", "SN": "3d"}
_YEARS = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}

_MATURITY = {"tenor", "term", "maturity", "expiry", "time", "t", "years", "months", "days"}
_VALUE = {"rate", "rates", "zero", "yield", "par", "r", "discount", "df", "forward"}

_MOST_YEARS, _MOST_DAYS, _MOST_DAYS_OLD = 60, 15_000, 7
"""Beyond these, a bare maturity is in days; it is a date; and a day's row is too old."""

_HIGH_FRACTION, _LARGEST_FRACTION = 0.07, 0.25
"""A bare rate beyond the first may be in per cent, and beyond the second is."""

_TREASURYS = re.compile(r"[\d.]+ (Mo|Month|Yr)|DGS.*|BC_.*")


class _Points(NamedTuple):
    """Values as fractions. `kind` is "zero", "forward", "par" or "discount"."""

    years: np.ndarray
    values: np.ndarray
    kind: str


@in_float64
def read_rates(path: Sources, *, date: Day | None = None, **hints: Unpack[FileHints]) -> Curve:
    """Read a curve of continuous rates, for the `rate` of a fit or a market.

    The file has one of two layouts:

    - A row for each maturity, as years, days, a tenor such as 3M, or a date. Beside it is a zero
      rate, or what the header names: a discount factor, a forward rate or a par yield. Rates are
      in per cent if they or their header say so, or if any is above 0.25.
    - A column for each tenor and a row for each day, as the Treasury publishes its par yields: in
      per cent, and compounded twice a year.

    Args:
        path: CSV, xlsx or Parquet, or a DataFrame.
        date: today's, which picks the row and dates the maturities. By default the file's latest.
        hints: `day_first`, `decimal`, `encoding` or `sheet`, where the file is ambiguous.

    Examples:
        >>> import pandas as pd
        >>> curve = jt.read_rates(pd.DataFrame({"tenor": ["6M", "1Y"], "zero rate": [4.0, 4.5]}))
        >>> print(curve.values)  # forward rates
        [0.04 0.05]
    """
    settings, today = Hints(**hints), None if date is None else _day(from_iso("date", date))

    def score(names: list[str]) -> int:
        known = _MATURITY | _VALUE | {"date"}
        return sum(bool(words_of(name) & known or _tenor(name)) for name in names)

    table, *others = read_tables(path, score, settings, _MOST_BYTES)
    if others or not table.rows:
        raise FileError(f"{table.source} must be one table, with rates under its header")
    is_wide = any(map(_tenor, table.header[1:]))
    points = (_by_columns if is_wide else _by_rows)(table, settings, today)
    return _curve(points, table.source)


def _day(when: datetime.date) -> datetime.date:
    return datetime.date(when.year, when.month, when.day)


def _tenor(cell: Cell) -> float | None:
    text = str(cell).strip()
    text = _SHORTEST.get(text.upper().replace("/", ""), text)
    if match := _TENOR.fullmatch(
        re.sub(r"^(DGS\d+)$", r"\1Y", text)
    ):  # FRED's years have no letter
        return float(match[1].replace(",", ".")) * _YEARS[match[2][0].lower()]
    return None


def _rows_of_the_day(
    table: Table, column: int, hints: Hints, today: datetime.date | None
) -> tuple[list[TableRow], datetime.date]:
    """Those of that day, or of the latest before it."""
    rows = [row for row in table.rows if re.search(r"\d", str(row.cells[column]))]
    cells = [row.cells[column] for row in rows]
    calendar = Calendar(cells, hints)
    if calendar.day_first is None and {"3 Mo", "1 Yr"} <= set(table.header):  # the Treasury's own
        calendar.day_first = False
    days = []
    for row, cell in zip(rows, cells, strict=True):
        with _on_line(table, row):
            days.append(calendar.read("the date", cell))
    if not days:
        raise FileError(f"{table.source} has no dates under {table.header[column]!r}")
    today = today or max(days)
    priced = (day for day, row in zip(days, rows, strict=True) if _has_values(row, column))
    latest = max((day for day in priced if day <= today), default=None)
    if latest is None or (today - latest).days > _MOST_DAYS_OLD:
        raise FileError(
            f"{table.source} has rates from {min(days)} to {max(days)}, and none of {today} or "
            "the week before: give a file that has"
        )
    if latest != today:
        warnings.warn(f"{table.source} has no rates of {today}: took {latest}'s", FitWarning, 5)
    return [row for day, row in zip(days, rows, strict=True) if day == latest], today


def _has_values(row: TableRow, date_column: int) -> bool:
    return any(re.search(r"\d", str(c)) for i, c in enumerate(row.cells) if i != date_column)


def _by_columns(table: Table, hints: Hints, today: datetime.date | None) -> _Points:
    tenors = {i: years for i, name in enumerate(table.header) if (years := _tenor(name))}
    dated = [i for i, name in enumerate(table.header) if "date" in words_of(name)]
    rows = _rows_of_the_day(table, dated[0], hints, today)[0] if dated else table.rows
    if any(row.cells != rows[0].cells for row in rows):
        raise FileError(f"{table.source} has {len(rows)} rows for one day: keep one, or date them")
    numerals = Numerals((c for i in tenors for c in table.column(i)), table.delimiter, hints)
    cells = {i: c for i in tenors if not is_blank(c := rows[0].cells[i]) and c not in (".", "ND")}
    with _on_line(table, rows[0]):
        values = [numerals.read(table.header[i], cell) for i, cell in cells.items()]
    years, names = np.array([tenors[i] for i in cells]), [table.header[i] for i in cells]
    if len(values) > 2 and 0.97 < values[0] <= 1 and (np.diff(values) < 0).all():
        raise FileError(
            f"{table.source} may hold discount factors: give a row for each maturity, under the "
            "header tenor,discount_factor or tenor,par_yield"
        )
    unit = "%" if all(map(_TREASURYS.fullmatch, names)) else ""
    return _Points(years, _as_fractions(values, list(cells.values()), unit, table.source), "par")


def _as_fractions(
    values: list[float] | np.ndarray, cells: list[Cell], header: str, source: str
) -> np.ndarray:
    """A cell with a % is a fraction already."""
    values, words = np.array(values, float), words_of(header)
    bare = np.array(["%" not in str(cell) for cell in cells], bool)
    largest = abs(values[bare]).max(initial=0)
    if words & {"bp", "bps", "basis"}:
        values[bare] /= 10_000
    elif "%" in header or words & {"pct", "percent", "cent"} or largest > _LARGEST_FRACTION:
        values[bare] /= 100
    elif largest > _HIGH_FRACTION:
        warning = f"took {largest:g} in {source} as {largest:.1%}: write {largest:g}% if it is that"
        warnings.warn(warning, FitWarning, 5)
    return values


def _by_rows(table: Table, hints: Hints, today: datetime.date | None) -> _Points:
    titles, rows = [words_of(name) for name in table.header], table.rows
    if len(titles) == 2 and all(re.search(r"\d", name) for name in table.header):
        titles, rows = [{"tenor"}, {"rate"}], [TableRow(1, list(table.header)), *rows]
    valued = [i for i, words in enumerate(titles) if words & _VALUE and "date" not in words]
    dated = [i for i, words in enumerate(titles) if "date" in words and not words & _MATURITY]
    timed = [i for i, words in enumerate(titles) if words & _MATURITY and i not in valued]
    valued = [i for i in valued if titles[i] & {"discount", "df"}][:1] or valued
    if len(valued) != 1 or not (timed or dated):
        raise FileError(
            f"{table.source} has no one column of rates beside one of maturities among "
            f"{listed(table.header)}: call the two columns tenor and rate"
        )
    if timed and dated and len(set(table.column(dated[0]))) < len(rows):
        rows, today = _rows_of_the_day(table, dated[0], hints, today)
    when, value = (timed or dated)[0], valued[0]
    numerals = Numerals((r.cells[i] for r in rows for i in (when, value)), table.delimiter, hints)
    calendar = Calendar((row.cells[when] for row in rows), hints)
    unit = next((_YEARS[word[0]] for word in ("days", "months") if word in titles[when]), None)

    counts = [str(row.cells[when]) for row in rows]
    if unit is None and any(c.isdecimal() and _MOST_YEARS < int(c) < _MOST_DAYS for c in counts):
        unit = _YEARS["d"]

    def years_of(cell: Cell) -> float:
        with contextlib.suppress(ValueError):
            if (years := _tenor(cell)) is not None:
                return years
            if (count := numerals.read("the maturity", cell)) < _MOST_DAYS:
                return count * (unit or 1)
        day = calendar.read("the maturity", cell)
        if today is None:
            raise ValueError(f"the maturity is a date, {day}: give today's too (date=)")
        return (day - today).days / 365

    points = []
    for row in rows:
        with _on_line(table, row):
            points.append((years_of(row.cells[when]), numerals.read("the rate", row.cells[value])))
    years, values = np.transpose(points)
    if not timed and (years < 0).any():  # not maturities, but one rate day by day
        rows, _ = _rows_of_the_day(table, when, hints, today)
        years, values = np.ones(1), np.array([numerals.read("the rate", rows[0].cells[value])])
    kinds = {"discount": "discount", "df": "discount", "par": "par", "forward": "forward"}
    kind = next((kind for word, kind in kinds.items() if word in titles[value]), "zero")
    if kind == "discount" and "rate" in titles[value]:
        raise FileError(f"{table.source} has a discount rate: call it zero_rate or discount_factor")
    if kind != "discount":
        cells = [row.cells[value] for row in rows]
        values = _as_fractions(values, cells, table.header[value], table.source)
    return _Points(years, values, kind)


@contextlib.contextmanager
def _on_line(table: Table, row: TableRow) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise FileError(f"{table.source}, line {row.line}: {error}") from None


def _curve(points: _Points, source: str) -> Curve:
    years, values = np.unique([points.years, points.values], axis=1)
    years, values = years[years > 0], values[years > 0]
    if not len(years):
        raise FileError(f"{source} has no rate to a maturity in the future")
    if (twice := np.flatnonzero(np.diff(years) == 0)).size:
        raise FileError(f"{source} has two rates for {years[twice[0]]:.4g} years: keep one")
    if points.kind == "discount":
        if not ((values > 0) & (values < 1.5)).all():
            raise FileError(f"{source} has discount factors up to {values.max():g}: give fractions")
        values = -np.log(values) / years
    if not (abs(values) < 1).all():
        raise FileError(f"{source} has a rate of {abs(values).max():.0%}: check its unit")
    if points.kind == "par":
        values = zero_rates_of_par_yields(years, values)
    return (
        Curve(years, values) if points.kind == "forward" else Curve.from_zero_rates(years, values)
    )
