"""What each Greek moves in a contract and its market."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.batches import map_named
from jaxtree.core.numerics import divide, root
from jaxtree.core.values import updated
from jaxtree.markets.correlated import Correlated
from jaxtree.markets.curves import raised
from jaxtree.markets.market import Market
from jaxtree.markets.one_asset import OneAsset
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.markets.subtree import Subtree
from jaxtree.markets.subtree_tables import SubtreeTable

DATES = ("maturity", "start", "end", "times", "fixings")


def shifted_one_asset(
    option: Option,
    market: OneAsset,
    vol: Array,
    rate: Array,
    div_yield: Array,
    elapsed: Array | None = None,
) -> tuple[Option, OneAsset]:
    if elapsed is not None:
        option = map_named(lambda date: date - elapsed, DATES, option)
    return option, _moved(market, vol, rate, div_yield, elapsed)


def _moved(
    market: OneAsset, vol: Array, rate: Array, div_yield: Array, elapsed: Array | None
) -> OneAsset:
    market = market if elapsed is None else market.aged(elapsed)
    carry = {"rate": raised(market.rate, rate), "div_yield": raised(market.div_yield, div_yield)}
    return updated(market.with_vol_raised(vol), **carry)


class Shifts(NamedTuple):
    spot: Array
    elapsed: Array
    vol: Array
    rate: Array
    corr: Array
    div_yield: Array


def shifted(option: Option, market: Market, by: Shifts) -> tuple[Option, Market]:
    if isinstance(market, ScenarioMarket):
        return _shifted_scenarios(option, market, by)

    def age(dates: Array) -> Array:
        return dates - jnp.expand_dims(by.elapsed, range(1, dates.ndim))

    if isinstance(market, Correlated):
        legs = (
            _moved(leg, by.vol[:, i], by.rate, by.div_yield[:, i], by.elapsed)
            for i, leg in enumerate(market.markets)
        )
        legs = (updated(leg, spot=leg.spot + by.spot[:, i]) for i, leg in enumerate(legs))
        moved = {"markets": tuple(legs), "corr": market.corr + by.corr}
    else:
        names = [name for name in by._fields if name != "elapsed"]
        moved = {name: getattr(market, name) + getattr(by, name) for name in names}
    return map_named(age, DATES, option), updated(market, **moved)


def _shifted_scenarios(option: Option, market: ScenarioMarket, by: Shifts) -> tuple[Option, Market]:
    left, period = 1 - divide(by.elapsed, option.maturity), option.maturity / market.periods

    def moved(subtree: Subtree | SubtreeTable) -> Subtree | SubtreeTable:
        def each(array: Array) -> Array:
            return array.reshape(len(array), *[1] * (subtree.returns.ndim - 2), -1)

        growth, probs = subtree.growth, subtree.probs[..., None]
        forward = (probs * growth).sum(-2, keepdims=True)
        noise = growth / forward - 1
        deviation = root((probs * noise**2).sum(-2, keepdims=True))
        wider = each(jnp.sqrt(left)) + divide(each(by.vol * root(period)[:, None]), deviation)
        carry = (by.rate[:, None] - by.div_yield) * period[:, None]
        growth = forward ** each(left) * each(jnp.exp(carry)) * (1 + wider * noise)
        return subtree.with_growth(growth)

    laws = market.subtree
    laws = tuple(map(moved, laws)) if isinstance(laws, tuple) else moved(laws)
    sooner = map_named(
        lambda dates: dates * jnp.expand_dims(left, range(1, dates.ndim)), DATES, option
    )
    return sooner, updated(
        market, spot=market.spot + by.spot, subtree=laws, rate=market.rate + by.rate
    )
