"""The dividends that a user gives. A history of them is carried on to the last expiry."""

import datetime
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxtree.core.rules import on_host
from jaxtree.core.values import assembled
from jaxtree.implied.chain import Chain
from jaxtree.implied.forwards.schedules import Days
from jaxtree.markets.dividends import Dividends, as_dividends

Payments = Dividends | Mapping[Any, float] | Iterable[tuple[Any, float]]

_HABITS = {52: "weekly", 12: "monthly", 4: "quarterly", 2: "half-yearly", 1: "yearly"}
_YEAR, _WEEKS_OF_A_YEAR = 365.25, 364
"""Monthly payers keep their day of the month, and the others their day of the week."""

_SPECIAL = 2.5
"""A dividend of so many times the usual size is special, unless it came a year before too."""

_STEADY = 0.01
"""Amounts that never fall by this share are a company's, which goes on paying its latest."""


class Given(NamedTuple):
    """In NumPy. They are not `known` if the user's list leaves the future open."""

    dividends: Dividends | None
    known: bool
    notes: list[str]
    warnings: list[str]


def given_dividends(given: Payments | None, chain: Chain, calendar: Days) -> Given:
    """Dates on or before the quotes' are past."""
    if given is None or isinstance(given, Dividends):
        return Given(_on_host(given), given is not None, [], [])
    try:
        pairs = [(when, float(paid)) for when, paid in _items(given)]
    except (TypeError, ValueError):
        raise TypeError(
            f"dividends is {given!r}: give Dividends, or pairs of a date and an amount"
        ) from None
    times = np.array([chain.years_to_the_open(when) for when, _ in pairs], float)
    days = np.array([calendar.day_of(when) for when, _ in pairs], int)
    amounts, notes, warnings = np.array([paid for _, paid in pairs], float), [], []
    order = np.argsort(days)
    history = _regular(days[order], amounts[order])
    if (times <= 0).any() and len(history.days) and history.days[-1] < calendar.expiries[-1]:
        latest = calendar.date + datetime.timedelta(int(history.days[-1]))
        if history.a_year is None and (times <= 0).all():
            reason = f"the dividends up to {latest} show no habit"
            return Given(None, False, [], [f"{reason}, so none was projected: list those to come"])
        if history.has_lapsed:
            reason = f"the dividends stop on {latest}, so none was projected"
            return Given(None, False, [], [f"{reason}: the list is old, or the payer has stopped"])
        later, sizes = history.projected(calendar)
        times, amounts = np.append(times, calendar.times(later)), np.append(amounts, sizes)
        if len(later):
            notes.append(
                f"projected the {_HABITS[history.a_year or 0]} dividends beyond {latest}: "
                f"{listed(calendar, later, sizes)} (--dividends)"
            )
    coming = np.flatnonzero(times > 0)
    coming = coming[np.argsort(times[coming], kind="stable")]
    if not len(coming):
        notes.append(f"none of the dividends comes after {calendar.date}")
    return Given(_on_host(Dividends(times[coming], amounts[coming])), True, notes, warnings)


def _items(given: Any) -> Iterable[tuple[Any, float]]:
    return given.items() if hasattr(given, "items") else given


def listed(calendar: Days, days: np.ndarray, amounts: np.ndarray) -> str:
    """Some dividends in a few words."""
    first, last = (calendar.date + datetime.timedelta(int(day)) for day in days[[0, -1]])
    low, high = f"{amounts.min():.3g}", f"{amounts.max():.3g}"
    sizes = low if low == high else f"{low} to {high}"
    return f"{sizes} on {first}" if len(days) == 1 else f"{len(days)} of {sizes}, {first} to {last}"


class _History(NamedTuple):
    """Regular dividends, in order. `a_year` is None if they show no habit."""

    days: np.ndarray
    amounts: np.ndarray
    a_year: int | None

    @property
    def has_lapsed(self) -> bool:
        return self.a_year is not None and -self.days[-1] > 2 * _YEAR / self.a_year + 30

    def projected(self, calendar: Days) -> tuple[np.ndarray, np.ndarray]:
        """Last year's dates again, where it has them all. Uneven amounts are repeated too."""
        if self.a_year is None:
            return np.zeros(0, int), np.zeros(0)
        period, end = _YEAR / self.a_year, calendar.expiries[-1]
        year = self.days > self.days[-1] - _YEAR + period / 2
        steps = np.arange(1, (end - self.days[-1]) / period + 2).astype(int)
        days, amounts = self.days[-1] + period * steps, np.full(len(steps), self.amounts[-1])
        if year.sum() == self.a_year:
            years, place = np.divmod(steps - 1, self.a_year)
            again = _YEAR if self.a_year == 12 else _WEEKS_OF_A_YEAR
            days = self.days[year][place] + again * (years + 1)
            recent = self.amounts[-self.a_year - 1 :]
            if (np.diff(recent) < -_STEADY * recent[1:]).any() and not _is_a_cut(recent):
                amounts = self.amounts[year][place]
        days = calendar.weekdays(days)
        coming = (days > 0) & (days <= end)
        return days[coming], amounts[coming]


def _is_a_cut(amounts: np.ndarray) -> bool:
    """One fall, to a level that is below all those before it."""
    falls = np.flatnonzero(np.diff(amounts) < -_STEADY * amounts[1:])
    return len(falls) == 1 and amounts[-1] < (1 - _STEADY) * amounts[: falls[0] + 1].min()


def _regular(days: np.ndarray, amounts: np.ndarray) -> _History:
    """The last three years' dividends, without the special ones."""
    recent = (amounts > 0) & (days > days.max(initial=-(10**6)) - 3.1 * _YEAR)
    days, amounts = days[recent], amounts[recent]
    if len(days) < 2:
        return _History(days, amounts, None)
    apart = abs(abs(days[:, None] - days) - _YEAR) < 20
    alike = abs(np.log(amounts[:, None] / amounts)) < np.log(1.5)
    usual = np.quantile(amounts[-9:], 0.5, method="lower")
    regular = (amounts < _SPECIAL * usual) | (apart & alike).any(1)
    days, amounts = days[regular], amounts[regular]
    gaps = np.diff(np.unique(days))[-6:]
    if not len(gaps):
        return _History(days, amounts, None)
    often = _YEAR / np.median(gaps)
    a_year = min(_HABITS, key=lambda habit: abs(np.log(habit / often)))
    return _History(days, amounts, a_year if abs(np.log(a_year / often)) < 0.45 else None)


def _on_host(given: Dividends | None) -> Dividends | None:
    if (paid := on_host(as_dividends(given))) is None:
        return None
    if paid.times.ndim > 1 or paid.amounts.ndim > 1:
        raise ValueError("dividends has batch axes: give one list")
    times, amounts = (np.array(a, float) for a in np.broadcast_arrays(paid.times, paid.amounts))
    order = np.argsort(times, kind="stable")
    model = "proportional" if paid.model == "proportional" else "escrowed"
    return assembled(Dividends, times=times[order], amounts=amounts[order], model=model)
