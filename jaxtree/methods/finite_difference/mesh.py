"""Where the nodes of a grid lie. Arrays have shape (nodes, options)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.core.numerics import divide, root
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods import induction

Nodes = Float[Array, "nodes options"]

REACH = 5.0
"""Standard deviations on each side of the spot."""

_CORE, _CORE_BY_DATE, _CORE_BY_BARRIER, _LEAST_CORE = 0.35, 4.0, 2.0, 0.01
"""The nodes are evenly spaced within a core around the spot, and spread out beyond it. It is the
least of these multiples of the life's deviation, the deviation up to the first date, and the
distance to a barrier; but no less than the last share of the first. They were found by a sweep."""


def levels_of(option: Option, market: OneAsset, intervals: int) -> Nodes:
    """The market's level at each node. The spot is in the middle, and exercise towards the end.

    Derivatives are taken on fixed nodes.
    """
    option, market = jax.lax.stop_gradient((option, market))
    maturity, spot = option.maturity, market.spot
    core = _core(option, market, root(market.variance(maturity)))
    threshold = option.plain_threshold
    side = 1 if threshold is None else threshold.side
    logs = side * gathered(market, maturity, core, intervals)
    floor = market.price_map(0 * maturity, 0.0, maturity).floor
    return jnp.where(logs == 0, spot, floor + (spot - floor) * jnp.exp(logs))


def gathered(market: OneAsset, maturity: Array, core: Array, intervals: int) -> Nodes:
    """The logs of the nodes' net levels over today's, which are nearly even within `core`."""
    least, farthest = representable(maturity.dtype)
    deviation = root(market.variance(maturity))
    reach = jnp.clip(market.reach(maturity, REACH), REACH * least, farthest)
    core = jnp.maximum(core, _LEAST_CORE * deviation) + _CORE * jnp.maximum(least - deviation, 0)
    place = jnp.asarray(np.linspace(-1, 1, intervals + 1)[:, None], maturity.dtype)
    return core * jnp.sinh(place * jnp.arcsinh(reach / core))


def representable(dtype: np.dtype) -> tuple[float, float]:
    """The least deviation whose nodes differ beyond rounding, and a log that is safe to square."""
    limits = jnp.finfo(dtype)
    return max(1e-4, 5 * float(limits.eps) ** 0.5), 0.15 * math.log(limits.max)


def stencil_stride(intervals: int, spot: Array) -> int:
    """How many nodes apart to read gamma. In float32, neighbours differ by little but rounding."""
    return 1 if spot.dtype == jnp.float64 else max(1, intervals // 32)


def drift_time(option: Option, market: OneAsset) -> Array:
    """When the drift overtakes the noise, or the maturity if it does not.

    A barrier or an exercise boundary then leaves the spot behind, so only this time matters much.
    """
    maturity = option.maturity
    if not (option.exercise.continuous or option.continuous_triggers):
        return maturity
    share = divide(market.variance(maturity), market.carry(maturity) ** 2 + 1e-12)
    return jax.lax.stop_gradient(maturity * jnp.clip(share, 1e-4, 1))


def core_by_dates(market: OneAsset, maturity: Array, dates: list[Array]) -> Array:
    """A kink that is made tomorrow needs nodes of its own size."""
    first = induction.first_after_today(dates, maturity)
    return _CORE_BY_DATE * root(market.variance(first))


def _core(option: Option, market: OneAsset, deviation: Array) -> Array:
    maturity, dates = option.maturity, option.dates
    if market.dividends is not None and (option.exercise.early or option.barriers):
        dates.append(market.dividends.times)
    core = _CORE * deviation * root(divide(drift_time(option, market), maturity))
    core = jnp.minimum(core, core_by_dates(market, maturity, dates))
    ex_dividend = market.ex_dividend_map(0 * maturity, maturity).prices(market.spot)
    for trigger in option.continuous_triggers:
        for spot in (market.spot, ex_dividend):
            core = jnp.minimum(core, _CORE_BY_BARRIER * jnp.abs(jnp.log(trigger.level / spot)))
    return core
