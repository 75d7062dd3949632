"""Black volatilities of quotes."""

import math

import numpy as np

from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Vanilla
from jaxtree.core.types import Numbers
from jaxtree.implied.quotes import Quotes
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.pricing.implied_vol import implied_vol


def black_vols(
    prices: Numbers, quotes: Quotes, forward: float, discount: float, maturity: float
) -> np.ndarray:
    """The volatility that gives each of `prices` for the options in `quotes`; NaN if none does."""
    market = BlackScholes(forward * discount, 0.0, -math.log(discount) / maturity)
    option = Option(Vanilla(quotes.strike, quotes.is_call), maturity)
    return np.asarray(implied_vol(prices, option, market).vol)
