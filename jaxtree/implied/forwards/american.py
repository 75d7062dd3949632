"""The carry of American quotes, and their dividends.

1. Pairs are fitted with a yield that is free to change at every expiry (`pairs.py`).
2. Unless they are known, the dividends take that yield's place. Each regular schedule is tried
   (`schedules.py`), with only a small cost of borrowing beside it, and so is paying none.
3. The best one's dates are moved, one by one, where the expiries around them show that they must.
"""

from typing import NamedTuple

import numpy as np

from jaxtree.core.values import assembled, updated
from jaxtree.implied.forwards.carry import Carry
from jaxtree.implied.forwards.listing import Listing
from jaxtree.implied.forwards.pairs import Linearised, Pairs
from jaxtree.implied.forwards.regression import Prior, Solution, from_parity, improved
from jaxtree.implied.forwards.schedules import Days, Schedule, regular_schedules
from jaxtree.markets.dividends import Dividends

_MOST_STEPS, _SETTLED = 8, 0.3
"""The steps end once one changes the loss by less than this."""

_LEAST_YIELD, _HIGH_YIELD = 0.003, 0.1
"""A trial's dividends start at the first, or more. Beyond the second, they are unusual."""

_FEW_PHASES, _PHASES, _FINALISTS = 3, 24, 2
"""The first dates that are tried for each habit, to find the rate and then the schedule; and the
habits whose dates are then moved."""

_RATE_REACH = 0.015
"""How far one step may move the rate. Premiums are far from linear in it."""


class Settled(NamedTuple):
    """A solution, and the pairs with their volatilities and derivatives at it."""

    solution: Solution
    pairs: Pairs
    at: Linearised


def american_carry(
    listing: Listing, start: Carry, prior: Prior, dividends_known: bool, calendar: Days
) -> tuple[Settled, Prior]:
    """With the prior that it ends on."""
    loose = with_a_yield(listing, start, prior)
    # A dividend that calls escape by exercise looks like a jump of the rate.
    prior = prior._replace(borrow=prior.div_yield, rate_jumps=False)
    found = settled(loose.pairs, loose.solution.carry, prior)
    if dividends_known or not prior.div_yield:
        return found, prior
    prior = prior._replace(amounts=True)
    return _with_dividends(loose, found, prior, calendar), prior


def with_a_yield(listing: Listing, start: Carry, prior: Prior) -> Settled:
    """The rate stays: a yield gives too small premiums, which a high rate would make up for."""
    prior = prior._replace(rate=False)
    # The pairs nearest the money have small premiums, so their parity gives a start.
    near = abs(np.log(listing.strike / start.spot)) < 0.03 + 0.1 * np.sqrt(listing.maturity)
    if near.any():
        start = from_parity(listing.rows(near), start, prior).carry
    return settled(Pairs.sampled(listing, start), start, prior)


def settled(pairs: Pairs, carry: Carry, prior: Prior) -> Settled:
    loss, steps = np.inf, 0
    while True:
        at = pairs.linearised(carry)
        found = improved(carry, prior, pairs.equations(at, prior.spot), _RATE_REACH)
        moved = at.prices + at.slopes @ (found.carry.numbers - carry.numbers)
        pairs, steps = pairs.with_vols_of(moved, at.vegas), steps + 1
        if steps == _MOST_STEPS or abs(found.loss - loss) < _SETTLED:
            return Settled(found, pairs, at)
        carry, loss = found.carry, found.loss


def _with_dividends(start: Settled, none: Settled, prior: Prior, calendar: Days) -> Settled:
    """`start` has a yield in place of the dividends, and `none` has neither."""

    def best_of_each_habit(near: Settled, phases: int) -> list[tuple[Schedule, Solution]]:
        trials = [
            (schedule, _trial(near, _paying(near.solution.carry, schedule, calendar), prior))
            for schedule in regular_schedules(calendar, phases)
        ]
        best: dict[int, tuple[Schedule, Solution]] = {}
        for schedule, found in sorted(trials, key=lambda trial: _cost(*trial)):
            best.setdefault(schedule.a_year, (schedule, found))
        return list(best.values())

    if not (roughly := best_of_each_habit(start, _FEW_PHASES)):
        return none
    near = settled(start.pairs, roughly[0][1].carry, prior)
    finals = [
        _with_dates_moved(schedule, settled(near.pairs, found.carry, prior), prior, calendar)
        for schedule, found in best_of_each_habit(near, _PHASES)[:_FINALISTS]
    ]
    cost, best = min(finals, key=lambda final: final[0])
    return best if cost < none.solution.loss else none


def _paying(carry: Carry, schedule: Schedule, calendar: Days) -> Carry:
    """About the same forwards, from equal dividends on these dates and no yield."""
    lives, times = np.asarray(carry.div_yield.times), calendar.times(schedule.days)
    counts = np.searchsorted(times, lives, "right")
    drops = 1 - carry.forward(lives) * carry.discount(lives) / carry.spot
    share = (counts / lives) @ drops / max((counts / lives) @ counts, 1e-9)
    share = np.clip(share, _LEAST_YIELD / schedule.a_year, 0.5 / len(times))
    amounts = np.full(len(times), share * carry.spot)
    return carry._replace(
        div_yield=updated(carry.div_yield, values=0 * lives),
        dividends=_cash(times, amounts),
    )


def _cash(times: np.ndarray, amounts: np.ndarray) -> Dividends:
    return assembled(Dividends, times=times, amounts=amounts, model="escrowed")


def _trial(near: Settled, carry: Carry, prior: Prior) -> Solution:
    """One step from other dividends. They are priced, but the slopes of `near` will do."""
    pairs, slopes = near.pairs, near.at.slopes
    spot, rates, yields, _ = near.solution.carry.split(slopes)
    due = carry.dividends.times <= pairs.life[:, None] + 1e-12  # type: ignore[union-attr]
    amounts = (yields.sum(-1) / (pairs.life * carry.spot))[..., None] * due
    at = near.at._replace(
        prices=pairs.prices(carry), slopes=np.concatenate([spot, rates, yields, amounts], -1)
    )
    return improved(carry, prior, pairs.equations(at, prior.spot), _RATE_REACH)


def _cost(schedule: Schedule, found: Solution) -> float:
    a_year = schedule.a_year * found.carry.parts[3].mean() / found.carry.spot
    return found.loss + schedule.cost + (a_year / _HIGH_YIELD) ** 2


def _with_dates_moved(
    schedule: Schedule, start: Settled, prior: Prior, calendar: Days
) -> tuple[float, Settled]:
    def tried(schedule: Schedule, carry: Carry) -> tuple[Schedule, Solution]:
        dividends = _cash(calendar.times(schedule.days), carry.parts[3])
        steady = updated(carry.div_yield, values=np.full_like(yields, carry.zero_yield(last)))
        return schedule, _trial(start, carry._replace(dividends=dividends, div_yield=steady), prior)

    carry, last = start.solution.carry, start.pairs.life.max()
    yields = carry.div_yield.values
    best = tried(schedule, carry)
    for index in range(len(schedule.days)):
        others = [tried(other, carry) for other in best[0].moved(index, calendar)]
        best = min([best, *others], key=lambda trial: _cost(*trial))
    end = start if best[0] is schedule else settled(start.pairs, best[1].carry, prior)
    return _cost(best[0], end.solution), end
