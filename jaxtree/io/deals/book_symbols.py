"""A book's option symbols, which fill in what a row leaves out and must agree with the rest."""

import datetime
from calendar import FRIDAY
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxtree.core.times_of_day import When
from jaxtree.io.deals.fields import Deals, Field, cases
from jaxtree.io.deals.vocabulary import day_of
from jaxtree.io.market_data.symbols import Symbol, symbol_readings
from jaxtree.io.tables.cells import is_blank
from jaxtree.io.tables.columns import distinct, readable
from jaxtree.io.words import brief


class _ListedTerms(NamedTuple):
    """Of one row. None is what it leaves out."""

    right: str | None
    strike: float | None
    expiry: When | None
    exercise: str | None


def with_symbols(deals: Deals, column: pl.Series, options: np.ndarray | None = None) -> Deals:
    """Deals that still have their dates, with the terms of the symbol in each one's row.

    If only some rows are `options`, the others stay as they are.
    """
    absent, errors, notes = Field.absent(len(deals)), deals.errors.copy(), set(deals.notes)
    fields = {key: deals.fields.get(key, absent).copy() for key in _ListedTerms._fields}
    kinds, barriers = (deals.fields.get(key, absent) for key in ("kind", "barrier_type"))
    listed = (~kinds.given | kinds.is_among("vanilla")) & ~barriers.given
    strikes = np.full(len(deals), -np.inf)
    if len(struck := np.flatnonzero(fields["strike"].given)):
        strikes[struck] = fields["strike"].stacked(struck)

    cells, codes = distinct(readable(column))
    read = ~errors.astype(bool) & ~kinds.is_among("autocallable")
    rows = np.flatnonzero(read if options is None else read & options)
    examples, choices = cases(rows, [codes, strikes, listed, *(f.codes for f in fields.values())])
    found, refusals = [], np.full(len(examples), None, object)
    for index, row in enumerate(examples):
        own = _ListedTerms(*(field.form(row) for field in fields.values()))
        if own.strike is not None:  # its form says only that it is a number
            own = own._replace(strike=strikes[row])
        try:
            named = _named(cells[codes[row]], own)
        except ValueError as error:
            named, refusals[index] = own, str(error)
        if not listed[row]:  # an exotic may borrow a listed option's terms, but not its rights
            named = named._replace(exercise=None)
        if own.exercise and named.exercise not in (None, own.exercise):
            notes.add(
                f"took exercise as {own.exercise} where a row says so, though its symbol is of "
                f"an option that is {named.exercise}"
            )
        is_silent = named is own and listed[row] and not (own.exercise or refusals[index])
        if is_silent and options is None:
            notes.add("assumed European exercise in the rows whose symbol names no option")
        found.append(named)
    errors[rows] = refusals[choices]

    for key, field in fields.items():
        values = [getattr(terms, key) for terms in found]
        blank = ~field.given[rows]
        field.put(rows[blank], values, choices[blank])
    return replace(deals, fields=deals.fields | fields, errors=errors, notes=sorted(notes))


def _named(cell: object, own: _ListedTerms) -> _ListedTerms:
    """The terms of the one contract that the cell and its row can both mean."""
    readings, shown = symbol_readings(cell), f"symbol is {brief(cell)}"
    if not readings:
        if own.right is None and not is_blank(cell):
            raise ValueError(f"{shown}, which names no option: give its right, strike and expiry")
        return own
    match [symbol for symbol in readings if not _contradictions(symbol, own)]:
        case [symbol] if symbol.adjusted:
            raise ValueError(
                f"{shown}, whose root {symbol.root} is adjusted and may deliver something other "
                "than the stock: clear the symbol, and give the terms per share delivered"
            )
        case [symbol]:
            return _ListedTerms(_right(symbol), symbol.strike, symbol.expiry, symbol.exercise)
        case []:
            raise ValueError(
                f"{shown}, {' or '.join(map(_described, readings))}, but the row's "
                f"{' and '.join(_contradictions(readings[0], own))}: correct one of them"
            )
        case several:
            raise ValueError(
                f"{shown}, which may be {' or '.join(map(_described, several))}: "
                "give its strike and expiry in columns"
            )


def _contradictions(symbol: Symbol, own: _ListedTerms) -> list[str]:
    found = []
    if own.right not in (None, _right(symbol)):
        found.append(f"right is {own.right}")
    to_the_cent = min(0.0051, 0.005 * symbol.strike)
    if own.strike is not None and abs(own.strike - symbol.strike) > to_the_cent:
        found.append(f"strike is {own.strike:.10g}")
    if own.expiry is not None and not _is_same_expiry(own.expiry, symbol.expiry):
        found.append(f"expiry is {own.expiry}")
    return found


def _is_same_expiry(own: When, named: datetime.date) -> bool:
    """US monthlies were once dated the Saturday after, and a zone may be on another day."""
    first, last = sorted((day_of(own), named))
    is_zoned = isinstance(own, datetime.datetime) and own.tzinfo is not None
    return (last - first).days <= (1 if is_zoned or first.weekday() == FRIDAY else 0)


def _right(symbol: Symbol) -> str:
    return "call" if symbol.is_call else "put"


def _described(symbol: Symbol) -> str:
    return f"the {symbol.strike:.10g} {_right(symbol)} of {symbol.expiry}"
