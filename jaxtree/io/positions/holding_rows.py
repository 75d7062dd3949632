"""The holdings in a table, row by row."""

import contextlib
import datetime
import functools
import re
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxtree.io.deals.vocabulary import RIGHT_WORDS
from jaxtree.io.files import FileError
from jaxtree.io.positions.holdings import Holding, Holdings, spelt_alike, told_apart
from jaxtree.io.positions.instruments import (
    CASH,
    OPTION,
    REMARK,
    STOCK,
    Instrument,
    class_of,
    instrument_of,
    is_total,
    price_in_ticks,
)
from jaxtree.io.positions.roles import SIDES, label_columns
from jaxtree.io.tables.cells import AmbiguityError, Numerals, is_blank
from jaxtree.io.tables.dates import Calendar
from jaxtree.io.tables.table import Hints, UnknownCell, stripped
from jaxtree.io.words import brief

if TYPE_CHECKING:  # Polars is slow to import
    from jaxtree.io.tables.columns import ColumnTable

_NUMBERS = ("quantity", "multiplier", "mark", "market_value")
_TELLING = ("id", "right", "strike", "fixings", "expiry", "maturity")
"""The keys of a deal that tell what a row holds."""

_SIGNS = {"$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY", "₹": "INR"}
_MOST_TITLES = 8
"""More rows than this above a table may be another table."""

_ROUND_SIZES = np.array([1, 2, 5, 10, 20, 25, 50, 100, 200, 250, 500, 1000, 2000, 5000, 10_000])


def holdings_of_table(
    table: "ColumnTable", roles: dict[str, int], keys: dict[str, int], hints: Hints
) -> Holdings:
    """`roles` and `keys` have the columns of a position and of a deal's terms."""
    from jaxtree.io.tables.columns import readable

    @functools.cache
    def cells(index: int) -> list[object]:
        given = readable(table.columns[index]).to_list()
        kept = ("NA",) if index in (*label_columns(table), roles.get("underlying")) else ()
        return ["" if c is None or (is_blank(c) and c not in kept) else stripped(c) for c in given]

    terms = {key: keys[key] for key in _TELLING if key in keys}
    named = dict.fromkeys([*label_columns(table), *([keys["symbol"]] if "symbol" in keys else [])])
    columns = {role: cells(index) for role, index in (roles | terms).items()}
    numbers = (_number_text(cell) for role in _NUMBERS for cell in columns.get(role, ()))
    reader = _RowReader(Numerals(numbers, table.delimiter, hints), "quantity" in roles)
    has_summaries = any(str(cell).lower() == "summary" for cell in columns.get("detail", ()))
    rows, unsized = [], []
    for row, line in enumerate(table.lines.tolist()):
        own = {role: column[row] for role, column in columns.items() if column[row] != ""}
        labels = tuple(str(cells(index)[row]) for index in named if cells(index)[row] != "")
        is_a_lot = has_summaries and str(own.get("detail")).lower() == "lot"
        is_a_footnote = not (own or labels) and str(cells(0)[row]).count(" ") > 1
        is_a_total = row == len(table) - 1 and is_total(str(cells(0)[row]))
        if is_a_lot or is_a_footnote or is_a_total:
            rows.append(Holding(str(cells(0)[row]), REMARK))
            continue
        try:
            rows.append(reader.read(own, labels))
        except AmbiguityError as error:
            raise FileError(f"{table.source}, {table.unit} {line}: {error}") from None
        if "multiplier" in columns and "multiplier" not in own and "fixings" not in own:
            unsized.append(row)
    rows = _without_forgotten_sizes(rows, unsized)
    if table.lines[:1].sum() > _MOST_TITLES and table.header[0] != "symbol":
        reader.notes.add(f"read the positions from {table.unit} {table.lines[0]} on")
    stamps = [*columns.get("report_date", ())[:1], *map(_download_date, rows)]
    rows, notes = told_apart(spelt_alike(rows))
    return Holdings(rows, _date(next(filter(None, stamps), None)), reader.notes | notes)


def _without_forgotten_sizes(rows: list[Holding], unsized: list[int]) -> list[Holding]:
    """A blank multiplier is not 1 where like contracts on the underlying have another."""
    others = {(own.kind, own.underlyings): own.multiplier for own in rows if own.multiplier > 1}
    rows = list(rows)
    for row in unsized:
        own = rows[row]
        size = others.get((own.kind, own.underlyings))
        if size and own.multiplier == 1 and own.kind != STOCK and not own.fault:
            fault = f"multiplier is blank, and other rows of its underlying have {size:g}: give it"
            rows[row] = own._replace(fault=fault)
    return rows


def _download_date(row: Holding) -> str | None:
    stamp = row.kind == REMARK and re.match(r"(?i)date downloaded:? (\S+)", row.name)
    return stamp[1] if stamp else None


def _date(cell: object) -> datetime.date | None:
    with contextlib.suppress(ValueError):
        return Calendar([], Hints(day_first=False)).read("date", cell) if cell else None
    return None


def _number_text(cell: object) -> object:
    """Interactive Brokers puts a C before a closing price."""
    return re.sub(r"^[Cc](?=[\d.,])", "", cell) if isinstance(cell, str) else cell


class _RowReader:
    def __init__(self, numerals: Numerals, has_quantities: bool) -> None:
        self.numerals, self.has_quantities, self.notes = numerals, has_quantities, set()
        self.instrument: Callable[..., Instrument] = functools.cache(instrument_of)

    def read(self, own: dict[str, object], labels: tuple[str, ...]) -> Holding:
        words = [str(own.get(role, "")) for role in ("asset_class", "type")]
        has_terms = "fixings" in own or bool(re.search("[1-9]", str(own.get("strike"))))
        has_terms |= str(own.get("right")).lower() in RIGHT_WORDS
        found = self.instrument(labels, *words, has_terms, "quantity" in own)
        if found.kind == CASH and labels[:1] == ("CASH",) and self._is_priced(own):
            found = Instrument(STOCK, "CASH")  # a bank's ticker
        if (decimal := price_in_ticks(str(own.get("mark")), found)) is not None:
            own = own | {"mark": decimal}
        if found.kind == STOCK and own.keys() & {"expiry", "maturity"} and not any(words):
            found = Instrument("unknown", found.underlying)  # a future, or half an option
        given = re.split(r"\s*[|;]\s*", _name(own.get("underlying", found.underlying)))
        underlyings = tuple(filter(None, given)) if found.kind != CASH else ()
        name = str(own["id"]) if "id" in own else labels[0] if labels else ""
        currency = str(own.get("currency", "")).upper() or _currency(own, labels, found)
        holding = Holding(name, found.kind, underlyings, currency=currency)
        if found.kind == REMARK:
            return holding
        is_listed = bool(labels) and ("quantity" in own or found.kind == CASH)
        is_certain = is_listed or any(map(class_of, words))
        holding = holding._replace(
            on_future=found.on_future, root=found.root, is_certain=is_certain
        )
        try:
            with contextlib.suppress(_NoNumberError):  # a market may value it all the same
                holding = holding._replace(mark=self._number(own, "mark"))
            return self._sized(holding, own, found)
        except AmbiguityError:
            raise
        except ValueError as error:
            return holding._replace(fault=str(error))

    def _is_priced(self, own: dict[str, object]) -> bool:
        try:
            return "quantity" in own and abs(self._number(own, "mark") - 1) > 0
        except _NoNumberError:
            return False

    def _number(self, own: dict[str, object], role: str) -> float:
        if (cell := own.get(role)) is None:
            return np.nan
        if isinstance(cell, UnknownCell):
            raise _NoNumberError(f"{role} is {cell.reason}")
        try:
            value = self.numerals.read(role, _number_text(cell))
        except AmbiguityError:
            raise
        except ValueError:
            value = np.nan
        if not abs(value) < 1e15 or "%" in str(cell):
            raise _NoNumberError(f"{role} is {brief(cell)}: give a number")
        return value

    def _sized(self, holding: Holding, own: dict[str, object], found: Instrument) -> Holding:
        quantity = self._number(own, "quantity")
        if found.kind == CASH and "market_value" in own:
            quantity = self._number(own, "market_value")
        elif not self.has_quantities and found.kind != CASH:
            quantity = 1.0
            self.notes.add("found no column of quantities, and took 1 of each (--columns)")
        if np.isnan(quantity):
            raise ValueError(f"{'the amount' if found.kind == CASH else 'quantity'} is missing")
        if "side" in own and found.kind != CASH:
            side = SIDES.get(str(own["side"]).lower())
            if side is None or (side > 0 > quantity):
                raise ValueError(f"side is {brief(own['side'])} and quantity {quantity:g}")
            quantity = side * abs(quantity)
        holding = holding._replace(quantity=quantity)
        return holding._replace(multiplier=self._multiplier(holding, own, found))

    def _multiplier(self, holding: Holding, own: dict[str, object], found: Instrument) -> float:
        """As given; or as the value and the mark show; or else the usual one."""
        if found.kind == CASH:
            return 1.0
        if "multiplier" in own:
            if not (given := self._number(own, "multiplier")) > 0:
                raise ValueError(f"multiplier is {given:g}: give a number above 0")
            return given
        if found.kind == OPTION and (units := holding.quantity * holding.mark):
            with contextlib.suppress(_NoNumberError):
                shown = abs(self._number(own, "market_value") / units)
                if len(near := _ROUND_SIZES[abs(shown / _ROUND_SIZES - 1) < 0.02]):
                    return float(near[0])
        if found.multiplier is None:
            raise ValueError("multiplier is missing: give the size of a contract")
        if found.multiplier == 1 and found.kind != STOCK and self.has_quantities:
            self.notes.add(f"took a multiplier of 1 for the {found.kind}s that have none")
        elif found.multiplier != 1:
            which = (
                "US options" if found.kind == OPTION and not found.on_future else found.underlying
            )
            self.notes.add(f"took a multiplier of {found.multiplier:g} for {which}")
        return found.multiplier


class _NoNumberError(ValueError):
    pass


def _name(cell: object) -> str:
    """A list in a frame's cell comes as JSON, and a ticker of digits perhaps as a float."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    text = str(cell)
    return "|".join(re.findall(r"[^\[\]\"', ]+", text)) if text.startswith("[") else text


def _currency(own: dict[str, object], labels: tuple[str, ...], found: Instrument) -> str:
    """By a sign on the row's money, or by the name of its cash."""
    money = f"{own.get('mark', '')} {own.get('market_value', '')}"
    if found.kind == CASH:
        money += " ".join(("", *labels, str(own.get("underlying", ""))))
    if code := re.search(r"\b(?:USD|EUR|GBP|JPY|CHF|CAD|AUD|HKD|CNY|INR|SGD|SEK)\b", money):
        return code[0]
    return next((code for sign, code in _SIGNS.items() if sign in money), "")
