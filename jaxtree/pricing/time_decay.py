"""The verb `time_decay`, and the passing of time."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.host import namespace, on_device
from jaxtree.core.rules import Rule, enforce, is_traced, on_host
from jaxtree.core.slices import Progress
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers, labelled_leaves, updated
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.correlated import Correlated
from jaxtree.markets.local_vol import LocalVol
from jaxtree.markets.market import Fit, Market, as_market
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.method import Method
from jaxtree.pricing.evaluate import on_its_future
from jaxtree.pricing.price import price
from jaxtree.pricing.shifts import DATES

_MOMENT = 1e-4
"""Dates of a schedule that have all passed follow one another, at this share of their distances."""


def time_decay(
    option: Option,
    market: Market | Fit,
    method: Method | None = None,
    *,
    elapsed: Numbers | None = None,
    mesh: Mesh | None = None,
    progress: Progress | None = None,
) -> Array:
    """Theta over the next trading day, in money: the change in price by full revaluation.

    The spot stays where it is. What falls due meanwhile, such as a fixing, a dividend or the
    maturity itself, happens at that spot, and an event passes without a move. An average needs its
    fixings.

    Args:
        elapsed: years; by default the `next_day` of the market's clock, or else 1 / 365.

    Examples:
        >>> friday = jt.BlackScholes(100, 0.2, clock=jt.trading_clock("XNYS", "2025-03-07"))
        >>> print(f"{jt.time_decay(jt.Option(jt.Call(100), 7 / 365), friday):.3f}")
        -0.138
    """
    market = on_its_future(option, as_market(market))
    years = as_numbers("elapsed", _next_day(market) if elapsed is None else elapsed)
    enforce([Rule("elapsed", on_host(years), on_host(years) >= 0, "give years, 0 or more")])
    later = price(*aged(option, market, years), method, mesh=mesh, progress=progress)
    now = price(option, market, method, mesh=mesh)
    return later - now if is_traced(later) else on_device(np.asarray(later) - np.asarray(now))


def aged(option: Option, market: Market, elapsed: Array) -> tuple[Option, Market]:
    """Both, so many years later, at the same spots."""
    if market.has_periods:
        raise ValueError("a ScenarioMarket has whole periods: use the theta of greeks")
    if option.averages_continuously:
        raise ValueError("a continuous average cannot remember its past: give its fixings")
    if not is_traced((option, market, elapsed)):
        option, market, elapsed = on_host((option, market, elapsed))

    def nearer(dates: Array, rank: int) -> Array:
        xp = namespace(dates, elapsed)
        left = dates - elapsed.astype(dates.dtype).reshape(elapsed.shape + (1,) * rank)
        soonest = 0.0
        if option.schedule is not None:  # whose dates must stay apart
            first = option.schedule.times[(..., 0, *[None] * rank)]
            soonest = _MOMENT * xp.maximum(dates - first, 0)
        return xp.where(left < soonest, soonest, left)

    leaves = labelled_leaves(option)
    dated = [nearer(leaf, rank or 0) if name in DATES else leaf for name, leaf, rank in leaves]
    if isinstance(market, Correlated):
        market = updated(market, markets=tuple(leg.aged(elapsed) for leg in market.markets))
    elif isinstance(market, OneAsset):
        market = market.aged(elapsed)
    return jax.tree.structure(option).unflatten(dated), market


def _next_day(market: Market) -> Any:
    """That of the first asset with a clock."""
    legs = market.markets if isinstance(market, Correlated) else [market]
    clocks = (leg.clock for leg in legs if isinstance(leg, BlackScholes | LocalVol))
    return next((clock.next_day for clock in clocks if clock is not None), 1 / 365)
