"""American quotes as European ones."""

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


def to_european(
    quotes: Quotes, maturity: float, spot: float, *, rate: float | None = None
) -> tuple[Quotes, Parity]:
    """The quotes less their early-exercise premiums, and the parity of what is left.

    A premium is the American less the European price at the quote's own American volatility. It
    depends on the forward, which depends on the premiums, so the two take turns. Cash dividends
    count as a yield. Early exercise bends the parity line, so without `rate` that is kept from
    going below 0.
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
