"""The carry of American quotes.

1. Some pairs are fitted with a yield that is free to change at every expiry (`pairs.py`).
2. Then the yield is taken to be the cost of borrowing, which is small and steady.
3. Unless the dividends are known, a regular payer's are tried beside that (`payers.py`).
"""

import numpy as np

from jaxtree.calibration.chains.listing import Listing
from jaxtree.calibration.forwards.carry import Carry
from jaxtree.calibration.forwards.pairs import FLAT, Pairs, PairsFit, fit_pairs
from jaxtree.calibration.forwards.payers import likeliest_payer
from jaxtree.calibration.forwards.regression import Prior, from_parity
from jaxtree.calibration.forwards.schedules import ExpiryCalendar
from jaxtree.core.values import updated

_SPOT_MOVE = 0.003
"""A first forward that is so far from the spot's is worth a start of its own."""


def american_carry(
    listing: Listing, start: Carry, prior: Prior, dividends_known: bool, calendar: ExpiryCalendar
) -> PairsFit:
    loose = with_a_yield(listing, start, prior)
    prior = prior._replace(american=True, borrow=prior.div_yield)
    rough = fit_pairs(loose.pairs, loose.carry, prior)
    found = fit_pairs(rough.pairs._replace(errors=FLAT), rough.carry, prior)
    if dividends_known or not prior.div_yield:
        return found
    cost, paying = likeliest_payer(loose._replace(prior=prior._replace(amounts=True)), calendar)
    # The more expiries, the more schedules differ, and the likelier one is to fit by chance.
    cost += 2 * np.log1p(len(calendar.expiries))
    best, other = (paying, found) if cost < found.solution.loss else (found, paying)
    probability = (1 - np.tanh(abs(cost - found.solution.loss) / 4)) / 2
    return best._replace(solution=best.solution.allowing_for(other.carry, probability))


def with_a_yield(listing: Listing, start: Carry, prior: Prior) -> PairsFit:
    """The rate stays: a yield gives too small premiums, which a high rate would make up for.

    The pairs near the money have small premiums, so their parity gives a first yield. The spot may
    be stale, so the one that the first expiry implies is tried too.
    """
    prior, starts = prior._replace(american=True, rate=False), [start]
    near = abs(np.log(listing.strike / start.spot)) < 0.03 + 0.3 * np.sqrt(listing.maturity)
    if prior.div_yield and len(listing.rows(near).pairs()[0]):
        curve = from_parity(listing.rows(near), start, prior._replace(spot_std=0)).carry.div_yield
        lengths, yields = np.diff(curve.times, prepend=0), np.asarray(curve.values)
        usual = np.quantile(yields, 0.5, weights=lengths**0.5, method="inverted_cdf")
        starts = [start._replace(div_yield=updated(curve, values=np.full(len(yields), usual)))]
        move = np.exp((max(usual, 0) - yields[0]) * lengths[0])
        if prior.spot_std and abs(move - 1) > _SPOT_MOVE:
            starts.append(starts[0]._replace(spot=start.spot * move))
    pairs = Pairs.sampled(listing, starts[0])
    return min((fit_pairs(pairs, each, prior) for each in starts), key=lambda f: f.solution.loss)
