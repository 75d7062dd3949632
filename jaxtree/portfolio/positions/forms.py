"""The form in which options are revalued: with today's history fixed, and a rule for the smile."""

import dataclasses
from typing import Any

import numpy as np

from jaxtree.calibration.black_vols import model_vols
from jaxtree.contracts.option import Option
from jaxtree.contracts.statistics import Extreme, Statistic
from jaxtree.contracts.triggers import Trigger
from jaxtree.contracts.underlyings import level_of
from jaxtree.core.batches import take
from jaxtree.core.rules import on_host
from jaxtree.core.values import assembled, updated
from jaxtree.markets.black_scholes import Black, BlackScholes
from jaxtree.markets.local_vol import LocalVol
from jaxtree.markets.market import Market
from jaxtree.markets.one_asset import OneAsset
from jaxtree.portfolio.positions.groups import OptionGroup
from jaxtree.pricing.implied_vol import implied_vol
from jaxtree.pricing.price import price

SMILES = {
    "strike": "On a surface, each call and put keeps the implied volatility of its strike, and any "
    "other contract the local volatility at each price.",
    "spot": "On a surface, the smile moves with the spot.",
    "local": "On a surface, the local volatility stays as it is at each price.",
}

_FIXINGS = 64
"""A continuous average has no past, so it is revalued as one of so many fixings."""

_FAR = 1e4
"""A level that has been hit moves away by this factor, so that no scenario undoes the hit."""

_NEAR_THE_EUROPEAN = 0.25
"""An option's own implied volatility is used within this share of a European's at its strike.
Further off, it is what the noise makes of a price with next to no time value."""


def for_scenarios(group: OptionGroup, smile: str, settles: bool = True) -> OptionGroup:
    market = group.market
    option = _settled(group.option, market) if settles else group.option
    is_listed = option.plain_threshold is not None and not option.jumps
    if smile == "strike" and is_listed and isinstance(market, LocalVol):
        group = _at_own_vols(group, market)
    elif option.averages_continuously and not market.has_periods:
        path: Any = option.payoff.path
        times = option.maturity[:, None] * (np.arange(_FIXINGS) + 0.5) / _FIXINGS
        group = repriced(group, option=_on(option, updated(path, fixings=times)))
    else:
        group = dataclasses.replace(group, option=option)
    return dataclasses.replace(group, smile_follows=smile == "spot" and group.market.has_smile)


def repriced(group: OptionGroup, **changes: Any) -> OptionGroup:
    group = dataclasses.replace(group, **changes)
    prices = price(group.option, group.market, group.method)
    return dataclasses.replace(group, price=np.broadcast_to(prices, len(group)))


def _settled(option: Option, market: Market) -> Option:
    """With what today's spots decide: a note's references, a hit, and a lookback's extreme."""
    spots = np.asarray(market.spots)
    option, prices = option.struck(spots), list(spots.T)  # type: ignore[arg-type]

    def level(trigger: Trigger) -> np.ndarray:
        is_hit = trigger.continuous & trigger.watched_today & trigger.is_hit(prices)
        return np.where(is_hit & (trigger.level > 0), _FAR**-trigger.side, 1) * trigger.level

    barriers = tuple(updated(own, level=level(Trigger.of(own))) for own in option.barriers)
    option = updated(option, barriers=barriers)
    if option.is_one_touch:
        option = updated(option, payoff=updated(option.payoff, strike=level(option.touch)))
    if isinstance(path := option.payoff.path, Extreme) and path.fixings is None:
        now = level_of(path.of, prices)
        past = np.asarray(now if path.past is None else path.pick(path.past, now))
        option = _on(option, updated(path, past=past, past_count=np.ones(1)))
    return option


def _on(option: Option, path: Statistic) -> Option:
    return updated(option, payoff=updated(option.payoff, on=path))


def lognormal_like(market: OneAsset, vol: Any, **timing: Any) -> BlackScholes:
    """The market with the same spot, forwards and dividends."""
    dividends = market.dividends
    if isinstance(market, LocalVol) and dividends is not None and dividends.model == "spot":
        dividends = updated(dividends, model="escrowed")
    return assembled(
        Black if market.is_future else BlackScholes,
        spot=market.spot,
        vol=np.asarray(vol),
        rate=market.rate,
        div_yield=np.zeros(1) if market.is_future else market.div_yield,
        dividends=dividends,
        **{"events": None, "clock": None} | timing,
    )


def _at_own_vols(group: OptionGroup, market: LocalVol) -> OptionGroup:
    """Each option in the lognormal market that gives its price, with the same events and clock."""
    option, life = group.option, np.maximum(group.option.maturity, 1e-9)
    variance = _black_vols(group, market, life) ** 2 * life
    jumps = np.asarray(market.jump_variance(life))  # type: ignore[arg-type]
    time = life if market.clock is None else np.maximum(market.clock.at(life), 1e-9)  # type: ignore[arg-type]
    vols = np.sqrt(np.maximum(variance - jumps, variance / 100) / time)
    flat = lognormal_like(market, vols, events=market.events, clock=market.clock)
    if option.exercise.early or market.has_events:
        own = np.asarray(implied_vol(group.price, option, flat).vol)
        is_sound = (abs(own / vols - 1) < _NEAR_THE_EUROPEAN) | ((jumps > 0) & (own > 0))
        flat = updated(flat, vol=np.where(is_sound, own, vols))
    return repriced(group, market=flat, method=None)


def _black_vols(group: OptionGroup, market: LocalVol, life: Any) -> np.ndarray:
    """Where a strike is too far out for its price to be resolved, the smile is flat."""
    threshold = group.option.plain_threshold
    assert threshold is not None
    forward, life, strike = np.broadcast_arrays(
        market.forward_price(life), life, threshold.strike + 0 * group.price
    )
    typical = np.sqrt(np.asarray(on_host(market.variance(life))) / life)
    reach = np.clip(np.log(np.maximum(strike, 1e-30) / forward) / (typical * life**0.5), -10, 10)
    vols = np.full(len(group), np.nan)
    for _ in range(12):
        if not len(left := np.flatnonzero(~(vols > 0))):
            break
        strike = forward * np.exp(reach * typical * life**0.5)
        vols[left] = model_vols(take(market, left), strike[left], life[left])
        reach = 0.8 * reach
    return np.where(vols > 0, vols, typical)
