"""What each Greek moves in a contract and its market."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.batches import map_named
from jaxtree.core.numerics import divide, root
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.curves import Curve, Term
from jaxtree.markets.market import Market
from jaxtree.markets.scenario import ScenarioMarket

_DATES = ("maturity", "start", "times", "fixings")


def shifted_one_asset(
    option: Option, market: BlackScholes, elapsed: Array, vol: Array, rate: Array
) -> tuple[Option, BlackScholes]:
    option, market = map_named(lambda date: date - elapsed, _DATES, (option, market))
    terms = _raised(market.vol, vol), _raised(market.rate, rate)
    return option, eqx.tree_at(lambda m: (m.vol, m.rate), market, terms)


def _raised(term: Term, by: Array) -> Term:
    if isinstance(term, Curve):
        return eqx.tree_at(lambda curve: curve.values, term, term.values + by)
    return term + by


class Shifts(NamedTuple):
    spot: Array
    elapsed: Array
    vol: Array
    rate: Array
    corr: Array


def shifted(option: Option, market: Any, by: Shifts) -> tuple[Option, Market]:
    if isinstance(market, ScenarioMarket):
        return _shifted_scenarios(option, market, by)

    def age(dates: Array) -> Array:
        return dates - jnp.expand_dims(by.elapsed, range(1, dates.ndim))

    moved = market.spot + by.spot, market.vol + by.vol, market.corr + by.corr, market.rate + by.rate
    market = eqx.tree_at(lambda m: (m.spot, m.vol, m.corr, m.rate), market, moved)
    return map_named(age, _DATES, option), market


def _shifted_scenarios(option: Option, market: ScenarioMarket, by: Shifts) -> tuple[Option, Market]:
    left, period = 1 - divide(by.elapsed, option.maturity), option.maturity / market.periods

    def moved(subtree: Any) -> Any:
        def each(array: Array) -> Array:
            return array.reshape(len(array), *[1] * (subtree.returns.ndim - 2), -1)

        growth, probs = subtree.growth, subtree.probs[..., None]
        forward = (probs * growth).sum(-2, keepdims=True)
        noise = growth / forward - 1
        deviation = root((probs * noise**2).sum(-2, keepdims=True))
        wider = each(jnp.sqrt(left)) + divide(each(by.vol * root(period)[:, None]), deviation)
        growth = forward ** each(left) * each(jnp.exp(by.rate * period)) * (1 + wider * noise)
        return subtree.with_growth(growth)

    laws = market.subtree
    laws = tuple(map(moved, laws)) if isinstance(laws, tuple) else moved(laws)
    parts = market.spot + by.spot, laws, market.rate + by.rate
    sooner = map_named(
        lambda dates: dates * jnp.expand_dims(left, range(1, dates.ndim)), _DATES, option
    )
    return sooner, eqx.tree_at(lambda m: (m.spot, m.subtree, m.rate), market, parts)
