"""What the asset was worth when each call and put of one strike were quoted.

That *level* is the call less the put, plus the strike discounted at a usual rate. It is the spot
less the dividends to the expiry, give or take the premiums for early exercise.
"""

from typing import NamedTuple

import numpy as np

from jaxtree.calibration.chains.listing import Listing
from jaxtree.calibration.forwards.carry import USUAL_RATE

_LONGEST_STEP, FASTEST_DRIFT = 0.35, 0.15
"""The log of the level moves by less than this from one expiry to the next, and this more a year.
That is less than a split of 3 for 2, and more than the steps between VIX or gas futures."""

_HIGHEST_RISE, _RATE_ROOM = 0.01, 0.05
"""Dividends only lower a stock's level. It may rise by this, and by this more a year."""

_FEWEST_LEFTOVERS, _OLD_DAYS = 5, 0.2
"""So many pairs show a split. Their levels are within this share of each other's."""

_NEARLY_ALL = 0.8


class Levels(NamedTuple):
    """`at` has the level of each maturity. The arrays have an entry for each of the pairs.

    Attributes:
        implied: the pair's own level.
        current, leftover: whether that is near its maturity's, or near one from before a split.
    """

    at: dict[float, float]
    start: float
    spot_agrees: bool
    implied: np.ndarray
    current: np.ndarray
    leftover: np.ndarray

    @classmethod
    def of(cls, listing: Listing, spot: float | None) -> "Levels":
        """The level is followed from the spot, expiry by expiry."""
        calls, puts = listing.pairs()
        if not len(calls) and spot is None:
            raise ValueError("these quotes need the spot: pass it (spot= or --spot)")
        lives, strikes = listing.maturity[calls], listing.strike[calls]
        implied = listing.mid[calls] - listing.mid[puts] + np.exp(-USUAL_RATE * lives) * strikes
        implied = np.maximum(implied, 1e-6 * strikes)
        if spot is not None and len(calls) and not _is_near(implied, spot, lives).any():
            spot = None
        start = level = spot or _commonest(implied, lives, nearness(implied, strikes))

        at, current, earlier = {}, np.zeros(len(calls), bool), 0.0
        for life in listing.maturities:
            own = (lives == life) & _is_near(implied, level, life - earlier)
            if (
                weights := nearness(level, strikes[own])
            ).sum() > 1:  # else the level before is surer
                level, earlier = _median(implied[own], weights), life
            at[life], current = level, current | own

        leftover, strays = np.zeros_like(current), ~current & (nearness(implied, strikes) > 0.3)
        if strays.sum() >= _FEWEST_LEFTOVERS:
            leftover = ~current & (abs(np.log(implied / np.median(implied[strays]))) < _OLD_DAYS)
        return cls(at, start, spot is not None, implied, current, leftover)

    def stray_maturities(self, listing: Listing) -> list[float]:
        """Those whose pairs are nearly all above both neighbours' levels, or below both."""
        calls, puts = listing.pairs()
        noise = listing.half_spread[calls] + listing.half_spread[puts]
        weights = self.current * nearness(self.implied, listing.strike[calls])
        lives, levels, strays = [0.0, *self.at], [self.start, *self.at.values()], []
        # A rate above the usual one makes the levels rise too.
        trend = max(np.median(np.diff(np.log(levels)) / np.diff(lives)), 0) + _RATE_ROOM
        first = 1 if self.spot_agrees and len(self.at) > 1 else 2
        for index in range(first, len(lives)):
            around = slice(index - 1, index + 2)
            others = np.delete(levels[around], 1)
            room = np.exp(_HIGHEST_RISE + trend * np.ptp(lives[around]))
            above = self.implied - noise > others.max() * room
            below = (self.implied + noise < others.min() / room) & (len(others) > 1)
            own = weights * (listing.maturity[calls] == lives[index])
            if own.sum() > 1 and max(own @ above, own @ below) > _NEARLY_ALL * own.sum():
                strays.append(lives[index])
        return strays if 3 * len(strays) <= len(self.at) else []


def nearness(level: np.ndarray | float, strikes: np.ndarray) -> np.ndarray:
    """Quotes at the money are the most often renewed."""
    return 1 / (1 + (np.log(strikes / level) / 0.2) ** 2)


def _is_near(implied: np.ndarray, level: float, years: np.ndarray | float) -> np.ndarray:
    return abs(np.log(implied / level)) < _LONGEST_STEP + FASTEST_DRIFT * years


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def _commonest(implied: np.ndarray, lives: np.ndarray, weights: np.ndarray) -> float:
    """The level that most expiries have pairs at. New expiries have none from before a split.

    Of two that tie, it is the lower: a reverse split gives the old contracts a root of their own.
    """

    def support(level: float) -> tuple[float, float]:
        near = _is_near(implied, level, 0.0)
        _, expiry = np.unique(lives[near], return_inverse=True)
        expiries = np.minimum(np.bincount(expiry, weights[near]), 1).sum()
        return round(2 * expiries), -level

    level = max(np.quantile(implied, np.linspace(0, 1, 41), method="nearest"), key=support)
    edge = _is_near(implied, level, 0.0)
    near = _is_near(implied, _median(implied[edge], weights[edge]), 0.0)
    first = near & (lives == lives[near].min())
    return _median(implied[first], weights[first])
