"""From a deal's dates to its life in years. Its market may have a date of its own."""

import contextlib
import datetime
import functools
import warnings
import zoneinfo
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxtree.core.times_of_day import When, has_time, years_between
from jaxtree.io.deals.fields import Deals, Field, cases
from jaxtree.io.deals.fits import Asset
from jaxtree.io.deals.vocabulary import DATE_KEYS, day_of

_MARKET_KEYS = ("surface", "tree", "asset")


class _MarketDate(NamedTuple):
    """When the prices in a file were quoted. A tree also has its `expiry` and its `life`."""

    name: str
    date: datetime.date
    expiry: datetime.date | None = None
    life: float | None = None


def with_lives(deals: Deals, date: When | None) -> Deals:
    """The deals with maturities in place of their dates. `date` overrides their own."""
    fields, errors, absent = dict(deals.fields), deals.errors.copy(), Field.absent(len(deals))
    expiry, today = (fields.pop(key, absent) for key in DATE_KEYS)
    maturity = fields["maturity"] = fields.get("maturity", absent).copy()
    markets = [fields.get(key, absent) for key in _MARKET_KEYS]
    calendar, clock = fields.get("calendar", absent), _DayCounter(set(deals.notes))
    if date is not None and any(own not in (None, date) for own in today.forms):
        clock.notes.add(f"valued every row at {date} (--date), and not at its own valuation date")

    dated = today.given | (date is not None)
    rows = np.flatnonzero(~errors.astype(bool) & (dated | (expiry.given & ~maturity.given)))
    examples, choices = cases(rows, [field.codes for field in (expiry, today, calendar, *markets)])
    lives, refusals = np.full(len(examples), np.nan), np.full(len(examples), None, object)
    for index, row in enumerate(examples):
        market = tuple(field.form(row) for field in markets)
        try:
            end, start = _at_the_close(
                calendar.form(row), expiry.form(row), date or today.form(row)
            )
            lives[index] = clock.life(end, start, market)
        except ValueError as error:
            refusals[index] = str(error)
    errors[rows], lives = refusals[choices], lives[choices]

    counted, stated = ~np.isnan(lives), maturity.given[rows]
    maturity.put_numbers(rows[counted & ~stated], lives[counted & ~stated])
    if (both := counted & stated).any():
        rows, lives, years = rows[both], lives[both], maturity.stacked(rows[both])
        wrong = abs(years - lives) > 0.01 + 0.02 * lives  # further than another day count would be
        errors[rows[wrong]] = [
            f"maturity is {own:g} but expiry gives {life:g}"
            for own, life in zip(years[wrong], lives[wrong], strict=True)
        ]
    if "calendar" in fields:
        fields["calendar"] = _with_dates(fields["calendar"], today, date, errors)
    return replace(deals, fields=fields, errors=errors, notes=sorted(clock.notes))


def _at_the_close(calendar: str | None, *both: When | None) -> list[When | None]:
    """On a calendar, a bare date beside a time of day is its close, as it is for the clock."""
    timed = [when for when in both if isinstance(when, datetime.datetime)]
    if calendar is None or len(timed) != 1:
        return list(both)
    from jaxtree.calibration.chains.venues import venue_of

    venue = venue_of(calendar)
    zone = timed[0].tzinfo and zoneinfo.ZoneInfo(venue.zone)
    return [
        when
        if when is None or has_time(when)
        else datetime.datetime.combine(when, venue.close_on(when), zone)
        for when in both
    ]


def _with_dates(calendars: Field, today: Field, date: When | None, errors: np.ndarray) -> Field:
    """Each calendar as a pair with its deal's date, so that a batch has one clock."""
    rows, dated = np.flatnonzero(calendars.given), Field.absent(len(errors))
    examples, choices = cases(rows, [calendars.codes, today.codes])
    dated.put(rows, [(calendars.form(row), date or today.form(row)) for row in examples], choices)
    if date is None:
        undated = calendars.given & ~today.given & ~errors.astype(bool)
        errors[undated] = "a calendar needs a valuation_date, or --date"
    return dated


class _DayCounter:
    """Reads each market's date once. What is assumed or amiss is added to `notes`."""

    def __init__(self, notes: set[str]) -> None:
        self.notes, self._quoted = notes, functools.cache(_quoted)
        self._compared: set[tuple] = set()

    def life(self, expiry: When | None, today: When | None, market: tuple) -> float:
        """Actual time over 365 days; NaN with no expiry. `market` has the `_MARKET_KEYS`."""
        if today is not None:
            self._compare(today, market)
        if expiry is None:
            return np.nan
        if today is None:
            if not (quoted := self._quoted(*market)):
                raise ValueError("an expiry date needs a valuation_date, or --date")
            latest = max(quoted, key=lambda file: file.date)
            if latest.life is not None and latest.expiry == day_of(expiry):
                return latest.life
            today = latest.date
        if (life := years_between(today, expiry)) < 0:
            same_day = not has_time(expiry) and day_of(today) == expiry
            remedy = ": give the expiry's time of day too" if same_day else ""
            raise ValueError(f"expiry is {expiry}, before the valuation date {today}{remedy}")
        if has_time(expiry) != has_time(today):
            bare, timed = "valuation date", "expiry"
            if has_time(today):
                bare, timed = timed, bare
            self.notes.add(f"took the {bare} at 00:00 where only the {timed} has a time of day")
        return life

    def _compare(self, today: When, market: tuple) -> None:
        if not any(market) or (case := (day_of(today), market)) in self._compared:
            return
        self._compared.add(case)
        with contextlib.suppress(ValueError):  # a bad file is reported when its market is built
            self.notes.update(
                f"the valuation date is {case[0]}, but {file.name} was quoted on {file.date}: "
                "took its spot and volatilities as they were then; fit that day's chain, or "
                "leave the date out"
                for file in self._quoted(*market)
                if file.date != case[0]
            )


def _quoted(surface: Path | None, tree: Path | None, assets: tuple | None) -> list[_MarketDate]:
    """The readers are slow to import, and most deals need none."""
    if assets is not None:
        return [file for pairs in assets for file in _of_asset(Asset(**dict(pairs)))]
    if surface is not None:
        from jaxtree.io.market_data.saved_surfaces import load_surface

        return [_MarketDate(surface.name, load_surface(surface).date)]
    if tree is not None:
        from jaxtree.io.market_data.saved_trees import dates_of_tree

        date, expiry, life = dates_of_tree(tree)
        return [] if date is None else [_MarketDate(tree.name, date, expiry, life)]
    return []


def _of_asset(asset: Asset) -> list[_MarketDate]:
    if "chain" not in asset:
        return _quoted(asset.get("surface"), None, None)
    name = asset["chain"][0].name
    if "date" in asset:
        return [_MarketDate(name, day_of(asset["date"]))]
    from jaxtree.io.market_data.chains import read_chain

    with warnings.catch_warnings(action="ignore"):  # its fit reads it again, and warns then
        dates = read_chain(asset["chain"], root=asset.get("root")).date
    known = dates[~np.isnat(dates)]
    return [_MarketDate(name, known.max().item())] if len(known) else []
