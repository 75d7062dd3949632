"""Which column of a chain is which, by the words in its header and by what it holds."""

import re
from collections.abc import Callable, Container
from dataclasses import dataclass, field

from jaxtree.io.files import FileError
from jaxtree.io.market_data.chain_headers import (
    EXPIRY,
    WHEN,
    Words,
    header_words,
    is_number,
    is_saving_time,
)
from jaxtree.io.market_data.chain_words import CHINESE_RIGHTS, keyword
from jaxtree.io.market_data.symbols import parse_symbol, symbol_readings
from jaxtree.io.tables.cells import AmbiguityError, is_blank
from jaxtree.io.tables.dates import UNIX_TIME, Calendar
from jaxtree.io.tables.headers import listed, named_columns
from jaxtree.io.tables.table import Cell, Hints, Table

_OF_A_LEG = ("bid", "ask", "price", "strike", "expiry")
ROLES = (
    *("right", "symbol", "date", "time", "days", "spot", "root", "exercise", *_OF_A_LEG),
    *(f"{right}_{role}" for right in ("call", "put") for role in _OF_A_LEG),
)
RIGHTS = (
    dict.fromkeys(["c", "call", "calls", "ce"], True)
    | dict.fromkeys(["p", "put", "puts", "pe"], False)
    | CHINESE_RIGHTS
)
FLAGS = {"true": True, "1": True, "false": False, "0": False}
ANSWERS = FLAGS | {"yes": True, "y": True, "no": False, "n": False}
SIZES = {"regular": 100.0, "mini": 10.0}
"""Yahoo's words for the shares in a contract."""

STYLES = {"e": "european", "european": "european", "a": "american", "american": "american"}
STRIKE_AND_RIGHT = re.compile(r"(.*\d) ?-?([CP])", re.IGNORECASE)

_ASSET = {
    *("underlying", "underlier", "und", "stock", "stk", "spot", "index", "ul", "base"),
    *("future", "futures"),
}
_NOT_A_PRICE = {
    *("size", "sz", "qty", "quantity", "amount", "volume", "vol", "iv", "implied", "volatility"),
    *("time", "date", "exch", "exchange", "condition", "spread", "distance", "pct", "change"),
    *("chg", "delta", "gamma", "theta", "vega", "rho", "yield", "count", "id", "symbol"),
}
_NAMES = {
    "bid": [{"bid", "bp"}],
    "ask": [{"ask", "offer", "ap"}],
    "price": [
        {"settle", "settlement", "sett"},
        {"mid", "midpoint", "mark"},
        {"last", "ltp", "close"},
    ],
}
"""The words of each kind of price, from the best to the worst."""

_DAYS = {"dte", "days", "dtm"}
_ELSE = {"earnings", "dividend", "div", "prev", "previous", "beta", "ratio", "moneyness", "listing"}
_USUAL = {"price", "px", "quote", "trade", "data", "date", "last", "close", "to"} | EXPIRY | _DAYS
_BESIDE_A_PRICE = {"price", "px", "best", "option", "sale", "1", *RIGHTS}
_FORWARDS = [
    *({"underlying"}, {"underlying", "price"}, {"forward"}, {"forward", "price"}, {"fwd", "px"}),
    *({"future", "price"}, {"futures", "price"}),
]
"""What a crypto venue calls each expiry's forward. Its spot is the index."""

_CONTRACT_SIZES = [
    *({"multiplier"}, {"contract", "multiplier"}, {"contract", "size"}),
    *({"shares", "per", "contract"}, {"details", "shares", "per", "contract"}),
]
_NON_STANDARD = [{"non", "standard"}, {"nonstandard"}, {"adjusted"}]
_SAMPLE = 200
"""About so many rows, spread over the table, show what a column holds."""


@dataclass
class Leg:
    """The columns of one option in a row. `is_call` is None if rows or prices must tell."""

    columns: dict[str, int]
    is_call: bool | None = None


@dataclass
class ChainLayout:
    """`columns` are those that the legs share."""

    legs: list[Leg]
    columns: dict[str, int]
    notes: list[str] = field(default_factory=list)


def find_layout(table: Table, hints: Hints) -> ChainLayout:
    if not table.rows:
        raise FileError(f"{table.source} has no rows under its header")
    finder = _Finder(table, hints)
    finder.find_shared()
    symbols = (
        [finder.columns.pop("symbol")]
        if "symbol" in finder.columns
        else finder.holding(symbol_readings)
    )
    legs = finder.labelled_legs() or finder.plain_legs(symbols)
    finder.share_out(legs, {"symbol": symbols, **finder.several})
    if not symbols and not all("strike" in finder.columns | leg.columns for leg in legs):
        raise FileError(
            f"{table.source} has no strike column among {listed(table.header)}: point to it with "
            "--columns strike=..."
        )
    return ChainLayout(legs, finder.columns, finder.notes)


class _Finder:
    def __init__(self, table: Table, hints: Hints) -> None:
        self.table, self.hints, self.notes = table, hints, []
        self.columns = named_columns(table, hints, ROLES)
        named = self.columns.values()
        self.titles = {
            i: header_words(name) for i, name in enumerate(table.header) if i not in named
        }
        self.several: dict[str, list[int]] = {}
        """The strike and expiry columns, of which each leg may have its own."""

    def holding(self, test: Callable[[Cell], object], among: list[int] | None = None) -> list[int]:
        """The columns in which most of a sample of the filled cells pass the test."""
        # An odd stride meets both calls and puts where they alternate.
        rows = self.table.rows[:: max(1, len(self.table.rows) // _SAMPLE) | 1]
        filled = [
            row.cells for row in rows if sum(not is_blank(cell) for cell in row.cells[:40]) > 2
        ]

        def holds(index: int) -> bool:
            cells = [cell for row in filled or [rows[0].cells] if not is_blank(cell := row[index])]
            # Footers, headings and a vendor's marks for no value make up the rest.
            return sum(bool(test(cell)) for cell in cells) > 0.7 * len(cells)

        return list(filter(holds, self.titles if among is None else among))

    def find(
        self, role: str, named: Callable[[Words], object], test: Callable[[Cell], object]
    ) -> None:
        """Of several that fit, the header with the fewest other words is the plain one."""
        if role in self.columns:
            return
        fitting = self.holding(
            test, [i for i, w in self.titles.items() if named(w) and not w & _ELSE]
        )
        if plainest := self._plainest(fitting, _USUAL | _BESIDE_A_PRICE):
            self.columns[role] = plainest[0]
        if role in ("strike", "expiry"):
            self.several[role] = plainest
        if len(fitting) > 1 and role in ("strike", "spot", "date", "expiry", "days"):
            self.notes.append(self._note(role, plainest[0]))

    def find_shared(self) -> None:
        def dated(words: Words) -> bool:
            return bool(words & WHEN) and not words & (EXPIRY | _DAYS)

        def timed(words: Words) -> bool:
            quoted = "quote" in words or not words & {"last", "trade"}
            return bool(words & {"time", *WHEN}) and quoted and not words & (EXPIRY | _DAYS)

        def priced(words: Words) -> bool:
            return (
                bool(words & _ASSET)
                and not words & {*_NOT_A_PRICE, "strike"}
                and words != {"index"}
            )

        def names_a_root(words: Words) -> bool:
            return bool(words & {"ticker", "symbol", "underlying"}) or words == {"name"}

        find, strikes = self.find, {"strike", "strikes", "strk"}
        find("strike", lambda w: w & strikes and not w & (_NOT_A_PRICE | _ASSET), _is_strike)
        find("strike", lambda w: w in ({"k"}, {"exercise", "price"}), is_number)
        find("days", lambda w: w & _DAYS, is_number)
        find("expiry", lambda w: w & EXPIRY and not w & _DAYS, self._is_date)
        find("saved", is_saving_time, self._is_date)
        find("date", lambda w: dated(w) and "date" in w and "last" not in w, self._is_date)
        find("date", lambda w: dated(w) and "last" not in w, self._is_date)
        find("date", lambda w: {"quote", "time"} <= w, self._is_date)
        find("last_trade", lambda w: dated(w) and not is_saving_time(w), self._is_date)
        find("last_trade", lambda w: w == {"last", "trade", "time"}, self._is_date)
        # A bare "Time" beside last prices is that of the last trade.
        traded = (
            any(words & {"last", "ltp"} for words in self.titles.values())
            and "date" not in self.columns
        )
        find("time", lambda w: timed(w) and not (traded and w == {"time"}), self._has_a_time)
        if "date" not in self.columns and self.columns.get("time", -1) == self.columns.get("saved"):
            del self.columns["time"]  # the latest of those moments gives both
        find(
            "spot",
            lambda w: priced(w) and not w & {"bid", "ask", "high", "low", "open"},
            is_number,
        )
        if "spot" not in self.columns:
            find("spot", lambda w: priced(w) and "bid" in w, is_number)
            find("spot_ask", lambda w: priced(w) and "ask" in w, is_number)
        find("forward", lambda w: w in _FORWARDS, is_number)
        find("size", lambda w: w in _CONTRACT_SIZES, lambda c: is_number(c) or _is_among(SIZES)(c))
        find("non_standard", lambda w: w - {"is", "option"} in _NON_STANDARD, _is_among(ANSWERS))
        find("mini", lambda w: w - {"is"} == {"mini"}, _is_among(ANSWERS))
        find("exercise", lambda w: w & {"style", "exercise"}, _is_among(STYLES))
        find("root", lambda w: "root" in w, _is_root)
        find("root", lambda w: names_a_root(w) and not w & {"exchange", "exch"}, _is_root)
        find("at_the_open", lambda w: w == {"am", "settlement"}, _is_among(FLAGS))

    def labelled_legs(self) -> list[Leg]:
        legs = []
        for right, is_call in (("call", True), ("put", False)):
            labels = {word for word, flag in RIGHTS.items() if flag == is_call}
            own = [index for index, words in self.titles.items() if words & labels]
            found = {role: prices[0] for role in _NAMES if (prices := self._prices(role, own))}
            found |= {
                r: self.columns[k] for r in _OF_A_LEG if (k := f"{right}_{r}") in self.columns
            }
            if {"bid", "ask"} <= found.keys() or ("price" in found and not self._prices("bid")):
                legs.append(Leg(found, is_call))
        return [] if self.columns.keys() & _NAMES.keys() else legs

    def plain_legs(self, symbols: list[int]) -> list[Leg]:
        found = {r: [self.columns.pop(r)] if r in self.columns else self._prices(r) for r in _NAMES}
        if "price" in map(str.lower, self.hints.columns):
            found["bid"] = found["ask"] = []
        leading = "bid" if found["bid"] and found["ask"] else "price"
        if not found[leading]:
            raise FileError(
                f"{self.table.source} has no bid and ask columns among "
                f"{listed(self.table.header)}: "
                "point to them with --columns bid=...,ask=..., call_bid=... and so on, or price=..."
            )
        found = found if leading == "bid" else {"price": found["price"]}
        rights = self.holding(_is_among(RIGHTS)) + [
            i for i, w in self.titles.items() if w == {"is", "call"}
        ]
        rights = [self.columns["right"]] if "right" in self.columns else rights
        pairs = {role: columns for role, columns in found.items() if len(columns) == 2}
        if {leading, "ask" if leading == "bid" else leading} <= pairs.keys() and not any(
            map(self._varies, rights + symbols)
        ):
            return [
                Leg({role: columns[side] for role, columns in pairs.items()}) for side in (0, 1)
            ]
        self.columns |= {"right": rights[0]} if rights else {}
        if leading == "bid" and len(found["bid"]) > 1:
            names = (self.table.header[found[role][0]] for role in ("bid", "ask"))
            self.notes.append("of several quotes, took {} and {} (--columns)".format(*names))
        return [Leg({role: columns[0] for role, columns in found.items() if columns})]

    def share_out(self, legs: list[Leg], candidates: dict[str, list[int]]) -> None:
        """Each block of columns has its own, if there are as many; they stand in the same order."""
        in_order = sorted(legs, key=lambda leg: min(leg.columns.values()))
        for role, columns in candidates.items():
            if role == "symbol" or len(columns) == len(legs) == 2:
                for leg, index in zip(in_order, columns * 2, strict=False):
                    labelled = [
                        i
                        for i in columns
                        if any(RIGHTS.get(w, 2) == leg.is_call for w in self.titles.get(i, ()))
                    ]
                    leg.columns.setdefault(role, (labelled or [index])[0])
                self.notes = [
                    n for n in self.notes if not columns or n != self._note(role, columns[0])
                ]

    def _prices(self, role: str, among: list[int] | None = None) -> list[int]:
        for names in _NAMES[role]:
            fitting = [
                index
                for index in (self.titles if among is None else among)
                if (words := self.titles[index]) & names
                and not words & (_NOT_A_PRICE | _ASSET | _ELSE | {"am", "type", "day"})
                and not {"bid", "ask"} <= words
            ]
            if role == "price":
                fitting = self.holding(is_number, fitting)
                fitting = [
                    i
                    for i in fitting
                    if any(re.search("[1-9]", str(c)) for c in self.table.column(i))
                ]
            if fitting:
                return self._plainest(fitting, _BESIDE_A_PRICE | names)
        return []

    def _plainest(self, columns: list[int], usual: set[str]) -> list[int]:
        extras = [len(self.titles[index] - usual) for index in columns]
        return [index for index, extra in zip(columns, extras, strict=True) if extra == min(extras)]

    def _note(self, role: str, index: int) -> str:
        return f"took the column {self.table.header[index]!r} as the {role} (--columns)"

    def _varies(self, index: int) -> bool:
        """Whether a column of rights or symbols has both calls and puts."""
        cells = set(self.table.column(index))
        rights = {s.is_call if (s := parse_symbol(c)) else RIGHTS.get(keyword(c)) for c in cells}
        return {True, False} <= rights

    def _is_date(self, cell: Cell) -> bool:
        try:
            return bool(Calendar([], self.hints).read("", cell))
        except ValueError as error:
            return isinstance(error, AmbiguityError)

    def _has_a_time(self, cell: Cell) -> bool:
        text = str(cell)
        stamped = re.search(r"\d:\d\d", text) or UNIX_TIME.fullmatch(text)
        return bool(stamped) and not re.search(r"[ T]00:00(:00)?(\D.*)?$", text)


def _is_strike(cell: Cell) -> bool:
    return is_number(match[1] if (match := STRIKE_AND_RIGHT.fullmatch(str(cell).strip())) else cell)


def _is_root(cell: Cell) -> bool:
    return bool(re.fullmatch(r" *[\^$_]?[A-Z][A-Z0-9./-]{0,9} *", str(cell).upper()))


def _is_among(choices: Container[str]) -> Callable[[Cell], bool]:
    return lambda cell: keyword(cell) in choices
