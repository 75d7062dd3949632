"""The options in the rows of one table, whose layout is known."""

import functools
import math
import re
from collections import Counter

import numpy as np

from jaxtree.calibration.chains.chain import Day
from jaxtree.calibration.chains.roots import WEEKLY_ROOTS, known_exercise, known_venue
from jaxtree.calibration.chains.settlement import seconds_of
from jaxtree.calibration.chains.venues import CRYPTO, US, Venue
from jaxtree.io.files import FileError
from jaxtree.io.market_data import chain_checks as checks
from jaxtree.io.market_data.chain_cells import Cells
from jaxtree.io.market_data.chain_checks import Columns
from jaxtree.io.market_data.chain_columns import (
    ANSWERS,
    FLAGS,
    RIGHTS,
    SIZES,
    STRIKE_AND_RIGHT,
    STYLES,
    ChainLayout,
    Leg,
)
from jaxtree.io.market_data.chain_contracts import of_odd_size, of_single_exchanges
from jaxtree.io.market_data.chain_times import TimeReader
from jaxtree.io.market_data.chain_titles import Titles
from jaxtree.io.market_data.chain_words import in_english, keyword
from jaxtree.io.market_data.symbols import Symbol, symbol_readings
from jaxtree.io.tables.cells import is_blank
from jaxtree.io.tables.headers import listed
from jaxtree.io.tables.table import Hints, Table

_NO_QUOTE = (9999.0, 9999.99, 99999.0, 99999.99, 199999.99, 999999.0, 999999.99, 9999999.0)
"""What vendors write in place of a missing price."""

_COIN = re.compile(r"(?:BTC|ETH)(?:[-/]?USD.?)?")
_DEAREST_FUND = 500.0
"""BTC and ETH are also the tickers of US funds, whose strikes are far below this."""


class ChainReader:
    def __init__(self, table: Table, layout: ChainLayout, hints: Hints, date: Day | None) -> None:
        self.table, self.layout, self.date = table, layout, date
        self.cells = Cells(table, layout, hints)
        self.notes = self.cells.notes
        self.titles = Titles(table, self.cells.calendar, self.notes)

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
                self.titles.headings(lambda t: RIGHTS.get(keyword(in_english(t)))), float
            )
        width, kept = len(self.table.header), []
        shifted = np.array([not all(map(is_blank, r.cells[width:])) for r in self.table.rows], bool)
        totals = np.array(self.cells.map(0, _is_a_total, False))
        for leg, columns in zip(legs, self.layout.legs, strict=True):
            leg["strike"][totals] = np.nan
            self._fill_the_spot(leg)
            self._check(leg, columns)
            whole = (leg["strike"] > 0) & ~np.isnan(leg["is_call"]) & ~shifted
            for role in ("expiry", "date"):
                whole &= ~np.isnat(leg[role]) | np.isnat(leg[role]).all()
            garbled = leg.pop("garbled") & whole
            unread["row without a readable contract"] += int((~whole).sum())
            unread["unreadable price"] += int(garbled.sum())
            single = leg.pop("single") & whole & ~garbled
            if single.any():
                unread["quote of a single exchange"] += int(single.sum())
                self.notes.append("of the quotes by exchange, took the composite, or else Cboe's")
            leg["is_call"] = leg["is_call"] > 0
            whole &= ~garbled & ~single
            kept.append({key: values[whole] for key, values in leg.items() if key != "price"})
        return kept

    def _leg(self, columns: dict[str, int], is_call: bool | None) -> Columns:
        cells = self.cells
        leg = {r: cells.numbers(columns.get(r)) for r in ("strike", "spot", "forward", "price")}
        if "spot_ask" in columns:
            leg["spot"] = (leg["spot"] + cells.numbers(columns["spot_ask"])) / 2
        leg["garbled"] = np.zeros(len(self.table.rows), bool)
        for side in ("bid", "ask"):
            prices = cells.numbers(columns.get(side))
            leg["garbled"] |= np.isnan(prices) & cells.map(columns.get(side), lambda _: True, False)
            leg[side] = np.where(np.isin(prices, _NO_QUOTE) | (prices < 0), np.nan, prices)
        tickers = cells.map(columns.get("root"), lambda c: str(c).strip().upper().lstrip("^$_"), "")
        symbols = self._contracts(leg, columns, tickers)
        if is_call is not None:
            leg["is_call"][:] = is_call
        venue = _venue(leg, symbols)
        TimeReader(self.cells, self.titles, columns, venue, self.date).fill(leg, symbols)
        if "at_the_open" in columns:  # as OptionMetrics tells two roots apart
            early = self.cells.words(columns["at_the_open"], FLAGS, False)
            leg["close"] = np.where(early, seconds_of(US.open), np.nan)
            weekly = [WEEKLY_ROOTS.get(root, root or "PM") for root in leg["root"].tolist()]
            leg["root"] = np.where(early, np.where(leg["root"] == "", "AM", leg["root"]), weekly)
        leg["exercise"] = self._exercises(columns, symbols, tickers, venue)
        leg["adjusted"] = self._are_adjusted(columns, symbols, venue)
        leg["single"] = of_single_exchanges(symbols)
        return leg

    def _contracts(
        self, leg: Columns, columns: dict[str, int], tickers: list[str]
    ) -> list[Symbol | None]:
        """Fill in the rights and roots, and return the symbols that were believed."""
        rights = self.cells.words(columns.get("right"), RIGHTS | FLAGS, np.nan).astype(float)
        suffixes = self.cells.map(columns.get("strike"), _right_of_strike, np.nan)
        leg["is_call"] = np.where(np.isnan(rights), suffixes, rights)
        readings = self.cells.map(columns.get("symbol"), symbol_readings, [])
        symbols = list(map(_believed, readings, leg["strike"].tolist()))
        if not any(symbols) and (both := next((r for r in readings if len(r) > 1), None)):
            ways = " or ".join(f"{s.strike:g} for {s.expiry}" for s in both)
            raise FileError(
                f"{self.table.source} has symbols that can be read in two ways, such as the strike "
                f"{ways}: add a strike column that tells which"
            )
        for row, symbol in enumerate(symbols):
            if symbol:
                leg["strike"][row], leg["is_call"][row] = symbol.strike, symbol.is_call
        roots = [s.root if s else ticker for s, ticker in zip(symbols, tickers, strict=True)]
        leg["root"] = np.array(roots, str)
        return symbols

    def _exercises(
        self,
        columns: dict[str, int],
        symbols: list[Symbol | None],
        tickers: list[str],
        venue: Venue | None,
    ) -> np.ndarray:
        """The file's own, else a known root's, else a known index's, else the symbol's."""
        known, titled = functools.cache(known_exercise), self.titles.ticker()
        usual = "" if venue in (None, US) else "european"

        def exercise(own: str, symbol: Symbol | None, ticker: str) -> str:
            root, told = (symbol.root, symbol.exercise) if symbol else ("", None)
            return own or known(root) or known(ticker or titled) or told or usual

        styles = self.cells.words(columns.get("exercise"), STYLES, "").tolist()
        return np.array(list(map(exercise, styles, symbols, tickers)), str)

    def _are_adjusted(
        self, columns: dict[str, int], symbols: list[Symbol | None], venue: Venue | None
    ) -> np.ndarray:
        adjusted = np.array([symbol is not None and symbol.adjusted for symbol in symbols])
        for role in ("non_standard", "mini"):
            adjusted |= self.cells.words(columns.get(role), ANSWERS, False)
        if venue not in (None, US):  # India's lots change from one expiry to the next
            return adjusted
        sizes = self.cells.words(columns.get("size"), SIZES, np.nan)
        return adjusted | of_odd_size(np.fmax(sizes, self.cells.numbers(columns.get("size"))))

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

    def _fill_the_spot(self, leg: Columns) -> None:
        strikes = leg["strike"][leg["strike"] > 0]
        lacks_spot = np.isnan(leg["spot"]).all() and len(strikes)
        if lacks_spot and (
            spot := self.titles.spot(self.cells.numerals, strikes.min(), strikes.max())
        ):
            leg["spot"][:] = spot
            self.notes.append(f"took the spot {spot:g} from the title (--spot)")


def _believed(readings: list[Symbol], strike: float) -> Symbol | None:
    """A reading whose strike is not the column's is of a form that was misread."""
    if not math.isnan(strike):
        readings = [s for s in readings if strike in (s.strike, round(1000 * s.strike))]
    return readings[0] if len(readings) == 1 else None


def _venue(leg: Columns, symbols: list[Symbol | None]) -> Venue | None:
    """That of most symbols, or else of the commonest root."""
    if venues := Counter(symbol.venue for symbol in symbols if symbol and symbol.venue):
        return venues.most_common(1)[0][0]
    root = Counter(leg["root"].tolist()).most_common(1)[0][0]
    if _COIN.fullmatch(root) and (leg["strike"] > _DEAREST_FUND).any():
        return CRYPTO
    return known_venue(root)


def _is_a_total(cell: object) -> bool:
    return keyword(in_english(str(cell))).rstrip(":") in ("total", "totals", "grand total", "sum")


def _right_of_strike(cell: object) -> float:
    match = STRIKE_AND_RIGHT.fullmatch(str(cell).strip())
    return np.nan if match is None else float(RIGHTS[match[2].lower()])
