"""Black volatilities, of quotes and of markets."""

import math

import numpy as np
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Vanilla
from jaxtree.core.rules import on_host
from jaxtree.core.types import Numbers
from jaxtree.implied.quotes import Quotes
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.one_asset import OneAsset
from jaxtree.pricing.implied_vol import implied_vol
from jaxtree.pricing.price import price


def black_vols(
    prices: Numbers, quotes: Quotes, forward: float, discount: float, maturity: float
) -> np.ndarray:
    """The volatility that gives each of `prices` for the options in `quotes`; NaN if none does."""
    market = BlackScholes(forward * discount, 0.0, -math.log(discount) / maturity)
    option = Option(Vanilla(quotes.strike, quotes.is_call), maturity)
    return np.asarray(implied_vol(prices, option, market).vol)


def black_market(market: OneAsset, maturity: Numbers) -> BlackScholes:
    """The lognormal one with the same forward and discount factor at `maturity`, for inverting."""
    known, life = on_host(market), np.asarray(maturity, float)
    rate = -known.log_discount(life) / np.maximum(life, 1e-12)
    return BlackScholes(known.forward_price(life), 0.0, rate, rate)


def model_vols(market: OneAsset, strike: Numbers, maturity: Numbers) -> Array:
    """The volatility of the European option out of the money. The arguments broadcast."""
    black = black_market(market, maturity)
    option = Option(Vanilla(strike, np.asarray(strike) >= np.asarray(black.spot)), maturity)
    return implied_vol(price(option, market), option, black).vol
