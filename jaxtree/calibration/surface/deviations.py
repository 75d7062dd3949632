"""Each expiry's deviation at the money, and which expiries contradict the others."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxtree.calibration.black import black_deviations

_NEAREST = 7
"""The quotes whose median tells an expiry's deviation."""


class Deviation(NamedTuple):
    """Black's volatility times the root of the life. Far from the money, its bounds say nothing."""

    low: float
    mid: float
    high: float


def at_the_money(strikes: np.ndarray, values: np.ndarray, halves: np.ndarray) -> Deviation | None:
    """From time values and half-spreads, in units of the forward. None if no quote tells."""
    telling = np.flatnonzero(values > halves / 2)
    if not len(telling):
        return None
    near = telling[np.argsort(abs(np.log(strikes[telling])) + 4 * halves[telling])[:_NEAREST]]
    wanted = values[near] + np.array([[-1], [0], [1]]) * halves[near]
    low, mid, high = np.median(black_deviations(strikes[near], wanted), axis=1).tolist()
    near_enough = np.median(abs(np.log(strikes[near]))) < 0.7 * mid
    return Deviation(0.98 * low, mid, 1.02 * high) if near_enough else Deviation(0, mid, math.inf)


def in_order(deviations: dict[float, Deviation]) -> list[float]:
    """The lives, without those that must go for the variance to rise. The rest is the smoothest."""

    def roughness(lives: list[float]) -> float:
        variances = [0, *(deviations[life].mid ** 2 for life in lives)]
        lengths = np.diff([0, *lives])
        rates = np.diff(variances) / lengths
        return float(lengths @ rates**2 - variances[-1] ** 2 / lives[-1])

    lives = list(deviations)
    while True:
        pairs = itertools.pairwise(lives)
        clash = next(((a, b) for a, b in pairs if deviations[a].low > deviations[b].high), None)
        if clash is None:
            return lives
        lives = min(([life for life in lives if life != out] for out in clash), key=roughness)
