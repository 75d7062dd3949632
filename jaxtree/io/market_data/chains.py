"""Option chains as vendors export them."""

import contextlib
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxtree.implied.chain import Chain, Day
from jaxtree.io.files import FileError
from jaxtree.io.market_data.chain_columns import (
    FLAGS,
    RIGHTS,
    STYLES,
    Layout,
    Leg,
    find_layout,
    header_score,
)
from jaxtree.io.market_data.symbols import parse_symbol
from jaxtree.io.tables.cells import AmbiguityError, Numerals, is_blank
from jaxtree.io.tables.dates import Calendar
from jaxtree.io.tables.reading import Sources, read_tables
from jaxtree.io.tables.table import Hints, Table

MOST_BYTES = 64 * 2**20
"""A full day of SPX quotes is about 5 MB."""

_NO_QUOTE = (9999.0, 9999.99, 99999.0, 99999.99, 199999.99, 999999.0, 999999.99, 9999999.0)
_EUROPEAN_ROOTS = re.compile(
    r"SPX(W|PM|Q)?|XSP|XEO|NDXP?|XND|RUTW?|MRUT|VIXW?|DJX|MXE[AF]|.*NIFTY|SENSEX"
)
_DATE_IN_TEXT = re.compile(
    r"[A-Za-z]{3,9}\.? \d\d?,? \d{4}|\d\d?[ -][A-Za-z]{3,9}[ -]\d{4}"
    r"|\d{4}-\d\d-\d\d|\d\d?/\d\d?/\d{4}"
)
Columns = dict[str, np.ndarray]


def read_chain(
    paths: Sources,
    *,
    date: Day | None = None,
    expiry: Day | None = None,
    spot: float | None = None,
    root: str | None = None,
    columns: Mapping[str, str] | None = None,
    **hints: Any,
) -> Chain:
    """Read one file, several files or a DataFrame of quotes, of up to 64 MB each.

    Columns are recognised by their meaning, in long and side-by-side layouts and inside symbols.

    Args:
        date, expiry, spot, root: supply what the file lacks, or keep only what matches.
        columns: role to header, for what is not recognised: strike, right, bid, ask, call_bid,
            call_ask, put_bid, put_ask, symbol, expiry, date, days, spot, root or exercise.
        hints: `day_first`, `decimal`, `encoding` or `sheet`, where the file is ambiguous.
    """
    settings = Hints(columns=columns or {}, **hints)
    parts, unread, notes = [], Counter(), []
    for table in read_tables(paths, header_score(settings), settings, MOST_BYTES):
        reader = _Reader(table, find_layout(table, settings), settings, date)
        parts += reader.options(unread)
        notes += reader.notes
    merged = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    if not len(merged["strike"]):
        raise FileError("no row holds an option: check the columns (--columns)")
    _undo_strike_scale(merged, notes)
    last_trades = merged.pop("last_trade")
    if date is None and np.isnat(merged["date"]).all() and not np.isnat(last_trades).all():
        merged["date"][:] = last_trades[~np.isnat(last_trades)].max()
        notes.append(f"took the latest trade's day, {merged['date'][0]}, as the date (--date)")
    if spot is not None:
        if not 0 < spot < np.inf:
            raise ValueError(f"spot is {spot}: give a positive price")
        merged["spot"][:] = spot
    chain = Chain(**merged, unread=dict(unread), notes=tuple(dict.fromkeys(notes)))
    return chain.only(date=date, expiry=expiry, root=root)


class _Reader:
    def __init__(self, table: Table, layout: Layout, hints: Hints, date: Day | None) -> None:
        self.table, self.layout, self.notes = table, layout, list(layout.notes)
        self.date, self.needs_date, columns = date, date is None, layout.columns
        prices = [i for leg in layout.legs for i in (leg.bid, leg.ask)]
        prices += [columns[role] for role in ("strike", "spot") if role in columns]
        days = [columns[role] for role in ("expiry", "date", "last_trade") if role in columns]
        self.numerals = Numerals(
            (c for i in prices for c in table.column(i)), table.delimiter, hints
        )
        self.calendar = Calendar((c for i in days for c in table.column(i)), hints)

    def options(self, unread: Counter) -> list[Columns]:
        shared = {role: self._days(role) for role in ("expiry", "date", "last_trade")}
        shared |= {
            role: self._numbers(self.layout.columns.get(role)) for role in ("strike", "spot")
        }
        if "spot_ask" in self.layout.columns:
            shared["spot"] = (shared["spot"] + self._numbers(self.layout.columns["spot_ask"])) / 2
        legs = [self._leg(leg, shared) for leg in self.layout.legs]
        if len(legs) == 1 and np.isnan(legs[0]["is_call"]).all():
            rights = self._headings(lambda text: RIGHTS.get(text.lower()))
            legs[0]["is_call"] = np.array(rights, float)
        self._tell_calls_from_puts(legs)
        width, kept = len(self.table.header), []
        shifted = np.array([not all(map(is_blank, r.cells[width:])) for r in self.table.rows], bool)
        for leg in legs:
            self._fill_from_titles(leg)
            whole = (leg["strike"] > 0) & ~np.isnan(leg["is_call"]) & ~shifted
            for role in ("expiry", "date"):
                whole &= ~np.isnat(leg[role]) | np.isnat(leg[role]).all()
            garbled = leg.pop("garbled") & whole
            unread["row without a readable contract"] += int((~whole).sum())
            unread["unreadable price"] += int(garbled.sum())
            leg["is_call"] = leg["is_call"] > 0
            kept.append({key: values[whole & ~garbled] for key, values in leg.items()})
        return kept

    def _map(self, index: int | None, read: Callable[[Any], Any], missing: Any) -> list[Any]:
        """Each distinct cell is read once. What cannot be read is `missing`."""
        if index is None:
            return [missing] * len(self.table.rows)
        known = {}
        for line, cells in self.table.rows:
            if (cell := cells[index]) not in known:
                try:
                    known[cell] = missing if is_blank(cell) else read(cell)
                except AmbiguityError as error:
                    raise FileError(f"{self.table.source}, line {line}: {error}") from None
                except (ValueError, KeyError):
                    known[cell] = missing
        return [known[cell] for cell in self.table.column(index)]

    def _numbers(self, index: int | None) -> np.ndarray:
        values = np.array(
            self._map(index, lambda c: self.numerals.read("a price", c), np.nan), float
        )
        return np.where(np.isfinite(values), values, np.nan)

    def _days(self, role: str) -> np.ndarray:
        days = self._map(self.layout.columns.get(role), lambda c: self.calendar.read(role, c), None)
        return np.array(days, "datetime64[D]")

    def _words(self, role: str, meanings: Mapping[str, Any], missing: Any) -> np.ndarray:
        index = self.layout.columns.get(role)
        return np.array(self._map(index, lambda c: meanings[str(c).strip().lower()], missing))

    def _leg(self, leg: Leg, shared: Columns) -> Columns:
        result = {key: values.copy() for key, values in shared.items()}
        result["garbled"] = np.zeros(len(self.table.rows), bool)
        for side, index in (("bid", leg.bid), ("ask", leg.ask)):
            prices = self._numbers(index)
            filled = np.array(self._map(index, lambda cell: True, False), bool)
            result["garbled"] |= filled & np.isnan(prices)
            result[side] = np.where(np.isin(prices, _NO_QUOTE) | (prices < 0), np.nan, prices)
        result["is_call"] = self._words("right", RIGHTS | FLAGS, np.nan).astype(float)
        root = self.layout.columns.get("root")
        roots = self._map(root, lambda cell: str(cell).strip().upper().lstrip("^$"), "")
        for row, symbol in enumerate(self._map(leg.symbol, parse_symbol, None)):
            # A symbol whose strike is not the column's is of a form that was misread.
            listed = float(result["strike"][row])
            if symbol and (
                math.isnan(listed) or listed in (symbol.strike, round(1000 * symbol.strike))
            ):
                roots[row], result["strike"][row] = symbol.root, symbol.strike
                result["is_call"][row] = symbol.is_call
                if "expiry" not in self.layout.columns:
                    result["expiry"][row] = symbol.expiry
        if leg.is_call is not None:
            result["is_call"][:] = leg.is_call
        known = {r: "european" if _EUROPEAN_ROOTS.fullmatch(r) else "" for r in set(roots)}
        styles = self._words("exercise", STYLES, "")
        result["root"] = np.array(roots, str)
        result["exercise"] = np.where(
            styles != "", styles, np.array([known[r] for r in roots], str)
        )
        return result

    def _tell_calls_from_puts(self, legs: list[Columns]) -> None:
        """Where nothing names the right, a call is what gets cheaper as the strike rises."""
        for leg, columns in zip(legs, self.layout.legs, strict=True):
            own_symbol = len({other.symbol for other in self.layout.legs}) == len(legs)
            if columns.is_call is not None or (own_symbol and not np.isnan(leg["is_call"]).all()):
                continue
            series = leg["expiry"].astype(int)
            commonest = Counter(series.tolist()).most_common(1)
            rows = np.isin(series, [day for day, _ in commonest]) & (leg["ask"] * leg["strike"] > 0)
            ranks = [np.argsort(np.argsort(leg[key][rows])) for key in ("strike", "ask")]
            trend = np.corrcoef(ranks[0], ranks[1])[0, 1] if rows.sum() > 2 else 0.0
            if abs(trend) < 0.7:
                raise FileError(
                    f"{self.table.source} does not say which are calls: use --columns right=..."
                )
            leg["is_call"][:] = trend < 0

    def _fill_from_days(self, leg: Columns) -> None:
        days = self._numbers(self.layout.columns.get("days"))
        span = np.where(np.abs(days) < 1e5, np.floor(days), np.nan).astype("timedelta64[D]")
        if np.isnat(leg["expiry"]).all():
            given = np.asarray(self.date, "datetime64[D]")
            leg["expiry"] = np.where(np.isnat(leg["date"]), given, leg["date"]) + span
        elif np.isnat(leg["date"]).all() and self.needs_date:
            starts = leg["expiry"] - span
            if known := starts[~np.isnat(starts)].tolist():
                leg["date"][:] = Counter(known).most_common(1)[0][0]

    def _headings(self, read: Callable[[str], Any]) -> list[Any]:
        """For each row, what the last short line above it says, such as "Puts" or a date."""
        current, values = None, []
        for _, cells in (*self.table.titles, *self.table.rows):
            filled = [str(cell).strip() for cell in cells if not is_blank(cell)]
            if len(filled) <= 2 and (value := read(" ".join(filled))) is not None:
                current = value
            values.append(current)
        return values[len(self.table.titles) :]

    def _dates_in(self, text: str) -> dict[str, np.datetime64]:
        """A date is an expiry if the words just before it say so."""
        dates, start = {}, 0
        for found in _DATE_IN_TEXT.finditer(text):
            is_expiry = re.search(
                r"\b(exp|expir\w*|maturity)\b", text[start : found.start()].lower()
            )
            with contextlib.suppress(ValueError):
                day = np.datetime64(self.calendar.read("a title", found[0]))
                dates.setdefault("expiry" if is_expiry else "date", day)
            start = found.end()
        return dates

    def _fill_from_titles(self, leg: Columns) -> None:
        if np.isnat(leg["expiry"]).all():
            ends = self._headings(lambda text: self._dates_in(text).get("expiry"))
            leg["expiry"] = np.array(ends, "datetime64[D]")
        if np.isnat(leg["date"]).all():
            self._fill_from_days(leg)
        cells = [str(cell).strip() for row in self.table.titles for cell in row.cells]
        days = [day for cell in cells if (day := self._dates_in(cell).get("date")) is not None]
        if days and self.needs_date and np.isnat(leg["date"]).all():
            # A file saved at the weekend holds Friday's quotes.
            leg["date"][:] = day = np.busday_offset(days[0], 0, "backward")
            self.notes.append(f"took the date {day} from the title (--date)")
        self._fill_from_days(leg)
        strikes = leg["strike"][leg["strike"] > 0]
        for cell in cells if np.isnan(leg["spot"]).all() and len(strikes) else ():
            label, _, text = cell.lower().rpartition(":")
            if re.fullmatch(r"(?!.*prev).*(last|spot|price|underlying|close).*|", label):
                with contextlib.suppress(ValueError):
                    if strikes.min() < (spot := self.numerals.read("spot", text)) < strikes.max():
                        leg["spot"][:] = spot
                        self.notes.append(f"took the spot {spot:g} from the title (--spot)")
                        break


def _slopes(strike: np.ndarray, price: np.ndarray, series: list[np.ndarray]) -> np.ndarray:
    """The change in price over the change in strike, between neighbours of one series."""
    order = np.lexsort([strike, *series])
    order = order[(price[order] > 0) & (strike[order] > 0)]
    neighbours = np.diff(strike[order]) > 0
    for key in series:
        neighbours &= key[order][1:] == key[order][:-1]
    return np.diff(price[order])[neighbours] / np.diff(strike[order])[neighbours]


def _undo_strike_scale(chain: Columns, notes: list[str]) -> None:
    """A deep option moves one for one with its strike, or a thousandth if strikes are scaled."""
    series = [
        chain["is_call"],
        chain["expiry"].astype(int),
        chain["date"].astype(int),
        chain["root"],
    ]
    slopes = np.abs(_slopes(chain["strike"], chain["ask"], series))
    in_coins = (
        np.nanmax(chain["ask"], initial=0) < 5 and np.isin(chain["root"], ["BTC", "ETH"]).any()
    )
    if len(slopes) > 2 and 3e-4 < np.quantile(slopes, 0.85) < 2e-3 and not in_coins:
        chain["strike"] /= 1000
        notes.append("the strikes are in thousandths: divided them by 1,000")
