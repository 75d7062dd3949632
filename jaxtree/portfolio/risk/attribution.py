"""The profit between an earlier day's markets and today's, by what moved.

Today's positions are repriced in steps: time passes, the spots move, the volatilities change, and
then the rates and dividends. Each part is the difference of two prices, so they add up exactly.
"""

import dataclasses
from collections import defaultdict
from typing import Any

import numpy as np

from jaxtree.contracts.option import Option
from jaxtree.core.batches import map_named
from jaxtree.core.times_of_day import years_between
from jaxtree.core.values import updated
from jaxtree.io.positions.instruments import CASH, OPTION
from jaxtree.markets.correlated import Correlated
from jaxtree.markets.market import Market
from jaxtree.portfolio.positions.forms import for_scenarios, repriced
from jaxtree.portfolio.positions.groups import OptionGroup, Outrights
from jaxtree.portfolio.positions.ledger import Ledger
from jaxtree.portfolio.positions.moving import later
from jaxtree.pricing.shifts import DATES

PARTS = ("time", "spot", "vol", "rates")

_CARRY = ("rate", "div_yield", "dividends")


def explained(before: Ledger, now: Ledger, smile: str) -> np.ndarray:
    """Of one unit, of shape (positions, parts); NaN where a market does not give both days."""
    if before.date is None or now.date is None:
        raise ValueError("the two days need dates: give --date and --previous-date")
    if not (years := years_between(before.date, now.date)) >= 0:
        raise ValueError(f"the previous markets are of {before.date}, which is after {now.date}")
    parts, elapsed = np.full((len(now), len(PARTS)), np.nan), np.full(1, years)
    quoted = _are_quoted(before) & _are_quoted(now)
    for old, new in _pairs(before.options, now.options, quoted):
        parts[new.rows] = _of_options(old, new, elapsed, smile)
    for old, new in _pairs(before.outrights, now.outrights, quoted):
        parts[new.rows] = _of_outrights(old, new, elapsed)
    for group in before.options:
        ended = (
            quoted[group.rows] & now.failed[group.rows] & (group.option.maturity <= years + 1e-9)
        )
        if len(own := group.part(np.flatnonzero(ended))):
            parts[own.rows] = _of_expired(own, now, elapsed, smile)
    parts[(now.kinds == CASH) & ~now.failed] = 0
    return parts


def _are_quoted(ledger: Ledger) -> np.ndarray:
    """A row's own spot or volatility would be the same on both days, and hide what moved."""

    def is_quoted(name: str, is_option: bool) -> bool:
        if (own := ledger.market_of(name)) is None:
            return False
        return (own.keys is None or "spot" in own.keys) and (own.has_vol or not is_option)

    rows = ledger.holdings.rows
    return np.array([all(is_quoted(n, r.kind == OPTION) for n in r.underlyings) for r in rows])


def _pairs(olds: list, news: list, wanted: np.ndarray) -> list[tuple[Any, Any]]:
    """The two days' groups, cut down to the rows that they share."""
    places = {row: (g, i) for g, old in enumerate(olds) for i, row in enumerate(old.rows.tolist())}
    pairs = []
    for new in news:
        shared = defaultdict(list)
        for index, row in enumerate(new.rows.tolist()):
            if wanted[row] and row in places:
                shared[places[row][0]].append((places[row][1], index))
        for group, both in shared.items():
            old_part, new_part = np.array(both).T
            pairs.append((olds[group].part(old_part), new.part(new_part)))
    return pairs


def _of_options(old: OptionGroup, new: OptionGroup, years: np.ndarray, smile: str) -> np.ndarray:
    """The contract is today's with its dates further off, since a life in years counts from now."""
    option: Option = new.option.struck(np.asarray(new.market.spots))  # type: ignore[arg-type]
    start = repriced(old, option=map_named(lambda dates: dates + years, DATES, option))
    first, last = for_scenarios(start, smile, settles=False), for_scenarios(new, smile)
    moves = np.asarray(new.market.spots) / np.asarray(old.market.spots) - 1
    time, spot = _time_and_spot(first, moves, years)
    carry = later(first.option, first.market, years)[1]
    rates = last.price - repriced(last, market=_with_carry(last.market, carry)).price
    return np.stack([time, spot, new.price - start.price - time - spot - rates, rates], 1)


def _time_and_spot(group: OptionGroup, moves: np.ndarray, years: np.ndarray) -> list[np.ndarray]:
    aged, moved = (group.repriced(own, 0 * own, years) for own in (0 * moves, moves))
    return [aged - group.price, moved - aged]


def _with_carry(market: Market, other: Any) -> Market:
    if isinstance(market, Correlated):
        return updated(market, markets=tuple(map(_with_carry, market.markets, other.markets)))
    return updated(
        market, **{name: getattr(other, name) for name in _CARRY if hasattr(market, name)}
    )


def _of_outrights(old: Outrights, new: Outrights, years: np.ndarray) -> np.ndarray:
    if new.maturity is not None:
        is_dated = (new.maturity > 0) | (old.maturity > 0)  # type: ignore[operator]
        old = dataclasses.replace(old, maturity=new.maturity + years * is_dated)
    moves = new.market.spot / old.market.spot - 1
    aged, moved = old.worth(np.stack([0 * moves, moves], 1), years).T
    rates = 0 * old.price if new.maturity is None else new.price - moved
    return np.stack(np.broadcast_arrays(aged - old.price, moved - aged, 0.0, rates), 1)


def _of_expired(old: OptionGroup, now: Ledger, years: np.ndarray, smile: str) -> np.ndarray:
    """They are paid at today's spots."""
    names = (now.holdings.rows[row].underlyings for row in old.rows)
    spots = np.array([[now.spot_of(name) for name in own] for own in names])
    first = for_scenarios(old, smile)
    time, spot = _time_and_spot(first, spots / np.asarray(old.market.spots) - 1, years)
    return np.stack([time, spot, first.price - old.price, 0 * time], 1)
