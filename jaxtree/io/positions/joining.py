"""The deals of positions: each row's own terms, with the market of its underlying.

A market's numbers take the place of a row's own. Where there is none, a spot is the mark of the
stock or future, and a volatility is the one that the option's mark implies.
"""

import dataclasses
import datetime
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxtree.core.times_of_day import When
from jaxtree.io.deals.batch import Batch
from jaxtree.io.deals.build_market import Legs, build_market
from jaxtree.io.deals.fields import Deals, Field, Overlay
from jaxtree.io.deals.fits import Fits
from jaxtree.io.deals.lives import with_lives
from jaxtree.io.deals.vocabulary import CARRY_KEYS, KEYS, LAW_KEYS, MARKET_KEYS, OUTRIGHTS, day_of
from jaxtree.io.positions.holdings import Holding, Holdings
from jaxtree.io.positions.instruments import (
    CASH,
    FUTURE,
    ON_AN_UNDERLYING,
    OPTION,
    REMARK,
    STOCK,
    same_name,
)
from jaxtree.io.positions.markets import Quoted

_OF_STOCKS = {"spot", "surface", "valuation_date", *(key for keys in CARRY_KEYS for key in keys)}
_OF_FUTURES = {*_OF_STOCKS, "expiry", "maturity", "on_future"}
_WHOLE = ("market", "surface", "tree", "asset")
_SAME_SPOT = 1e-3
_OF_SCENARIOS = ("std", "returns")


def overlay_of(holdings: Holdings, markets: dict[str, Quoted], date: When | None) -> Overlay:
    """What the markets give, and the cells that do not count: theirs, and a stock's strike."""
    kinds, overlay = holdings.column("kind"), Overlay(len(holdings.rows))
    for kind, kept in ((STOCK, _OF_STOCKS), (FUTURE, _OF_FUTURES)):
        overlay.hide(KEYS.keys() - kept, kinds == kind)
    overlay.hide(KEYS, ~np.isin(kinds, ON_AN_UNDERLYING))
    overlay.may_be_blank = kinds != OPTION

    rows_of = defaultdict(list)
    for row, own in enumerate(holdings.rows):
        if own.kind in ON_AN_UNDERLYING:
            rows_of[own.underlyings or ("",)].append(row)
    for names, rows in rows_of.items():
        if all(name in markets for name in names):
            _give(overlay, np.array(rows), [markets[name] for name in names], date)
    return overlay


def _give(overlay: Overlay, rows: np.ndarray, legs: list[Quoted], date: When | None) -> None:
    try:
        if error := next((leg.error for leg in legs if leg.error), None):
            raise ValueError(error)
        if len(legs) == 1 and (keys := legs[0].keys) is not None:
            for related in (("spot", "surface"), ("on_future",), LAW_KEYS, *CARRY_KEYS):
                if keys.keys() & related:
                    overlay.replace(related, rows)
            for key, value in keys.items():
                overlay.put(key, rows, value)
            return
        overlay.replace(MARKET_KEYS, rows)
        overlay.hide(["quote"], rows)
        overlay.put("market", rows, Legs([whole_market(leg, date) for leg in legs]))
    except ValueError as error:
        overlay.hide(KEYS, rows)
        overlay.errors[rows] = str(error)


def whole_market(quoted: Quoted, date: When | None) -> Any:
    """Its fit, or the market that its keys describe."""
    if quoted.keys is None:
        return quoted.whole
    deals = with_lives(Deals.of([quoted.keys]), date or quoted.date)
    if deals.errors[0]:
        raise ValueError(deals.errors[0])
    return build_market(Batch(deals.fields, np.zeros(1, int)), Fits()).market


def valuation_date(
    deals: Deals, holdings: Holdings, markets: dict[str, Quoted], date: When | None
) -> tuple[When | None, list[str]]:
    """As given; else the rows' own; else the latest market's; else the statement's. With notes."""
    own: list[Any] = deals.fields.get("valuation_date", Field.absent(0)).forms[1:]
    quoted = {name: market.date for name, market in markets.items() if market.date}
    day = date or max(own or quoted.values(), key=day_of, default=holdings.date)
    if day is None:
        return None, []
    notes = [
        f"{name} was quoted on {then}, and is valued on {day_of(day)} as it was then"
        for name, then in quoted.items()
        if then != day_of(day)
    ]
    if holdings.date not in (None, day_of(day)):
        notes.append(f"the positions are of {holdings.date}, and are valued on {day_of(day)}")
    if date is None and len(set(map(day_of, own))) > 1:
        notes.append("the rows have different valuation dates, and each keeps its own (--date)")
    return day, notes


class Joined:
    """Checked deals, completed by what their neighbours, their marks and their chains say."""

    def __init__(self, deals: Deals, holdings: Holdings, markets: dict[str, Quoted]) -> None:
        self.deals, self.rows, self.markets = deals, holdings.rows, markets
        self.fields = defaultdict(lambda: Field.absent(len(deals)))
        self.fields.update({key: field.copy() for key, field in deals.fields.items()})
        self.errors, self.notes = deals.errors.copy(), set(deals.notes)
        self.kinds, self.marks = holdings.column("kind"), holdings.column("mark")
        self.on_future = holdings.column("on_future")

    def completed(self, date: When | None, day: When | None) -> Deals:
        """`date` overrides the rows' own, and `day` is for those that have none."""
        self._fill_spots()
        self._fill_vols()
        self._fill_exercise()
        self._fill("valuation_date", self._lacking("valuation_date"), lambda row: day)
        if (self._lacking("reference") & self.fields["kind"].is_among("autocallable")).any():
            self.notes.add("took a note with no reference to be struck at today's spots")
        if (self._lacking("rate", *_WHOLE) & (self.kinds == OPTION)).any():
            self.notes.add("took a rate of 0 where neither a market nor the row has one")
        fields = {key: field for key, field in self.fields.items() if field.given.any()}
        notes = sorted(self.notes)
        dated = dataclasses.replace(self.deals, fields=fields, errors=self.errors, notes=notes)
        return self._with_listed_lives(with_lives(dated, date), day)

    def _lacking(self, *keys: str) -> np.ndarray:
        given = np.any([self.fields[key].given for key in keys], axis=0)
        return ~given & ~self.errors.astype(bool) & np.isin(self.kinds, ON_AN_UNDERLYING)

    def _fill(self, key: str, chosen: np.ndarray, value: Callable[[int], Any]) -> None:
        rows = np.flatnonzero(chosen)
        self.fields[key].put(rows, list(map(value, rows.tolist())), np.arange(len(rows)))

    def _fill_spots(self) -> None:
        spot, is_option = self.fields["spot"], self.kinds == OPTION
        marked = self._lacking("spot", *_WHOLE) & ~is_option & (self.marks > 0)
        for row in np.flatnonzero(marked):
            for name in self.markets.keys() & self.rows[row].underlyings:
                self.notes.add(f"the market of {name} has no spot, so its mark serves")
        self._fill("spot", marked, lambda row: (float(self.marks[row]),))
        self._fill("on_future", marked & (self.kinds == FUTURE), lambda row: True)
        lacking, known = self._lacking("spot", *_WHOLE), _known_spots(self.rows, spot)
        self._fill("spot", lacking, lambda row: _spot_among(known, self.rows[row]))
        if (lacking & spot.given & is_option).any():
            self.notes.add("took the spot from other rows where an underlying has no market")
        for row in np.flatnonzero(self._lacking("spot", *_WHOLE)):
            names = [name for name in self.rows[row].underlyings if name not in self.markets]
            which = " and ".join(names) or "its underlying"
            self.errors[row] = f"{which} has no market: give one with --market, or a spot"
        self._fill("on_future", self.on_future & spot.given, lambda row: True)

    def _fill_vols(self) -> None:
        is_option, law = self.kinds == OPTION, (*LAW_KEYS, *_WHOLE, *_OF_SCENARIOS)
        self._fill("vol", self._lacking(*law) & ~is_option, lambda row: (0.0,))
        marked = self._lacking(*law, "quote") & (self.marks >= 0)
        self._fill("quote", marked, lambda row: float(self.marks[row]))
        if self._lacking(*law).any():
            self.notes.add("took the volatility that an option's mark implies, where it has none")
        message = "it has no volatility: give a market with --market, a vol or a mark"
        self.errors[self._lacking(*law, "quote")] = message

    def _fill_exercise(self) -> None:
        """Of listed options: that of the chain, or the usual one of a future's."""
        kind = self.fields["kind"]
        plain = (~kind.given | kind.is_among("vanilla")) & ~self.fields["barrier_type"].given
        lacking = self._lacking("exercise") & (self.kinds == OPTION) & plain
        for row in np.flatnonzero(lacking).tolist():
            quoted = getattr(self._report(row), "exercise", None)
            style = quoted or ("american" if self.on_future[row] else "european")
            taken = "took the chain's" if quoted else "assumed"
            self.notes.add(f"{taken} {style.capitalize()} exercise where a row does not say")
            lacking[row] = style == "american"
        self._fill("exercise", lacking, lambda row: "american")

    def _report(self, row: int) -> Any:
        legs = self.fields["market"].form(row)
        return legs and len(legs.markets) == 1 and getattr(legs.markets[0], "report", None)

    def _with_listed_lives(self, deals: Deals, day: When | None) -> Deals:
        """A chain's own expiry has the life that it was fitted with, to the hour."""
        expiry, lives = self.fields["expiry"], {}
        rows = np.flatnonzero(expiry.given & self.fields["market"].given & (self.kinds == OPTION))
        for row in rows.tolist():
            legs, end = self.fields["market"].form(row), expiry.form(row)
            is_of_the_day = bool(self._report(row)) and legs.markets[0].date == day
            if is_of_the_day and type(end) is datetime.date:
                listing = self._report(row).listing
                listed = listing.expiry == np.datetime64(end)
                own = listed & (listing.root == self.rows[row].root)
                if listed.any():
                    lives[row] = listing.maturity[own if own.any() else listed].max()
        deals.fields["maturity"].put_numbers(np.array([*lives], int), np.array([*lives.values()]))
        return deals


def _known_spots(rows: list[Holding], spots: Field) -> dict[tuple, set]:
    """By underlying or contract, by whether they are a future's, and by whether an option's."""
    known = defaultdict(set)
    for row in np.flatnonzero(spots.given).tolist():
        own = rows[row]
        for name in _names_of(own):
            known[name, own.on_future or own.kind == FUTURE, own.kind == OPTION].add(
                spots.value(row)
            )
    return known


def _names_of(own: Holding) -> list[str]:
    """A future's contract comes first, since each month has a price of its own."""
    contract = [own.root] if own.root and (own.on_future or own.kind == FUTURE) else []
    return [same_name(name) for name in (*contract, "|".join(own.underlyings)) if name]


def _spot_among(known: dict[tuple, set], own: Holding) -> Any:
    """That of the stock or future, or else of the other options; None unless they agree on it."""
    for name, of_options in itertools.product(_names_of(own), (False, True)):
        if spots := known.get((name, own.on_future or own.kind == FUTURE, of_options)):
            return max(spots) if max(spots)[0] <= (1 + _SAME_SPOT) * min(spots)[0] else None
    return None


def not_an_option(holding: Holding) -> str:
    """Why `price` gives a row no price."""
    name = holding.name or " ".join(holding.underlyings) or "the row"
    if holding.kind in OUTRIGHTS:
        what = "cash" if holding.kind == CASH else f"a {holding.kind}"
        return f"{name} is {what}, which jaxtree risk values"
    if holding.kind == REMARK:
        return "the row is a total or a remark"
    if holding.kind == "unknown":
        return f"{name} is no option, stock, future or cash that jaxtree knows: give its kind"
    return f"{name} is a {holding.kind}, which jaxtree cannot value"


def own_underlyings(deals: Deals, row: int) -> Iterable[str]:
    """Names for the assets of a row that gives none: of their files, or else by their spots."""
    own = {key: deals.fields[key].value(row) for key in (*_WHOLE, "spot") if key in deals.fields}
    if assets := own.get("asset"):
        return [_asset_name(dict(pairs), index) for index, pairs in enumerate(assets)]
    if path := own.get("surface") or own.get("tree"):
        return [path.stem]
    spots = own.get("spot") or ()
    repeats = [spots[:index].count(spot) for index, spot in enumerate(spots)]
    return [f"spot {spot:.10g}" + "'" * count for spot, count in zip(spots, repeats, strict=True)]


def _asset_name(asset: dict[str, Any], index: int) -> str:
    path: Path | None = asset.get("surface") or next(iter(asset.get("chain", ())), None)
    return path.stem if path else asset.get("column") or f"asset {index + 1}"
