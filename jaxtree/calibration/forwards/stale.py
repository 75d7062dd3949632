"""Which quotes are stale, by tests that need no model and no rate.

Free sources keep a contract's last quote for months, also from before a split.

1. A call and a put tell about what the asset was worth when they were quoted (`levels.py`). That
   shows the contracts from before a split, and an expiry that is all of another day.
2. A root whose pairs are not on a line of about the right slope holds some other kind of option.
3. No option is worth much less than its exercise at the level, or more than what it delivers.
4. An American option is worth no more than a longer one.
5. Prices are convex in the strike. The quotes that the best convex curve misses are stale.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxtree.calibration.chains.listing import Listing
from jaxtree.calibration.chains.parity import median_line
from jaxtree.calibration.forwards.carry import USUAL_RATE
from jaxtree.calibration.forwards.convex import on_a_convex_curve
from jaxtree.calibration.forwards.levels import FASTEST_DRIFT, Levels, nearness
from jaxtree.calibration.notes import as_warning

_LEVEL_SLACK, _CARRY_SLACK = 0.05, 0.2
"""How far the bounds are eased: by a share of the level, and of it and the strike for each year."""

_DISCOUNTS, _RATES = np.array([0.5, 1.5]), np.array([0.5, -0.03])
"""The slope of parity is a discount factor, so it lies between these, discounted at these rates."""

_FEWEST_PAIRS, _MANY = 5, 0.3
"""So many make a line; and such a share of stale quotes casts doubt on the others."""


class Screening(NamedTuple):
    """`level` is about the spot, and `named` are the maturities that a note leaves out."""

    fresh: np.ndarray
    level: float
    spot_agrees: bool
    named: list[float]
    notes: list[str]


def screen(listing: Listing, spot: float | None, exercise: str | None) -> Screening:
    levels = Levels.of(listing, spot)
    calls, puts = listing.pairs()
    gaps, strikes = listing.mid[calls] - listing.mid[puts], listing.strike[calls]
    weight, leftover = np.ones(len(listing.bid)), np.zeros(len(listing.bid), bool)
    for rows in (calls, puts):
        weight[rows], leftover[rows] = np.where(levels.current, 1.5, 0.2), levels.leftover
    strays = levels.stray_maturities(listing) if exercise != "european" else []

    fresh, notes, later = np.zeros(len(listing.bid), bool), [], []
    for rows in reversed(listing.series()):
        own, paired = listing.rows(rows), levels.current & np.isin(calls, rows)
        life, name = own.maturity[0], f"{own.root[0]} {own.expiry[0]}".strip()
        if life in strays:
            cause = "its quotes are of another day's spot, or each expiry has its own future"
            notes.insert(0, as_warning(f"left out {name}: {cause}"))
        elif not _obeys_parity(strikes[paired], gaps[paired], life):
            notes.insert(0, f"left out {name}: its calls and puts are far from parity")
        else:
            level = levels.at[life]
            possible = ~leftover[rows] & ~_dearer_than(own, later[-2:], level, exercise)
            fresh[rows] = _free_of_arbitrage(own, level, possible * weight[rows])
            later.append(own.rows(fresh[rows]))
    if not fresh.any():
        raise ValueError(
            "no expiry obeys parity: check that strikes and prices are in one unit and that calls "
            "and puts are not swapped"
        )
    notes += _counted(fresh, levels, listing)
    return Screening(fresh, levels.at[listing.maturity[0]], levels.spot_agrees, strays, notes)


def _counted(fresh: np.ndarray, levels: Levels, listing: Listing) -> list[str]:
    if not (stale := int((~fresh).sum())):
        return []
    note = f"left out {stale:,} stale quote{'s' if stale > 1 else ''}, at odds with the others"
    if not levels.leftover.any():
        return [as_warning(note) if stale > _MANY * len(fresh) else note]
    old_level = np.median(levels.implied[levels.leftover])
    note += f"; some are of a spot near {old_level:.4g}, as before a split"
    lives = listing.maturity[listing.pairs()[0]]
    if not levels.spot_agrees and lives[levels.leftover].min() <= lives[levels.current].min():
        return [as_warning(f"{note}; if that is today's, say so (--spot)")]
    return [note]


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
            bound += _CARRY_SLACK * years * np.maximum(level, series.strike)
        dearer &= ~own | (series.bid > bound)
    return dearer


def _free_of_arbitrage(series: Listing, level: float, weight: np.ndarray) -> np.ndarray:
    """A put less its strike is convex and falls, as a call does."""
    life, strike, ease = series.maturity[0], series.strike, series.half_spread / 2
    slack = _LEVEL_SLACK * level + _CARRY_SLACK * life * np.maximum(level, strike)
    fresh = (weight > 0) & (
        series.ask + slack > series.side * (level - np.exp(-USUAL_RATE * life) * strike)
    )
    top = level * (1 + _LEVEL_SLACK) * np.exp(FASTEST_DRIFT * life)
    growth = np.exp(-_RATES[1] * life)
    for is_call, start, less in ((True, top, 0 * strike), (False, 0.0, growth * strike)):
        own = fresh & (series.is_call == is_call)
        bid, ask = (series.bid - ease - less)[own], (series.ask + ease - less)[own]
        weights = weight[own] * (1 + nearness(level, strike[own]))
        fresh[own] = on_a_convex_curve(strike[own], bid, ask, start, weights)
    return fresh
