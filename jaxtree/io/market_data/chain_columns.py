"""Which column of a chain is which, by the words in its header and by what it holds."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from jaxtree.io.files import FileError
from jaxtree.io.market_data.symbols import parse_symbol
from jaxtree.io.tables.cells import AmbiguityError, is_blank
from jaxtree.io.tables.dates import Calendar
from jaxtree.io.tables.headers import named_columns, words_of
from jaxtree.io.tables.table import Hints, Table
from jaxtree.io.words import brief

ROLES = (
    *("strike", "right", "bid", "ask", "call_bid", "call_ask", "put_bid", "put_ask", "symbol"),
    *("expiry", "date", "days", "spot", "root", "exercise"),
)
RIGHTS = dict.fromkeys(["c", "call", "calls", "ce"], True) | dict.fromkeys(
    ["p", "put", "puts", "pe"], False
)
FLAGS = {"true": True, "1": True, "false": False, "0": False}
STYLES = {"e": "european", "european": "european", "a": "american", "american": "american"}

_ASSET = {"underlying", "underlier", "und", "stock", "stk", "spot", "index", "ul", "base"}
_NOT_A_PRICE = {
    *("size", "sz", "qty", "quantity", "amount", "volume", "vol", "iv", "implied", "volatility"),
    *("time", "date", "exch", "exchange", "condition", "spread", "distance", "pct", "change"),
    *("chg", "delta", "yield", "count", "id", "symbol"),
}
_EXPIRY = {"exp", "expiry", "expiration", "expire", "expires", "exdate", "maturity", "expir"}
_DAYS = {"dte", "days", "dtm"}
_WHEN = {"date", "datetime", "timestamp", "asof", "readtime"}
_ELSE = {"earnings", "dividend", "div", "prev", "previous", "beta", "ratio", "moneyness", "listing"}
_USUAL = {"price", "px", "quote", "trade", "data", "date", "last", "close", "to"} | _EXPIRY | _DAYS
_SAMPLE = 200


@dataclass
class Leg:
    """A bid and an ask column. `is_call` is None if the rows, or the prices, must tell."""

    bid: int
    ask: int
    is_call: bool | None = None
    symbol: int | None = None


@dataclass
class Layout:
    legs: list[Leg]
    columns: dict[str, int]
    notes: list[str] = field(default_factory=list)


def header_score(hints: Hints) -> Callable[[list[str]], int]:
    given = {frozenset(words_of(name)) for name in hints.columns.values()}

    def score(names: list[str]) -> int:
        known = {"bid", "ask", "offer", "strike", "type", "symbol", "last", "volume"} | _EXPIRY
        titles = [words_of(name) for name in names]
        # A title line may have "Bid" too, but beside numbers.
        numbers = sum(bool(re.fullmatch(r"(.*: *)?[+-]?[\d.,]+", name)) for name in names)
        return sum(bool(words & known) or words in given for words in titles) - numbers

    return score


def find_layout(table: Table, hints: Hints) -> Layout:
    if not table.rows:
        raise FileError(f"{table.source} has no rows under its header")
    columns = named_columns(table, hints, ROLES)
    titles = {i: words_of(name) for i, name in enumerate(table.header) if i not in columns.values()}
    notes: list[str] = []
    stride = max(1, len(table.rows) // _SAMPLE) | 1

    def holds(index: int, test: Callable[[Any], Any]) -> bool:
        cells = [c for row in table.rows[::stride] if not is_blank(c := row.cells[index])]
        return sum(bool(test(cell)) for cell in cells) > 0.7 * len(cells)

    def find(role: str, named: Callable[[frozenset[str]], Any], test: Callable[[Any], Any]) -> None:
        """Of several that fit, the header with the fewest other words is the plain one."""
        if role in columns:
            return
        fitting = [i for i, w in titles.items() if named(w) and not w & _ELSE and holds(i, test)]
        if fitting:
            columns[role] = min(fitting, key=lambda index: len(titles[index] - _USUAL))
        if len(fitting) > 1 and role in ("strike", "spot", "date", "expiry", "days"):
            notes.append(
                f"took the column {table.header[columns[role]]!r} as the {role} (--columns)"
            )

    def is_date(cell: Any) -> bool:
        try:
            return bool(Calendar([], hints).read("", cell))
        except ValueError as error:
            return isinstance(error, AmbiguityError)

    def is_number(cell: Any) -> bool:
        return bool(re.fullmatch(r"[^A-Za-z]*\d[^A-Za-z]*", str(cell)))

    def is_root(cell: Any) -> bool:
        return bool(re.fullmatch(r" *[\^$]?[A-Z][A-Z0-9./-]{0,9} *", str(cell).upper()))

    def dated(words: frozenset[str]) -> bool:
        return bool(words & _WHEN) and not words & (_EXPIRY | _DAYS)

    def priced(words: frozenset[str]) -> bool:
        return bool(words & _ASSET) and not words & {*_NOT_A_PRICE, "strike"} and words != {"index"}

    def among(choices: dict[str, Any]) -> Callable[[Any], bool]:
        return lambda cell: str(cell).strip().lower() in choices

    find(
        "strike",
        lambda w: w & {"strike", "strikes", "strk"} and not w & (_NOT_A_PRICE | _ASSET),
        is_number,
    )
    find("strike", lambda w: w in ({"k"}, {"exercise", "price"}), is_number)
    find("days", lambda w: w & _DAYS, is_number)
    find("expiry", lambda w: w & _EXPIRY and not w & _DAYS, is_date)
    find("date", lambda w: dated(w) and "date" in w and "last" not in w, is_date)
    find("date", lambda w: dated(w) and "last" not in w, is_date)
    find("last_trade", dated, is_date)
    find("spot", lambda w: priced(w) and not w & {"bid", "ask", "high", "low", "open"}, is_number)
    if "spot" not in columns:
        find("spot", lambda w: priced(w) and "bid" in w, is_number)
        find("spot_ask", lambda w: priced(w) and "ask" in w, is_number)
    find("exercise", lambda w: w & {"style", "exercise"}, among(STYLES))
    find("root", lambda w: "root" in w, is_root)
    find("root", lambda w: w & {"ticker", "symbol", "underlying", "name"}, is_root)
    symbols = (
        [columns["symbol"]]
        if "symbol" in columns
        else [i for i in titles if holds(i, parse_symbol)]
    )

    layout = Layout([], columns, notes)
    layout.legs = _labelled_legs(titles, columns)
    if not layout.legs:
        bids, asks = ([columns[k]] if k in columns else _prices(titles, k) for k in ("bid", "ask"))
        if not bids or not asks:
            raise FileError(
                f"{table.source} has no bid and ask columns among {brief(table.header)}: point to "
                "them with --columns bid=...,ask=... or call_bid=..., and so on"
            )
        rights = [i for i in titles if holds(i, among(RIGHTS))]
        rights += [i for i, words in titles.items() if words == {"is", "call"}]
        rights = [columns["right"]] if "right" in columns else rights
        if len(bids) == len(asks) == 2 and not any(_varies(table, i) for i in rights + symbols):
            layout.legs = [Leg(*pair) for pair in zip(bids, asks, strict=True)]
        else:
            layout.legs = [Leg(bids[0], asks[0])]
            columns.update({"right": rights[0]} if rights else {})
            if len(bids) > 1:
                names = table.header[bids[0]], table.header[asks[0]]
                layout.notes.append("of several quotes, took {} and {} (--columns)".format(*names))
    for leg, symbol in zip(sorted(layout.legs, key=lambda leg: leg.bid), symbols * 2, strict=False):
        leg.symbol = symbol
    if "strike" not in columns and not symbols:
        raise FileError(
            f"{table.source} has no strike column: point to it with --columns strike=..."
        )
    return layout


def _varies(table: Table, index: int) -> bool:
    """Whether a column of rights or symbols has both calls and puts."""
    cells = set(table.column(index))
    rights = {
        s.is_call if (s := parse_symbol(c)) else RIGHTS.get(str(c).strip().lower()) for c in cells
    }
    return {True, False} <= rights


def _prices(titles: dict[int, frozenset[str]], side: str) -> list[int]:
    names = {"bid"} if side == "bid" else {"ask", "offer"}
    return [
        index
        for index, words in titles.items()
        if words & names and not words & (_NOT_A_PRICE | _ASSET) and not {"bid", "ask"} <= words
    ]


def _labelled_legs(titles: dict[int, frozenset[str]], columns: dict[str, int]) -> list[Leg]:
    legs = []
    for right, is_call in (("call", True), ("put", False)):
        labels = {word for word, flag in RIGHTS.items() if flag == is_call}
        bids, asks = (
            [columns[role]]
            if (role := f"{right}_{side}") in columns
            else [i for i in _prices(titles, side) if titles[i] & labels]
            for side in ("bid", "ask")
        )
        if bids and asks and "bid" not in columns:
            legs.append(Leg(bids[0], asks[0], is_call))
    return legs
