"""Which quotes are stale, by tests that need no model and no rate.

Free sources keep a contract's last quote for months, also from before a split.

1. Each call and put of one strike tell the *level*: about what the asset was worth when they were
   quoted. It is followed from expiry to expiry, and pairs far from it are left from another time.
2. A root whose pairs are not on a line of about the right slope holds some other kind of option.
3. No option is worth much less than its exercise at the level, or more than what it delivers.
4. An American option is worth no more than a longer one.
5. Prices are convex in the strike. The quotes that the best convex curve misses are stale.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxtree.implied.forwards.carry import USUAL_RATE
from jaxtree.implied.forwards.convex import on_a_convex_curve
from jaxtree.implied.forwards.listing import Listing
from jaxtree.implied.parity import median_line

_LONGEST_STEP, _FASTEST_DRIFT = 0.35, 0.15
"""The log of the level moves by less than this from one expiry to the next, and this more a year.
That is less than a split of 3 for 2, and more than the steps between VIX or gas futures."""

_LEVEL_DOUBT, _CARRY_DOUBT = 0.05, 0.1
"""How far the bounds are eased: by a share of the level, and of it and the strike for each year."""

_DISCOUNTS, _RATES = np.array([0.5, 1.5]), np.array([0.5, -0.03])
"""The slope of parity is a discount factor, so it lies between these, discounted at these rates."""

_FEWEST_PAIRS = 5
"""So many make a line, or show a split."""


class Screened(NamedTuple):
    """`level` is about the spot, and `old_level` what it was before any split that left quotes."""

    fresh: np.ndarray
    level: float
    believes_the_spot: bool
    old_level: float | None
    notes: list[str]


def screen(listing: Listing, spot: float | None, exercise: str | None) -> Screened:
    (calls, puts), discount = listing.pairs(), np.exp(-USUAL_RATE * listing.maturity)
    gaps, strikes = listing.mid[calls] - listing.mid[puts], listing.strike[calls]
    told = np.maximum(gaps + (discount * listing.strike)[calls], 1e-6 * strikes)
    if not len(calls) and spot is None:
        raise ValueError("these quotes need the spot: pass it (spot= or --spot)")
    lives = listing.maturity[calls]
    believed = spot is not None and (not len(calls) or bool(_is_near(told, spot, lives).any()))
    start = spot if believed and spot else _commonest(told, lives, _trust(told, strikes))
    levels, current = _followed(listing, told, start)

    fresh, notes = np.zeros(len(listing.bid), bool), []
    later: list[Listing] = []
    for rows in reversed(listing.series()):
        own, paired = listing.rows(rows), current & np.isin(calls, rows)
        if _obeys_parity(strikes[paired], gaps[paired], own.maturity[0]):
            level = levels[own.maturity[0]]
            dearer = _dearer_than(own, later[-2:], level, exercise)
            fresh[rows] = _free_of_arbitrage(own, level, ~dearer)
            later.append(own.rows(fresh[rows]))
        else:
            name = f"{own.root[0]} {own.expiry[0]}".strip()
            notes.insert(0, f"left out {name}: its calls and puts are far from parity")
    if not fresh.any():
        raise ValueError(
            "no expiry obeys parity: check that strikes and prices are in one unit and that calls "
            "and puts are not swapped"
        )
    strays = told[~current & (_trust(told, strikes) > 0.3)]
    old_level = float(np.median(strays)) if len(strays) >= _FEWEST_PAIRS else None
    return Screened(fresh, levels[listing.maturity[0]], believed, old_level, notes)


def _trust(level: np.ndarray | float, strikes: np.ndarray) -> np.ndarray:
    """Quotes at the money are the most often renewed."""
    return 1 / (1 + (np.log(strikes / level) / 0.2) ** 2)


def _is_near(told: np.ndarray, level: float, years: np.ndarray | float) -> np.ndarray:
    return abs(np.log(told / level)) < _LONGEST_STEP + _FASTEST_DRIFT * years


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def _commonest(told: np.ndarray, lives: np.ndarray, trust: np.ndarray) -> float:
    """The level that most expiries have pairs at. New expiries have none from before a split."""

    def support(level: float) -> tuple[float, float]:
        near = _is_near(told, level, 0.0)
        _, expiry = np.unique(lives[near], return_inverse=True)
        return np.minimum(np.bincount(expiry, trust[near]), 1).sum(), trust[near].sum()

    level = max(np.quantile(told, np.linspace(0, 1, 41), method="nearest"), key=support)
    near = _is_near(told, level, 0.0)
    first = near & (lives == lives[near].min())
    return _median(told[first], trust[first])


def _followed(
    listing: Listing, told: np.ndarray, level: float
) -> tuple[dict[float, float], np.ndarray]:
    """The level at each maturity, and the pairs that are near it."""
    calls, _ = listing.pairs()
    levels, current, earlier = {}, np.zeros(len(calls), bool), 0.0
    for life in listing.maturities:
        own = (listing.maturity[calls] == life) & _is_near(told, level, life - earlier)
        trust = _trust(level, listing.strike[calls[own]])
        if trust.sum() > 1:  # else the level before is the surer
            level, earlier = _median(told[own], trust), life
        levels[life], current = level, current | own
    return levels, current


def _obeys_parity(strikes: np.ndarray, gaps: np.ndarray, life: float) -> bool:
    nearest = np.argsort(abs(gaps), kind="stable")
    low, high = _DISCOUNTS * np.exp(-_RATES * life)
    return len(gaps) < _FEWEST_PAIRS or low < median_line(strikes[nearest], gaps[nearest])[1] < high


def _dearer_than(
    series: Listing, later: list[Listing], level: float, exercise: str | None
) -> np.ndarray:
    """The quotes above both of the next two expiries' asks. One alone may be the stale one."""
    dearer = np.full(len(series.bid), len(later) == 2 and exercise != "european")
    for other, is_call in itertools.product(later, (True, False)):
        asks, own = other.rows(other.is_call == is_call), series.is_call == is_call
        if not len(asks.ask):
            dearer &= ~own
            continue
        bound = np.interp(series.strike, asks.strike, asks.ask + asks.half_spread, np.inf, np.inf)
        if exercise is None:  # a European one in the money may lose by waiting
            years = asks.maturity[0] - series.maturity[0]
            bound += _CARRY_DOUBT * years * np.maximum(level, series.strike)
        dearer &= ~own | (series.bid > bound)
    return dearer


def _free_of_arbitrage(series: Listing, level: float, fresh: np.ndarray) -> np.ndarray:
    """A put less its strike is convex and falls, as a call does."""
    life, strike, ease = series.maturity[0], series.strike, series.half_spread / 2
    doubt = _LEVEL_DOUBT * level + _CARRY_DOUBT * life * np.maximum(level, strike)
    fresh = fresh & (
        series.ask + doubt > series.side * (level - np.exp(-USUAL_RATE * life) * strike)
    )
    top = level * (1 + _LEVEL_DOUBT) * np.exp(_FASTEST_DRIFT * life)
    growth = np.exp(-_RATES[1] * life)
    for is_call, start, less in ((True, top, 0 * strike), (False, 0.0, growth * strike)):
        own = fresh & (series.is_call == is_call)
        bid, ask = (series.bid - ease - less)[own], (series.ask + ease - less)[own]
        weight = 1 + _trust(level, strike[own])
        fresh[own] = on_a_convex_curve(strike[own], bid, ask, start, weight)
    return fresh
