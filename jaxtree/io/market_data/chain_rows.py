"""The options in the rows of one table, whose layout is known."""

import datetime
import functools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxtree.core.times_of_day import When, from_iso, on_the_clock_of, with_time
from jaxtree.implied.chain import Day
from jaxtree.implied.settlement import CLOSE, OPEN, WEEKLY_ROOTS, seconds_of, zone_of
from jaxtree.io.files import FileError
from jaxtree.io.market_data import chain_checks as checks
from jaxtree.io.market_data.chain_checks import Columns
from jaxtree.io.market_data.chain_columns import (
    FLAGS,
    RIGHTS,
    STRIKE_AND_RIGHT,
    STYLES,
    Layout,
    Leg,
)
from jaxtree.io.market_data.chain_titles import Titles
from jaxtree.io.market_data.symbols import Symbol, parse_symbol
from jaxtree.io.tables.cells import AmbiguityError, Numerals, is_blank
from jaxtree.io.tables.dates import Calendar
from jaxtree.io.tables.headers import listed
from jaxtree.io.tables.table import Hints, Table

_NO_QUOTE = (9999.0, 9999.99, 99999.0, 99999.99, 199999.99, 999999.0, 999999.99, 9999999.0)
"""What vendors write in place of a missing price."""

_EUROPEAN_ROOTS = re.compile(
    r"SPX(W|PM|Q)?|XSP|XEO|NDXP?|XND|RUTW?|MRUT|VIXW?|DJX|MXE[AF]|.*NIFTY|SENSEX"
)


class ChainReader:
    def __init__(self, table: Table, layout: Layout, hints: Hints, date: Day | None) -> None:
        self.table, self.layout, self.notes, self.date = table, layout, list(layout.notes), date
        roles = [pair for leg in layout.legs for pair in (layout.columns | leg.columns).items()]

        def cells(*wanted: str) -> Iterator[Any]:
            return (c for role, index in set(roles) if role in wanted for c in table.column(index))

        numbers = map(_bare_number, cells("bid", "ask", "price", "strike", "spot"))
        self.numerals = Numerals(numbers, table.delimiter, hints)
        self.calendar = Calendar(cells("expiry", "date", "last_trade", "time"), hints)
        self.titles = Titles(table, self.calendar)

    def options(self, unread: Counter) -> list[Columns]:
        legs = [
            self._leg(self.layout.columns | leg.columns, leg.is_call) for leg in self.layout.legs
        ]
        if checks.lacks_quotes(legs):
            for leg in legs:
                leg["bid"], leg["ask"] = checks.quotes_around(leg["price"])
            name = self.table.header[
                next(g.columns["price"] for g in self.layout.legs if "price" in g.columns)
            ]
            self.notes.append(
                f"found no bids and asks: took the prices under {name!r}, give or take 1%"
            )
        if len(legs) == 1 and np.isnan(legs[0]["is_call"]).all():
            legs[0]["is_call"] = np.array(
                self.titles.headings(lambda t: RIGHTS.get(t.lower())), float
            )
        width, kept = len(self.table.header), []
        shifted = np.array([not all(map(is_blank, r.cells[width:])) for r in self.table.rows], bool)
        for leg, columns in zip(legs, self.layout.legs, strict=True):
            self._fill_from_titles(leg)
            self._check(leg, columns)
            whole = (leg["strike"] > 0) & ~np.isnan(leg["is_call"]) & ~shifted
            for role in ("expiry", "date"):
                whole &= ~np.isnat(leg[role]) | np.isnat(leg[role]).all()
            garbled = leg.pop("garbled") & whole
            unread["row without a readable contract"] += int((~whole).sum())
            unread["unreadable price"] += int(garbled.sum())
            leg["is_call"] = leg["is_call"] > 0
            kept.append(
                {key: values[whole & ~garbled] for key, values in leg.items() if key != "price"}
            )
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
                except (ValueError, KeyError, TypeError):
                    known[cell] = missing
        return [known[cell] for cell in self.table.column(index)]

    def _numbers(self, index: int | None) -> np.ndarray:
        values = np.array(
            self._map(index, lambda c: self.numerals.read("a price", _bare_number(c)), np.nan),
            float,
        )
        return np.where(np.isfinite(values), values, np.nan)

    def _words(self, index: int | None, meanings: Mapping[str, Any], missing: Any) -> np.ndarray:
        return np.array(self._map(index, lambda c: meanings[str(c).strip().lower()], missing))

    def _leg(self, columns: dict[str, int], is_call: bool | None) -> Columns:
        leg = {role: self._numbers(columns.get(role)) for role in ("strike", "spot", "price")}
        if "spot_ask" in columns:
            leg["spot"] = (leg["spot"] + self._numbers(columns["spot_ask"])) / 2
        leg["garbled"] = np.zeros(len(self.table.rows), bool)
        for side in ("bid", "ask"):
            prices = self._numbers(columns.get(side))
            leg["garbled"] |= np.isnan(prices) & self._map(columns.get(side), lambda _: True, False)
            leg[side] = np.where(np.isin(prices, _NO_QUOTE) | (prices < 0), np.nan, prices)
        symbols = self._contracts(leg, columns)
        if is_call is not None:
            leg["is_call"][:] = is_call

        deribit = any(s and s.venue and s.venue.calendar is None for s in symbols)
        zone = zone_of(Counter(leg["root"].tolist()).most_common(1)[0][0], deribit)
        leg["zone"] = np.full(len(self.table.rows), zone)

        def whens(role: str) -> list[When | None]:
            return self._map(columns.get(role), functools.partial(self._when, role), None)

        in_symbols = [None if symbol is None else symbol.expiry for symbol in symbols]
        expiries = whens("expiry") if "expiry" in columns else in_symbols
        leg["expiry"], leg["close"] = _on_the_clock(zone, expiries)
        leg["date"], leg["clock"] = _on_the_clock(zone, whens("date"))
        leg["last_trade"], _ = _on_the_clock(zone, whens("last_trade"))
        if "time" in columns:
            self._read_times(leg, columns["time"], zone)
        if "at_the_open" in columns:  # as OptionMetrics tells two roots apart
            early = self._words(columns["at_the_open"], FLAGS, False)
            leg["close"] = np.where(early, seconds_of(OPEN), seconds_of(CLOSE))
            weekly = [WEEKLY_ROOTS.get(root, root or "PM") for root in leg["root"].tolist()]
            leg["root"] = np.where(early, np.where(leg["root"] == "", "AM", leg["root"]), weekly)
        roots = leg["root"].tolist()
        known = {
            r: "european" if deribit or _EUROPEAN_ROOTS.fullmatch(r) else "" for r in set(roots)
        }
        styles = self._words(columns.get("exercise"), STYLES, "")
        leg["exercise"] = np.where(styles != "", styles, np.array([known[r] for r in roots], str))
        return leg

    def _contracts(self, leg: Columns, columns: dict[str, int]) -> list[Symbol | None]:
        """Fill in the rights and roots, and return the symbols that were believed."""
        leg["is_call"] = self._words(columns.get("right"), RIGHTS | FLAGS, np.nan).astype(float)
        suffixes = self._map(columns.get("strike"), _right_of_strike, np.nan)
        leg["is_call"] = np.where(np.isnan(leg["is_call"]), suffixes, leg["is_call"])
        roots = self._map(columns.get("root"), lambda c: str(c).strip().upper().lstrip("^$_"), "")
        symbols = self._map(columns.get("symbol"), parse_symbol, None)
        for row, symbol in enumerate(symbols):
            # A symbol whose strike is not the column's is of a form that was misread.
            own = float(leg["strike"][row])
            if symbol and (math.isnan(own) or own in (symbol.strike, round(1000 * symbol.strike))):
                roots[row] = symbol.root
                leg["strike"][row], leg["is_call"][row] = symbol.strike, symbol.is_call
            else:
                symbols[row] = None
        leg["root"] = np.array(roots, str)
        return symbols

    def _when(self, role: str, cell: Any) -> When:
        day = self.calendar.read(role, cell)
        try:
            return day if role == "last_trade" else self.calendar.read_with_time(role, cell)
        except ValueError:
            self.notes.append(
                f"could not read the time in the {role} column, and took the day alone"
            )
            return day

    def _read_times(self, leg: Columns, index: int, zone: str) -> None:
        """A column of moments, or of times of day beside the dates."""
        days = leg["date"][~np.isnat(leg["date"])]
        today = days[0].item() if len(days) else datetime.date.today()

        def read(cell: Any) -> When:
            if re.match(r"\s*\d\d?:\d\d", str(cell)):
                return with_time("time", cell, today, str(cell))
            return self.calendar.read_with_time("time", cell)

        _, leg["clock"] = _on_the_clock(zone, self._map(index, read, None))

    def _check(self, leg: Columns, own: Leg) -> None:
        source, header = self.table.source, self.table.header
        if checks.is_crossed(leg):
            bid, ask = (own.columns[side] for side in ("bid", "ask"))
            if len(self.layout.legs) == 1:
                remedy = f"if the two are swapped, give --columns bid={ask + 1},ask={bid + 1}"
            else:
                remedy = "give --columns call_bid=...,call_ask=...,put_bid=...,put_ask=..."
            raise FileError(
                f"{source}: most bids under {header[bid]!r} are above the asks "
                f"under {header[ask]!r}: {remedy}"
            )
        symbols = {other.columns.get("symbol") for other in self.layout.legs}
        strikes = {other.columns.get("strike") for other in self.layout.legs}
        named = (
            len(self.layout.legs) in (len(symbols), len(strikes))
            and not np.isnan(leg["is_call"]).all()
        )
        if own.is_call is None and not named:
            if (calls := checks.are_calls(leg)) is None:
                raise FileError(
                    f"{source} does not say which are calls among {listed(header)}: "
                    "use --columns right=..."
                )
            leg["is_call"][:] = calls

    def _given_day(self, zone: str) -> np.datetime64:
        """The caller's date on the exchange's clock; NaT if there is none."""
        (day,), _ = _on_the_clock(zone, [from_iso("date", self.date) if self.date else None])
        return day

    def _fill_from_days(self, leg: Columns) -> None:
        days = self._numbers(self.layout.columns.get("days"))
        span = np.where(np.abs(days) < 1e5, np.floor(days), np.nan).astype("timedelta64[D]")
        if np.isnat(leg["expiry"]).all():
            given = self._given_day(leg["zone"][0])
            leg["expiry"] = np.where(np.isnat(leg["date"]), given, leg["date"]) + span
        elif np.isnat(leg["date"]).all() and self.date is None:
            starts = leg["expiry"] - span
            if known := starts[~np.isnat(starts)].tolist():
                leg["date"][:] = Counter(known).most_common(1)[0][0]

    def _fill_from_titles(self, leg: Columns) -> None:
        zone = leg["zone"][0]
        if np.isnat(leg["expiry"]).all():
            leg["expiry"], leg["close"] = _on_the_clock(zone, self.titles.expiries())
        elif np.isnat(leg["date"]).all():
            blocks, clocks = _on_the_clock(zone, self.titles.blocks())
            if (blocks < leg["expiry"]).any() and not (blocks == leg["expiry"]).any():
                leg["date"], leg["clock"] = blocks, clocks
        if np.isnat(leg["date"]).all():
            self._fill_from_days(leg)
        (day,), (clock,) = _on_the_clock(zone, [self.titles.date()])
        if not np.isnat(day) and zone != "UTC" and not np.is_busday(day):
            # A file saved at the weekend holds the quotes of Friday's close.
            day = np.busday_offset(day, 0, "backward")
            clock = clock if np.isnan(clock) else seconds_of(CLOSE)
        if not np.isnat(day) and np.isnat(leg["date"]).all():
            leg["date"][:] = day if self.date is None else self._given_day(zone)
            if self.date is None:
                self.notes.append(f"took the date {day} from the title (--date)")
        if np.isnan(leg["clock"]).all():
            leg["clock"][leg["date"] == day] = clock
        self._fill_from_days(leg)
        strikes = leg["strike"][leg["strike"] > 0]
        lacks_spot = np.isnan(leg["spot"]).all() and len(strikes)
        if lacks_spot and (spot := self.titles.spot(self.numerals, strikes.min(), strikes.max())):
            leg["spot"][:] = spot
            self.notes.append(f"took the spot {spot:g} from the title (--spot)")


def _on_the_clock(zone: str, whens: Sequence[When | None]) -> tuple[np.ndarray, np.ndarray]:
    """Days, and seconds after their midnight. None gives NaT and NaN."""
    local = {when: on_the_clock_of(zone, when) if when else (None, None) for when in set(whens)}
    days = np.array([local[when][0] for when in whens], "datetime64[D]")
    return days, np.array([seconds_of(local[when][1]) for when in whens])


def _bare_number(cell: Any) -> Any:
    """Without the right after a strike, or the "s" after a settlement price."""
    return re.sub(r"(?<=\d) ?-?[CPcps]\s*$", "", cell) if isinstance(cell, str) else cell


def _right_of_strike(cell: Any) -> float:
    match = STRIKE_AND_RIGHT.fullmatch(str(cell).strip())
    return np.nan if match is None else float(RIGHTS[match[2].lower()])
