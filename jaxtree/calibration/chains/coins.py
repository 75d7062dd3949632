"""Prices in units of the asset itself, as Deribit and OKX quote them, in those of the strikes.

In coins, a call less a put is 1 - strike / forward. That shows the unit, and gives the forward.
"""

from typing import NamedTuple

import numpy as np

from jaxtree.calibration.chains.parity import median_line
from jaxtree.calibration.chains.rows import OptionRows
from jaxtree.calibration.chains.venues import CRYPTO

_DEAREST_CALL = 1.2
"""A call is worth at most one coin. The rest is room for stale bids, also in parity's level."""

_STEEPEST_PARITY = 0.2
"""In coins its slope is 1 / forward. In dollars it is a discount factor, which is never so low."""

_LOWEST_STRIKES = 100.0
"""Above such strikes, a chain in dollars has calls that cost more than `_DEAREST_CALL`."""

_MOST_ERROR = 0.03
"""Of a forward, from its pairs' spreads. Neighbours missed a real chain's last one by 2.7%."""

_MOST_GROWTH = 0.3 / 365
"""A day. Bitcoin's basis has seldom passed 30% a year, and close expiries make it look steeper."""


class _ParityGaps(NamedTuple):
    """The strikes with a two-sided call and put, nearest the money first."""

    strike: np.ndarray
    gap: np.ndarray
    noise: np.ndarray


def coin_prices(
    chain: OptionRows, zones: np.ndarray, forwards: np.ndarray | None
) -> tuple[np.ndarray, list[str]]:
    """What to multiply each row's prices by, and a note for each root that is in coins."""
    scale, notes = np.ones(len(chain)), []
    forwards = np.full(len(chain), np.nan) if forwards is None else forwards
    for root in np.unique(chain.root):
        own = chain.root == root
        if _is_in_coins(chain.rows(own), zones[own][0]):
            for day in _groups(chain.date, own):
                scale[day] = _forwards(chain.rows(day), forwards[day])
            low, high = (f"{end:.6g}" for end in (scale[own].min(), scale[own].max()))
            by = low if low == high else f"each expiry's forward, {low} to {high}"
            notes.append(f"prices are in units of the asset: multiplied them by {by}")
    return scale, notes


def _is_in_coins(chain: OptionRows, zone: str) -> bool:
    """By the vote of its expiries' parity lines, or without any by the size of the prices."""
    if (chain.bid[chain.is_call] > _DEAREST_CALL).any():
        return False
    votes = []
    for day in _groups(chain.date):
        for rows in _groups(chain.expiry, day):
            strike, gap, _ = _pairs(chain.rows(rows))
            if len(strike) > 1:
                level, slope = median_line(strike, gap)
                votes.append(0 < slope < _STEEPEST_PARITY and abs(level - 1) < _DEAREST_CALL - 1)
    if 2 * sum(votes) > len(votes):
        return True
    usual, quoted = np.median(chain.strike), chain.bid > 0
    if zone != CRYPTO.zone or usual < _LOWEST_STRIKES or not quoted.any():
        return False
    dearest = np.where(chain.is_call, 1, _DEAREST_CALL * np.maximum(1, chain.strike / usual))
    return bool((chain.bid < dearest)[quoted].all())


def _forwards(chain: OptionRows, given: np.ndarray) -> np.ndarray:
    """For each row of one root and day."""
    expiries = _groups(chain.expiry)
    if len(expiries) > 1 and len(np.unique(given[given > 0])) == 1:
        given = np.full(len(chain), np.nan)  # one price for all expiries is the spot
    found, errors = np.array([_forward(chain.rows(rows), given[rows]) for rows in expiries]).T
    days = np.array([chain.expiry[rows][0] for rows in expiries]).astype(float)
    sure = errors <= _MOST_ERROR
    if sure.sum() > 1:
        found = np.where(sure, found, _along_the_curve(days, days[sure], found[sure]))
    elif (known := found > 0).any():
        found = np.where(known, found, np.interp(days, days[known], found[known]))
    elif (chain.spot > 0).any():
        found[:] = np.nanmedian(chain.spot)
    else:
        raise ValueError(
            f"the prices of {chain.root[0]} are in coins, and no strike has both a call and a put "
            "to tell the coin's price: give it (--spot)"
        )
    return np.where(given > 0, given, np.select(expiries, list(found)))


def _forward(chain: OptionRows, given: np.ndarray) -> tuple[float, float]:
    """One expiry's forward, and its relative error."""
    if (given > 0).any():
        return float(np.median(given[given > 0])), 0.0
    strike, gap, noise = _pairs(chain)
    if not (possible := gap < 1).any():
        return np.nan, np.inf
    forwards, errors = (values[possible] / (1 - gap[possible]) for values in (strike, noise))
    weights = np.maximum(errors, 1e-6) ** -2
    median = np.quantile(forwards, 0.5, weights=weights, method="inverted_cdf")
    return float(median), float(weights.sum() ** -0.5)


def _along_the_curve(days: np.ndarray, known: np.ndarray, forwards: np.ndarray) -> np.ndarray:
    """Log-linear between the known days. Beyond them, it grows as over a like span inside."""
    logs, edge = np.log(forwards), np.clip(days, known[0], known[-1])
    mirrored = np.clip(2 * edge - days, known[0], known[-1])
    level, before = np.interp(edge, known, logs), np.interp(mirrored, known, logs)
    growth = np.minimum(abs(level - before) / np.maximum(abs(edge - mirrored), 1), _MOST_GROWTH)
    return np.exp(level + np.sign(level - before) * growth * abs(days - edge))


def _pairs(chain: OptionRows) -> _ParityGaps:
    quoted = (chain.bid > 0) & (chain.ask >= chain.bid)
    calls, puts = (chain.rows(quoted & (chain.is_call == flag)) for flag in (True, False))
    strike, i, j = np.intersect1d(calls.strike, puts.strike, return_indices=True)
    gap = calls.mid[i] - puts.mid[j]
    noise = np.hypot((calls.ask - calls.bid)[i], (puts.ask - puts.bid)[j]) / 2
    order = np.argsort(np.abs(gap), kind="stable")
    return _ParityGaps(strike[order], gap[order], noise[order])


def _groups(days: np.ndarray, among: np.ndarray | bool = True) -> list[np.ndarray]:
    """The rows of each day, in order. Unknown days are one group."""
    codes, among = days.astype(np.int64), np.broadcast_to(among, days.shape)
    return [among & (codes == code) for code in np.unique(codes[among])]
