"""De-Americanisation: American quotes as European ones.

    European quote = American quote - (American(σ) - European(σ)),

where both prices are Black and Scholes's at the strike's own flat volatility σ.

1. The calls and puts give a rate, a yield and any dividends (`forwards/american.py`).
2. The quotes out of the money give σ at each strike.
3. The early-exercise premium at σ comes off the bid and the ask, which gives a better σ.
"""

import numpy as np

from jaxtree.calibration.black import black_deviations
from jaxtree.calibration.chains.listing import Listing
from jaxtree.calibration.chains.parity import Parity, fit_parity
from jaxtree.calibration.chains.quotes import Quotes
from jaxtree.calibration.fits import IN_THE_QUOTES
from jaxtree.calibration.forwards.american import american_carry, with_a_yield
from jaxtree.calibration.forwards.carry import USUAL_RATE, Carry, curve_of
from jaxtree.calibration.forwards.fit import Forwards
from jaxtree.calibration.forwards.flat import flat_prices
from jaxtree.calibration.forwards.pairs import FLAT, fit_pairs
from jaxtree.calibration.forwards.regression import Prior
from jaxtree.calibration.forwards.schedules import ExpiryCalendar
from jaxtree.contracts.exercise import American
from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Vanilla
from jaxtree.core.precision import in_float64, untraced
from jaxtree.core.rules import on_host
from jaxtree.core.values import updated
from jaxtree.methods.finite_difference.grid import Grid
from jaxtree.pricing.price import price

_GRID = Grid(64, 16)
"""Nine prices in ten are within 2e-5 of the spot."""

_ROUNDS = 4
"""Premiums out of the money are small, so a few turns settle the volatilities."""


@untraced(IN_THE_QUOTES)
@in_float64
def to_european(
    quotes: Quotes, maturity: float, spot: float, *, rate: float | None = None
) -> tuple[Quotes, Parity]:
    """De-Americanise: the quotes less their early-exercise premiums, and their parity.

    Cash dividends count as a yield.

    Args:
        maturity: in years.
        rate: continuous, per year. None fits it, from a prior of 3.5%.

    Examples:
        >>> chosen = jt.read_chain("examples/synthetic_chain.csv").select()
        >>> quotes, parity = jt.to_european(chosen.quotes, chosen.maturity, chosen.spot)
        >>> bool((quotes.ask <= chosen.quotes.ask + 1e-4).all())
        True
    """
    fit_parity(quotes, maturity, rate=rate)  # raises for quotes that can give no forward
    life, used = np.array([maturity], float), on_host(quotes).used > 0
    listing, rates = Listing.of(quotes, maturity).rows(used), curve_of(rate or 0.0, life)
    start, notes = Carry(np.array(spot, float), rates, curve_of(0.0, life), None), ()
    prior = Prior(float(spot), 0.0, rate=rate is None, div_yield=True)
    if rate is None:  # a yield in place of dividends would distort it
        start = start._replace(rate=curve_of(USUAL_RATE, life))
        found = american_carry(listing, start, prior, False, ExpiryCalendar.up_to(maturity))
        start = start._replace(rate=found.carry.rate)
        notes = tuple(found.solution.left_open(prior, maturity))
    loose = with_a_yield(listing, start, prior)
    carry = fit_pairs(loose.pairs._replace(errors=FLAT), loose.carry, loose.prior).carry
    european = less_premiums(quotes, maturity, carry)
    parity = fit_parity(european, maturity, spot, rate=float(carry.zero_rate(maturity)))
    return european, parity._replace(warnings=(*notes, *parity.warnings))


def on_the_grid(forwards: Forwards) -> Forwards:
    """The carry once more, now that the grid has shown what the pairs' small trees lack."""
    if (pairs := forwards.pairs) is None:
        return forwards
    carry, quotes = forwards.carry, pairs.quotes
    option = Option(Vanilla(quotes.strike, quotes.is_call), quotes.maturity, American())
    prices = np.asarray(price(option, updated(carry.market, vol=pairs.vols), _GRID))
    pairs = pairs._replace(offsets=pairs.offsets + prices - pairs.prices(carry))
    found = fit_pairs(pairs, carry, forwards.prior).solution
    return forwards._replace(solution=found._replace(covariance=forwards.solution.covariance))


def less_premiums(quotes: Quotes, maturity: float, carry: Carry) -> Quotes:
    q, listing = on_host(quotes), Listing.of(quotes, maturity)
    forward, discount = carry.forward(maturity), carry.discount(maturity)
    gain = listing.side * (forward - listing.strike)
    telling = (q.used > 0) & (gain <= max(0, np.sort(gain[q.used > 0])[:3].max()))
    rows = np.flatnonzero(telling)[np.argsort(listing.strike[telling])]
    premiums = np.zeros(len(gain))
    for _ in range(_ROUNDS):
        time_values = ((listing.mid - premiums) / discount - np.maximum(gain, 0))[rows] / forward
        deviations = black_deviations(listing.strike[rows] / forward, time_values)
        vols = np.interp(listing.strike, listing.strike[rows], deviations) / maturity**0.5
        market, payoff = updated(carry.market, vol=vols), Vanilla(q.strike, q.is_call)
        american = np.asarray(price(Option(payoff, maturity, American()), market, _GRID))
        premiums = np.clip(american - flat_prices(listing, vols, carry).european, 0, q.bid)
    return Quotes(q.strike, q.is_call, q.bid - premiums, q.ask - premiums, q.used)
