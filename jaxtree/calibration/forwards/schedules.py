"""When a regular payer's shares go ex-dividend. Days are counted from that of the quotes."""

import datetime
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtree.calibration.chains.chain import Chain, Day
from jaxtree.calibration.chains.listing import Listing
from jaxtree.calibration.forwards.carry import Carry
from jaxtree.core.times_of_day import from_iso

YEAR, _A_FRIDAY = 365.25, datetime.date(2025, 1, 3)

_PAYERS = {4: 0.0, 12: 4.0, 2: 4.0, 1: 5.0}
"""Dividends a year, and what a fit must gain by each frequency. Most payers pay quarterly."""

_LEAST_STEP, _ALIKE = 3, 4
"""The fewest days between two first dates that are tried. Of schedules that put no date on another
side of an expiry, only one in so many is."""

_LATENESS = 5.0
"""The days by which the time between two dividends usually differs from the regular one."""


class ExpiryCalendar(NamedTuple):
    """The chain's date and expiries. `offset` is the years from its quotes to that day's open."""

    date: datetime.date
    expiries: np.ndarray
    offset: float

    @classmethod
    def of(cls, chain: Chain, listing: Listing) -> "ExpiryCalendar":
        date = chain.date[0].item()
        offset = chain.years_to_the_open(date + datetime.timedelta(1)) - 1 / 365
        return cls(date, (np.unique(listing.expiry) - chain.date[0]).astype(int), offset)

    @classmethod
    def up_to(cls, maturity: float) -> "ExpiryCalendar":
        """For one expiry whose date is not known: it is taken to be a Friday."""
        days = max(1, round(365 * maturity))
        return cls(_A_FRIDAY - datetime.timedelta(days), np.array([days]), maturity - days / 365)

    def day_of(self, when: Day | float) -> int:
        """Of a date, or of years from now."""
        if isinstance(when, int | float):
            return round(365 * when)
        day = from_iso("a date", when)
        return day.toordinal() - self.date.toordinal()

    def times(self, days: np.ndarray) -> np.ndarray:
        return days / 365 + self.offset

    def days(self, carry: Carry) -> np.ndarray:
        """Those of its dividends."""
        times = np.zeros(0) if carry.dividends is None else np.asarray(carry.dividends.times)
        return np.round(365 * (times - self.offset)).astype(int)

    def paid_by_expiry(self, days: np.ndarray) -> list[int]:
        """How many of these ex-dates each expiry has seen."""
        return np.searchsorted(days, self.expiries, "right").tolist()

    def weekdays(self, days: np.ndarray) -> np.ndarray:
        """Each day, or the Monday after it."""
        today = np.datetime64(self.date)
        return (np.busday_offset(today + np.round(days).astype(int), 0, "forward") - today).astype(
            int
        )


class DividendSchedule(NamedTuple):
    a_year: int
    days: np.ndarray

    @classmethod
    def of(cls, days: np.ndarray) -> "DividendSchedule":
        period = np.ptp(days) / (len(days) - 1) if len(days) > 1 else YEAR
        return cls(min(_PAYERS, key=lambda a_year: abs(period - YEAR / a_year)), days)

    @property
    def cost(self) -> float:
        """How unusual it is, in the units of a fit's loss."""
        late = (np.diff(self.days) - YEAR / self.a_year) / _LATENESS
        return _PAYERS[self.a_year] + 4 * float(np.log1p(late**2 / 4).sum())

    @property
    def is_regular(self) -> bool:
        period = YEAR / self.a_year
        return bool((abs(np.diff(self.days) - period) < min(period / 4, 3 * _LATENESS)).all())

    def shifted(self, by: int, calendar: ExpiryCalendar) -> list["DividendSchedule"]:
        """Earlier and later, by less than a third of the period."""
        both = [calendar.weekdays(self.days + shift) for shift in (-by, by)]
        both = [days for days in both if days[0] > 0 and (days != self.days).any()]
        return [self._replace(days=days) for days in both if 3 * by < YEAR / self.a_year]

    def moved(self, index: int, calendar: ExpiryCalendar) -> list["DividendSchedule"]:
        """With one date moved to either side of an expiry near it; the first also by some days."""
        day, reach = self.days[index], min(YEAR / self.a_year / 2.2, 3 * _LATENESS)
        near = calendar.expiries[abs(calendar.expiries - day) < reach]
        steps = np.array([-3, -1, 1, 3] if index == 0 else [])
        others = np.unique(calendar.weekdays(np.concatenate([near, near + 1, day + steps])))
        moved = [
            self._replace(days=np.sort(np.append(np.delete(self.days, index), other)))
            for other in others[(others > 0) & (others != day)]
        ]
        return [schedule for schedule in moved if schedule.is_regular]


def regular_schedules(calendar: ExpiryCalendar, phases: int) -> Iterator[DividendSchedule]:
    """Every frequency from many first dates. A date just beyond the last expiry may be moved in."""
    last = calendar.expiries[-1]
    for a_year in _PAYERS:
        period = YEAR / a_year
        if a_year < 4 and last < YEAR / 4:  # the quarterly schedules are the same
            continue
        reach = min(period, last)
        step = min(max(reach / phases, _LEAST_STEP), reach)
        firsts = np.arange(np.ceil(step / 2), reach + 0.5, step)
        each = [calendar.weekdays(np.arange(day, last + 2 * _LATENESS, period)) for day in firsts]
        for _, run in itertools.groupby(each, calendar.paid_by_expiry):
            alike = list(run)
            for days in alike[(len(alike) - 1) % _ALIKE // 2 :: _ALIKE]:
                yield DividendSchedule(a_year, days)
