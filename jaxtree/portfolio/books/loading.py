"""The deals of a file or a frame, with the markets of their underlyings if those are given."""

import contextlib
import copy
import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxtree.core.times_of_day import When
from jaxtree.io.deals.book_headers import assumptions, find_columns, header_score
from jaxtree.io.deals.deal_files import DEAL_SUFFIXES, read_deals
from jaxtree.io.deals.fields import Deals, Overlay
from jaxtree.io.deals.lives import with_lives
from jaxtree.io.deals.vocabulary import OUTRIGHTS, POSITION_KEYS
from jaxtree.io.files import FileError
from jaxtree.io.positions.holding_rows import holdings_of_table
from jaxtree.io.positions.holdings import Holdings, holdings_of_deals
from jaxtree.io.positions.instruments import OPTION
from jaxtree.io.positions.roles import find_roles, position_hints, positions_score
from jaxtree.io.tables.table import Hints
from jaxtree.io.words import brief

if TYPE_CHECKING:  # Polars is slow to import, and a deal file does without it
    from jaxtree.io.positions.markets import Quoted
    from jaxtree.io.tables.columns import ColumnTable

Note = Callable[[str], None]

_MOST_NAMED = 10**5
"""In a longer book, the rows that hold no option keep the errors that their cells give."""


class Book(NamedTuple):
    """Deals, with the table that they stand in unless they are from a deal file."""

    deals: Deals
    table: "ColumnTable | None" = None


class Positions(NamedTuple):
    """Deals of every kind of holding, as of `date`."""

    deals: Deals
    holdings: Holdings
    markets: "dict[str, Quoted]"
    date: When | None


class BookFile:
    """A path or a frame that is read, and whose cells are yet to be checked."""

    def __init__(self, source: object, hints: Hints, of_positions: bool) -> None:
        self.path = Path(source) if isinstance(source, str | os.PathLike) else None
        self.role_hints, self.hints = position_hints(hints)
        self.table, self.columns, self.date, self._listed = None, {}, None, None
        if self.path is not None and self.path.suffix.lower() in DEAL_SUFFIXES:
            self._listed = read_deals(self.path, hints.encoding)
        else:
            from jaxtree.io.positions.statements import read_statement
            from jaxtree.io.tables.column_reading import column_table

            statement = self.path and read_statement(self.path, hints)
            score = (positions_score if of_positions else header_score)(hints)
            self.table, self.date = statement or (column_table(source, score, hints), None)
            self.columns = find_columns(self.table, self.hints, whole=not of_positions)
        if self.path is not None and not len(self):
            raise FileError(f"{self.path} holds no deals")

    def __len__(self) -> int:
        return len(self._listed or self.table or ())

    def undated(self) -> "BookFile":
        """Without the rows' own valuation dates, so that the markets give one."""
        other = copy.copy(self)
        other.columns = {key: i for key, i in self.columns.items() if key != "valuation_date"}
        if self._listed is not None:
            fields = {key: f for key, f in self._listed.fields.items() if key != "valuation_date"}
            other._listed = dataclasses.replace(self._listed, fields=fields)
        return other

    def holdings(self) -> Holdings:
        if self.table is None:
            return holdings_of_deals(self._listed)  # type: ignore[arg-type]
        roles = find_roles(self.table, self.role_hints)
        found = holdings_of_table(self.table, roles, self.columns, self.hints)
        return dataclasses.replace(found, date=self.date or found.date)

    def deals(self, overlay: Overlay | None = None, options: np.ndarray | None = None) -> Deals:
        """With their dates. Symbols give the terms of the rows that are `options`."""
        if self._listed is not None:
            own = self._listed
            fields = {key: f.copy() for key, f in own.fields.items() if key not in POSITION_KEYS}
            deals = dataclasses.replace(own, fields=fields, errors=own.errors.copy())
            if overlay is not None:
                overlay.apply(deals.fields, deals.errors)
            return deals
        from jaxtree.io.deals.book_columns import check_book
        from jaxtree.io.deals.book_days import days_as_years
        from jaxtree.io.deals.book_symbols import with_symbols

        assert self.table is not None
        folder = self.path.parent if self.path else Path()
        table, columns = days_as_years(self.table, self.columns, self.hints)
        deals = check_book(table, columns, self.hints, folder, overlay)
        if "symbol" in columns:
            deals = with_symbols(deals, self.table.columns[self.columns["symbol"]], options)
        return deals

    def positions(
        self, holdings: Holdings, markets: object, date: When | None, note: Note
    ) -> Positions:
        """`markets` is what `read_markets` takes, or None."""
        from jaxtree.io.positions.joining import Joined, overlay_of, valuation_date
        from jaxtree.io.positions.markets import read_markets

        quoted = {} if markets is None else read_markets(markets, holdings.names, self.hints, note)
        overlay = overlay_of(holdings, quoted, date)
        deals = self.deals(overlay, holdings.column("kind") == OPTION)
        day, notes = valuation_date(deals, holdings, quoted, date)
        if markets is not None and (
            lacking := [n for n in holdings.names if n and n not in quoted]
        ):
            notes.append(
                f"found no market for {brief(lacking)[1:-1]}, so their own rows must serve"
            )
        if replaced := sorted(overlay.replaced):
            notes.append(f"took the markets' {', '.join(replaced)}, and not the rows' own")
        deals = Joined(deals, holdings, quoted).completed(date, day)
        self.tell([*notes, *deals.notes], note)
        return Positions(deals, holdings, quoted, day)

    def tell(self, notes: list[str], note: Note) -> None:
        for assumed in notes:
            note(f"{self.path}: {assumed}" if self.path else assumed)


def load_book(
    source: object, hints: Hints, date: When | None, note: Note, markets: object = None
) -> Book:
    """Read and check a path, or a frame of pandas or Polars. `note` hears what is assumed."""
    file = BookFile(source, hints, of_positions=markets is not None)
    if markets is not None:
        holdings = file.holdings()
        deals = file.positions(holdings, markets, date, note).deals
        return Book(_with_options_alone(deals, holdings), file.table)
    deals = file.deals()
    if file.table is not None:
        for assumed in assumptions(file.table.header, file.columns, deals):
            note(f"{file.table.source}: {assumed}")
    deals = with_lives(deals, date or file.date)
    file.tell(list(deals.notes), note)
    if (kinds := deals.fields.get("kind")) is not None:
        deals.errors[kinds.is_among(*OUTRIGHTS)] = "it is no option"
    if (failed := deals.errors.astype(bool)).any() and len(deals) <= _MOST_NAMED:
        with contextlib.suppress(FileError):
            deals = _with_options_alone(deals, file.holdings(), failed)
    return Book(deals, file.table)


def _with_options_alone(
    deals: Deals, holdings: Holdings, failed: np.ndarray | None = None
) -> Deals:
    """Any other row is called what it is. Among the `failed`, one that only lacks terms is not."""
    from jaxtree.io.positions.joining import not_an_option

    for row, own in enumerate(holdings.rows):
        is_named = failed is None or (failed[row] and own.is_certain)
        if own.kind != OPTION and is_named:
            deals.errors[row] = not_an_option(own)
    return deals
