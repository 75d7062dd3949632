"""The dividends that a user gives. A history of them is carried on to the last expiry."""

import datetime
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxtree.calibration.chains.chain import Chain, Day
from jaxtree.calibration.forwards.history import FREQUENCIES, PayoutPattern
from jaxtree.calibration.forwards.schedules import YEAR, ExpiryCalendar
from jaxtree.calibration.notes import as_warning, warnings_among
from jaxtree.core.rules import on_host
from jaxtree.core.values import assembled
from jaxtree.markets.dividends import Dividends, as_dividends

Payments = Dividends | Mapping[Any, float] | Iterable[tuple[Day | float, float]]
"""Amounts by ex-date, or by years from now. A mapping's key type would have to match exactly."""


class GivenDividends(NamedTuple):
    """In NumPy. They are not `known` if the user's list leaves the future open."""

    dividends: Dividends | None
    known: bool
    notes: list[str]


def given_dividends(
    given: Payments | None, chain: Chain, calendar: ExpiryCalendar
) -> GivenDividends:
    """Dates on or before the quotes' are past."""
    if given is None or isinstance(given, Dividends):
        return GivenDividends(_on_host(given), given is not None, [])
    try:
        pairs = [(when, float(paid)) for when, paid in _items(given)]
    except (TypeError, ValueError):
        raise TypeError(
            f"dividends is {given!r}: give Dividends, or pairs of a date and an amount"
        ) from None
    times = np.array([chain.years_to_the_open(when) for when, _ in pairs], float)
    days = np.array([calendar.day_of(when) for when, _ in pairs], int)
    order = np.argsort(days)
    times, days, amounts = times[order], days[order], np.array([p for _, p in pairs], float)[order]
    coming, later, sizes, notes = times > 0, np.zeros(0), np.zeros(0), []
    if not coming.all():
        later, sizes, notes = _projected(days, amounts, calendar)
    if not (coming.any() or len(later)):
        if warnings_among(notes):
            return GivenDividends(None, False, notes)
        notes.append(f"none of the dividends comes after {calendar.date}")
    paid = Dividends(
        np.append(times[coming], calendar.times(later)), np.append(amounts[coming], sizes)
    )
    return GivenDividends(_on_host(paid), True, notes)


def _projected(
    days: np.ndarray, amounts: np.ndarray, calendar: ExpiryCalendar
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The days and amounts that a history leads one to expect, and notes on them."""

    def none(reason: str) -> tuple[np.ndarray, np.ndarray, list[str]]:
        warning = f"{reason}, so none was projected: list those to come (--dividends)"
        return np.zeros(0), np.zeros(0), [as_warning(warning)]

    if amounts[-1] == 0:
        return none("the latest dividend is 0")
    if (pattern := PayoutPattern.of(days, amounts)) is None:
        return none("the dividends show no regular pattern")
    latest = calendar.date + datetime.timedelta(int(pattern.days[-1]))
    if pattern.has_lapsed:
        return none(f"the regular dividends stop on {latest}")
    later, sizes = pattern.projected(calendar)
    # One that was announced for about that day takes the place of the projected one.
    fresh = ~(abs(later[:, None] - days) < 0.15 * YEAR / pattern.a_year).any(1)
    if not fresh.any():
        return later[fresh], sizes[fresh], []
    found = in_words(calendar, later[fresh], sizes[fresh])
    frequency = FREQUENCIES[pattern.a_year]
    notes = [f"projected the {frequency} dividends beyond {latest}: {found} (--dividends)"]
    if pattern.ends_on_a_leap:
        warning = f"took the leap to {pattern.amounts[-1]:g} on {latest} as a special dividend"
        notes.append(as_warning(f"{warning}: if it is a rise, list those to come (--dividends)"))
    return later[fresh], sizes[fresh], notes


def _items(
    given: Mapping | Iterable[tuple[Day | float, float]],
) -> Iterable[tuple[Day | float, float]]:
    """A Series of pandas has `items` too."""
    items = getattr(given, "items", None)
    return given if items is None else items()


def in_words(calendar: ExpiryCalendar, days: np.ndarray, amounts: np.ndarray) -> str:
    """Some dividends in a few words."""
    first, last = (calendar.date + datetime.timedelta(int(day)) for day in days[[0, -1]])
    low, high = f"{amounts.min():.3g}", f"{amounts.max():.3g}"
    sizes = low if low == high else f"{low} to {high}"
    return f"{sizes} on {first}" if len(days) == 1 else f"{len(days)} of {sizes}, {first} to {last}"


def _on_host(given: Dividends | None) -> Dividends | None:
    if (paid := on_host(as_dividends(given))) is None:
        return None
    if paid.times.ndim > 1 or paid.amounts.ndim > 1:
        raise ValueError("dividends has batch axes: give one list")
    times, amounts = (np.array(a, float) for a in np.broadcast_arrays(paid.times, paid.amounts))
    order = np.argsort(times, kind="stable")
    model = "proportional" if paid.model == "proportional" else "escrowed"
    return assembled(Dividends, times=times[order], amounts=amounts[order], model=model)
