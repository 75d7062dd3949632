"""What each row holds, and how much of it."""

import datetime
import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxtree.io.deals.fields import Deals, Field
from jaxtree.io.deals.vocabulary import OUTRIGHTS
from jaxtree.io.positions.instruments import (
    FUTURE,
    ON_AN_UNDERLYING,
    OPTION,
    STOCK,
    same_name,
)

_NUMERIC = ("quantity", "multiplier", "mark", "on_future")


class Holding(NamedTuple):
    """One row. `mark` is the price of a unit, or NaN. `fault` is why its size is not known."""

    name: str
    kind: str
    underlyings: tuple[str, ...] = ()
    quantity: float = np.nan
    multiplier: float = np.nan
    mark: float = np.nan
    currency: str = ""
    on_future: bool = False
    root: str = ""
    fault: str | None = None
    is_certain: bool = True
    """Whether more than a lack of terms says what it is."""


@dataclass
class Holdings:
    """`date` is the file's own, if it states one."""

    rows: list[Holding]
    date: datetime.date | None = None
    notes: set[str] = field(default_factory=set)

    @property
    def names(self) -> list[str]:
        """Of the underlyings, in order. A row that names none gives an empty one."""
        valued = (row for row in self.rows if row.kind in ON_AN_UNDERLYING)
        return list(dict.fromkeys(name for row in valued for name in row.underlyings or [""]))

    def column(self, name: str) -> np.ndarray:
        cells = [getattr(row, name) for row in self.rows]
        return np.array(cells) if name in _NUMERIC else np.fromiter(cells, object)


def holdings_of_deals(deals: Deals) -> Holdings:
    """Of a deal file, whose keys of a position are checked already."""
    absent, rows = Field.absent(len(deals)), []

    def own(key: str, row: int, default: object) -> object:
        value = deals.fields.get(key, absent).value(row)
        return default if value is None else value

    defaults = {
        "underlying": (),
        "quantity": 1.0,
        "multiplier": 1.0,
        "mark": np.nan,
        "currency": "",
    }
    for row, name in enumerate(deals.ids()):
        kind = own("kind", row, OPTION)
        terms = [own(key, row, default) for key, default in defaults.items()]
        rows.append(Holding(str(name), kind if kind in OUTRIGHTS else OPTION, *terms))  # type: ignore[arg-type]
    rows, notes = told_apart(spelt_alike(rows))
    return Holdings(rows, notes=notes)


def spelt_alike(rows: list[Holding]) -> list[Holding]:
    """With each underlying named as it is where it first comes."""
    first: dict[str, str] = {}
    spelling = functools.cache(lambda name: first.setdefault(same_name(name), name))
    return [row._replace(underlyings=tuple(map(spelling, row.underlyings))) for row in rows]


def told_apart(rows: list[Holding]) -> tuple[list[Holding], set[str]]:
    """With a name each for two things that have one ticker, and with notes.

    Those are a stock and a future, or listings in two currencies, of which dollars keep the name.
    """
    stocks = {own.underlyings for own in rows if own.kind in (STOCK, OPTION) and not own.on_future}
    home: dict[tuple[str, ...], str] = {}
    for own in sorted(rows, key=lambda own: own.currency != "USD"):
        if own.currency:
            home.setdefault(own.underlyings, own.currency)

    def suffix(own: Holding) -> str:
        if len(own.underlyings) != 1:
            return ""
        if own.root and (own.on_future or own.kind == FUTURE) and own.underlyings in stocks:
            return " future"
        return f" in {own.currency}" if own.currency not in ("", home.get(own.underlyings)) else ""

    apart = [
        own._replace(underlyings=(own.underlyings[0] + end,)) if (end := suffix(own)) else own
        for own in rows
    ]
    renamed = {new.underlyings[0] for old, new in zip(rows, apart, strict=True) if old is not new}
    return apart, {f"took {name} for an underlying of its own" for name in renamed}
