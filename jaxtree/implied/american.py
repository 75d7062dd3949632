"""American quotes as European ones.

The premium for early exercise depends on the forward, and the forward on the premiums, so the two
take turns:

1. Fit parity to the quotes as they stand, for a rate and a yield.
2. Find the volatility of each American quote. One that has none takes its neighbours'.
3. At that volatility, the premium is the American less the European price. Take it off the original
   bid and ask, and begin again.
"""

import dataclasses
import math

import numpy as np

from jaxtree.contracts.exercise import American
from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Vanilla
from jaxtree.core.rules import on_host
from jaxtree.implied.parity import Parity, fit_parity
from jaxtree.implied.quotes import Quotes
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.pricing.implied_vol import implied_vol
from jaxtree.pricing.price import price

_ROUNDS = 4
"""Premiums near the money are small and move the forward little, so a few turns settle both."""


def to_european(
    quotes: Quotes, maturity: float, spot: float, *, rate: float | None = None
) -> tuple[Quotes, Parity]:
    """The quotes less their early-exercise premiums, and the parity of what is left.

    Cash dividends count as a yield.

    Args:
        maturity: in years.
        rate: continuous, per year. None takes parity's, but not below 0, since early exercise bends
            the line that way.
    """
    q, payoff = on_host(quotes), Vanilla(quotes.strike, quotes.is_call)
    american, european = Option(payoff, maturity, American()), Option(payoff, maturity)
    order = np.argsort(q.strike)

    def parity_of(quotes: Quotes) -> Parity:
        parity = fit_parity(quotes, maturity, spot, rate=rate)
        if rate is not None or parity.rate >= 0:
            return parity
        parity = fit_parity(quotes, maturity, spot, rate=0.0)
        warning = "American quotes do not determine the rate; 0 is used unless --rate gives one"
        return parity._replace(warnings=(warning, *parity.warnings))

    parity = parity_of(quotes)
    for _ in range(_ROUNDS):
        div_yield = parity.rate - math.log(parity.forward / spot) / maturity
        market = BlackScholes(spot, 0.0, parity.rate, div_yield)
        vols = np.asarray(implied_vol(q.mid, american, market).vol)
        known = order[np.isfinite(vols[order])]
        if not len(known):
            raise ValueError(f"no quote has a volatility at the spot {spot:g}: check it (--spot)")
        vols = np.where(np.isfinite(vols), vols, np.interp(q.strike, q.strike[known], vols[known]))
        market = dataclasses.replace(market, vol=vols)
        premium = np.clip(np.subtract(price(american, market), price(european, market)), 0, q.bid)
        quotes = Quotes(q.strike, q.is_call, q.bid - premium, q.ask - premium, q.used)
        parity = parity_of(quotes)
    return quotes, parity
