"""The pattern in a history of dividends, and the dividends that it leads one to expect.

Days are counted from that of the quotes, so those of the past are 0 or less.
"""

from typing import NamedTuple

import numpy as np

from jaxtree.calibration.forwards.schedules import YEAR, ExpiryCalendar

FREQUENCIES = {52: "weekly", 12: "monthly", 4: "quarterly", 2: "half-yearly", 1: "yearly"}

_YEARS_BACK, _WEEKS_OF_A_YEAR = 3.1, 364
"""Monthly payers keep their day of the month, and the others their day of the week."""

_LATE, _LATE_INTERIM, _MISSING, _UNLIKE = 8.0, 1.2, 1.5, 0.2
"""Each dividend in a pattern counts 1, less these: times the square of the periods by which it is
late, or an interim one is; for a missing one; and times the log of its change in size."""

_SUPPLEMENT, _STEADY = 1.45, 0.01
"""A dividend of so many times its neighbours may hold a special one. A smaller change is none."""

_OVERDUE = 7
"""A dividend that was expected within so many days, and is not listed, is still to come."""


class PayoutPattern(NamedTuple):
    """The regular dividends of a history, in order."""

    a_year: int
    days: np.ndarray
    amounts: np.ndarray

    @classmethod
    def of(cls, days: np.ndarray, amounts: np.ndarray) -> "PayoutPattern | None":
        """The pattern that explains the most of the last years' dividends, which are in order."""
        recent = (amounts > 0) & (days > min(days[-1], 0) - _YEARS_BACK * YEAR)
        days, amounts = days[recent], amounts[recent]
        if len(days) < 2:
            return None
        runs = {a_year: _longest_run(days, amounts, a_year) for a_year in FREQUENCIES}
        a_year = max(runs, key=lambda a_year: runs[a_year][0])
        rows = runs[a_year][1]
        return cls(a_year, days[rows], amounts[rows]) if len(rows) > 1 else None

    @property
    def has_lapsed(self) -> bool:
        return -self.days[-1] > 2 * YEAR / self.a_year + 30

    @property
    def ends_on_a_leap(self) -> bool:
        """Whether the latest is either a great rise, or holds a special dividend."""
        is_larger = self.amounts[-1] > _SUPPLEMENT * self.amounts[-self.a_year - 1 : -1].max()
        return bool(self.a_year > 2 and is_larger)

    def projected(self, calendar: ExpiryCalendar) -> tuple[np.ndarray, np.ndarray]:
        """On last year's dates, where it has them all."""
        period, end = YEAR / self.a_year, calendar.expiries[-1]
        steps = np.arange(int((end - self.days[-1]) / period) + 2)
        days, (years, place) = self.days[-1] + period * (steps + 1), np.divmod(steps, self.a_year)
        year = self.days[-self.a_year :]
        if len(year) == self.a_year and np.ptp(year) < YEAR - period / 2:
            days = year[place] + (YEAR if self.a_year == 12 else _WEEKS_OF_A_YEAR) * (years + 1)
        overdue = (days < 1) & (days > -min(_OVERDUE, period / 4))
        days = calendar.weekdays(np.where(overdue, 1, days))
        coming = (days > 0) & (days <= end)
        return days[coming], self._next_year()[place][coming]

    def _next_year(self) -> np.ndarray:
        """Amounts that both rise and fall are seasonal. Otherwise the latest goes on."""
        amounts, count = self.amounts.copy(), self.a_year
        if count > 2:
            for index in range(max(1, len(amounts) - count), len(amounts)):
                around = amounts[[index - 1, index + 1 if index + 1 < len(amounts) else index - 1]]
                was_so = index >= count and amounts[index - count] > _SUPPLEMENT * around.max()
                if amounts[index] > _SUPPLEMENT * around.max() and not was_so:
                    amounts[index] = amounts[index - 1]
        changes = np.diff(np.log(amounts[-count - 1 :]))
        swings = changes.max() > _STEADY and changes.min() < -_STEADY
        # A cut or a split leaves the latest far below that of a year before.
        swings = swings and _SUPPLEMENT * amounts[-1] > amounts[-count - 1 :][0]
        if len(amounts) >= count and (swings or len(amounts) == count == 2):
            return amounts[-count:]
        return np.full(count, amounts[-1])


def _longest_run(days: np.ndarray, amounts: np.ndarray, a_year: int) -> tuple[float, list[int]]:
    """The score and the rows of the dividends that best keep to this pattern."""
    scores, before = np.ones(len(days)), np.full(len(days), -1)
    late = _LATE_INTERIM if a_year == 2 else _LATE
    for row in range(1, len(days)):
        periods = (days[row] - days[:row]) * a_year / YEAR
        costs = np.minimum(late * (periods - 1) ** 2, _MISSING + late * (periods - 2) ** 2)
        if a_year != 2:
            costs += _UNLIKE * abs(np.log(amounts[row] / amounts[:row]))
        if (best := (scores[:row] - costs).max()) > 0:
            scores[row], before[row] = 1 + best, (scores[:row] - costs).argmax()
    rows = [int(scores.argmax())]
    while before[rows[-1]] >= 0:
        rows.append(before[rows[-1]])
    score, rows = scores.max(), rows[::-1]
    if a_year == 2:  # a short gap must be followed by a long one
        score -= _LATE * (((days[rows][2:] - days[rows][:-2]) / YEAR - 1) ** 2).sum()
    return score, rows
