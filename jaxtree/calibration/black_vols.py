"""Black volatilities, of quotes and of markets."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxtree.calibration.chains.quotes import Quotes
from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Vanilla
from jaxtree.core.host import namespace, on_device
from jaxtree.core.precision import computing_with
from jaxtree.core.rules import on_host
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.finite_difference.implied_tree import LEVELS, MIDDLE
from jaxtree.pricing.implied_vol import implied_vol
from jaxtree.pricing.price import price

_MOST_DEVIATIONS, _LEAST_KEPT = 4.0, 0.55
"""A price is resolved within so many deviations of the forward, if it keeps this share one node
further out. By a sweep, its volatility is then within 2% of the diffusion's."""


def black_vols(
    prices: Numbers, quotes: Quotes, forward: float, discount: float, maturity: float
) -> np.ndarray:
    """The volatility that gives each of `prices` for the options in `quotes`; NaN if none does."""
    market = BlackScholes(forward * discount, 0.0, -math.log(discount) / maturity)
    option = Option(Vanilla(quotes.strike, quotes.is_call), maturity)
    return np.asarray(implied_vol(prices, option, market).vol)


def black_market(market: OneAsset, maturity: Numbers) -> BlackScholes:
    """The lognormal one with the same forward and discount factor at `maturity`, for inverting."""
    xp, (known, life) = computing_with(market, as_numbers("maturity", maturity))
    rate = -known.log_discount(life) / xp.maximum(life, 1e-12)
    return BlackScholes(known.forward_price(life), 0.0, rate, rate)


def model_vols(market: OneAsset, strike: Numbers, maturity: Numbers, fitted: Any = False) -> Array:
    """The volatility of the European option out of the money. The arguments broadcast.

    On a smile it is NaN where the grid does not resolve the price, whose tails it then overstates;
    but not where it was `fitted` to volatilities.
    """
    black = black_market(market, maturity)
    numbers = as_numbers("strike", strike), as_numbers("maturity", maturity), black.spot
    xp, (strike, life, forward) = computing_with(*numbers)
    option = Option(Vanilla(strike, is_call := strike >= forward), life)
    prices = price(option, market)
    vols = implied_vol(prices, option, black).vol
    if not market.has_smile:
        return vols
    fixed = on_host((strike, life, forward, prices, vols, market))
    resolved = _is_resolved(is_call, *fixed) | fitted
    return (
        on_device(np.where(resolved, vols, np.nan))
        if xp is np
        else xp.where(resolved, vols, np.nan)
    )


def _is_resolved(
    is_call: Any, strike: Any, life: Any, forward: Any, prices: Any, vols: Any, market: OneAsset
) -> Any:
    xp, logs = namespace(prices), np.log(LEVELS[MIDDLE:])
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = abs(xp.log(strike / forward))
        near = distance <= _MOST_DEVIATIONS * vols * xp.sqrt(life)
    gaps = xp.interp(distance, logs[:-1], np.diff(logs))
    outer = Option(Vanilla(strike * xp.exp(xp.where(is_call, gaps, -gaps)), is_call), life)
    return near & (xp.asarray(price(outer, market)) >= _LEAST_KEPT * prices)
