"""The dividends that American quotes imply, as a regular payer would pay them.

A call is exercised before a dividend, so it barely feels one near its end, while the put feels all
of it. Prices therefore jump as an ex-date crosses an expiry, and dates must be searched for:

1. A few schedules of each frequency are tried, which finds about the rate.
2. From there many are, and the best ones' dates are moved: all together, and then one by one.
"""

from typing import NamedTuple

import numpy as np

from jaxtree.calibration.forwards.carry import Carry
from jaxtree.calibration.forwards.pairs import FLAT, PairsFit, fit_pairs
from jaxtree.calibration.forwards.schedules import (
    DividendSchedule,
    ExpiryCalendar,
    regular_schedules,
)
from jaxtree.core.values import assembled, updated
from jaxtree.markets.dividends import Dividends

_FEW_PHASES, _PHASES = 4, 24
"""The first dates that are tried for each frequency in the two steps."""

_SHIFTS, _NEAR = (16, 8, 4, 2, 1), 45
"""The days by which a whole schedule is moved; and within which expiries feel one date's move."""

_LOW_YIELD, _HIGH_YIELD, _MOST_PAID = 0.003, 0.08, 0.5
"""A year's dividends are unusual beyond the first two shares of the spot. All of a trial's start at
no more than the last."""


class _Trial(NamedTuple):
    cost: float
    schedule: DividendSchedule
    carry: Carry
    prices: np.ndarray


def likeliest_payer(start: PairsFit, calendar: ExpiryCalendar) -> tuple[float, PairsFit]:
    """With a cost that compares with the loss of a fit. `start` has a yield for the dividends."""

    def best_of_each_frequency(near: PairsFit, phases: int) -> list[_Trial]:
        trials, lives = [], np.asarray(near.carry.div_yield.times)
        prepaid = near.carry.forward(lives) * near.carry.discount(lives)
        for schedule in regular_schedules(calendar, phases):
            carry = _paying(near, prepaid, calendar.times(schedule.days), schedule.a_year)
            trials.append(_tried(near, schedule, carry, near.pairs.prices(carry)))
        best: dict[int, _Trial] = {}
        for trial in sorted(trials, key=lambda trial: trial.cost):
            best.setdefault(trial.schedule.a_year, trial)
        return list(best.values())

    if not (roughly := best_of_each_frequency(start, _FEW_PHASES)):
        return np.inf, start
    near = fit_pairs(start.pairs, roughly[0].carry, start.prior)
    near, finals = near._replace(pairs=near.pairs._replace(errors=FLAT)), []
    # One step from a wrong frequency's rate misjudges the others, so quarterly always goes on.
    best, *others = best_of_each_frequency(near, _PHASES)
    others.sort(key=lambda trial: trial.schedule.a_year != 4)
    for _, schedule, carry, _ in [best, *others[:1]]:
        found = with_dates_moved(fit_pairs(near.pairs, carry, near.prior), calendar)
        schedule = schedule._replace(days=calendar.days(found.carry))
        finals.append((_cost(found.solution.loss, schedule, found.carry), found))
    return min(finals, key=lambda final: final[0])


def with_dates_moved(start: PairsFit, calendar: ExpiryCalendar) -> PairsFit:
    """The cost of borrowing is levelled first, since it has made up for any wrong date."""
    yields, last = start.carry.div_yield, start.pairs.life.max()
    level = updated(yields, values=np.full(len(yields.times), start.carry.zero_yield(last)))

    def carry_of(schedule: DividendSchedule) -> Carry:
        dividends = _cash(calendar.times(schedule.days), start.carry.parts[3])
        return start.carry._replace(dividends=dividends, div_yield=level)

    def best_of(trial: _Trial, others: list[DividendSchedule], near: np.ndarray | slice) -> _Trial:
        """Only the pairs `near` the change are priced again."""
        trials = [trial]
        for schedule in others:
            carry, prices = carry_of(schedule), trial.prices.copy()
            prices[:, near] = start.pairs.prices(carry, near)
            trials.append(_tried(start, schedule, carry, prices))
        return min(trials, key=lambda trial: trial.cost)

    schedule = DividendSchedule.of(calendar.days(start.carry))
    best = first = _tried(
        start, schedule, carry_of(schedule), start.pairs.prices(carry_of(schedule))
    )
    for shift in _SHIFTS:
        best = best_of(best, best.schedule.shifted(shift, calendar), slice(None))
    for index, day in enumerate(best.schedule.days):
        near = abs(365 * start.pairs.life - day) < (np.inf if index == 0 else _NEAR)
        if near.any():
            best = best_of(best, best.schedule.moved(index, calendar), near)
    if best is first:
        return start
    end = fit_pairs(start.pairs, best.carry, start.prior)
    costs = (f.solution.loss + trial.schedule.cost for f, trial in ((end, best), (start, first)))
    return end if next(costs) < next(costs) else start


def _cash(times: np.ndarray, amounts: np.ndarray) -> Dividends:
    return assembled(Dividends, times=times, amounts=amounts, model="escrowed")


def _paying(near: PairsFit, prepaid: np.ndarray, times: np.ndarray, a_year: int) -> Carry:
    """About the same `prepaid` forwards, from equal dividends at these times and no yield.

    A doubtful spot moves too: it may have taken the place of the first dividend.
    """
    carry, prior = near.carry, near.prior
    lives = np.asarray(carry.div_yield.times)
    counts = np.searchsorted(times, lives + 1e-12)
    weights = np.append(1 / (3e-4 + 3e-3 * lives), 1 / np.clip(prior.spot_std, 1e-9, 0.03))
    rows = np.column_stack([np.ones(len(weights)), -np.append(counts, 0)]) * weights[:, None]
    spot, amount = np.linalg.lstsq(rows, np.append(prepaid, prior.spot) * weights)[0]
    amount = np.clip(amount, _LOW_YIELD / a_year * spot, _MOST_PAID / len(times) * spot)
    return carry._replace(
        spot=np.array(spot) if prior.spot_std else carry.spot,
        div_yield=updated(carry.div_yield, values=0 * lives),
        dividends=_cash(times, np.full(len(times), amount)),
    )


def _tried(near: PairsFit, schedule: DividendSchedule, carry: Carry, prices: np.ndarray) -> _Trial:
    """One step from other dividends, and the prices with them. The slopes of `near` will do."""
    pairs = near.pairs
    spot, rates, yields, known = near.carry.split(near.at.slopes)
    amounts = (yields.sum(-1) / (pairs.life * carry.spot))[..., None] * pairs.due(carry)
    if known.shape == amounts.shape:
        amounts = np.where(pairs.due(carry) & pairs.due(near.carry), known, amounts)
    slopes = np.concatenate([spot, rates, yields, amounts], -1)
    at = near.at._replace(prices=prices, slopes=slopes)
    found = pairs.stepped(carry, near.prior, at)
    return _Trial(_cost(found.loss, schedule, found.carry), schedule, found.carry, prices)


def _cost(loss: float, schedule: DividendSchedule, carry: Carry) -> float:
    a_year = schedule.a_year * carry.parts[3].mean() / carry.spot
    return loss + schedule.cost + (a_year / _HIGH_YIELD) ** 2 + (_LOW_YIELD / a_year) ** 2
