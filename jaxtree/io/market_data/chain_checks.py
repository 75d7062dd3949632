"""What must hold of any chain, and so shows how its columns were meant."""

from collections import Counter

import numpy as np

from jaxtree.calibration.chains.venues import CRYPTO

Columns = dict[str, np.ndarray]

_HALF_SPREAD = 0.01
"""Of a last or settlement price, which has none of its own; at least a tick."""


def are_calls(leg: Columns) -> bool | None:
    """A call is what gets cheaper as the strike rises. None if the prices do not tell."""
    series = leg["expiry"].astype(int)
    commonest = [day for day, _ in Counter(series.tolist()).most_common(1)]
    rows = np.isin(series, commonest) & (leg["ask"] * leg["strike"] > 0)
    ranks = [np.argsort(np.argsort(leg[key][rows])) for key in ("strike", "ask")]
    trend = np.corrcoef(ranks[0], ranks[1])[0, 1] if rows.sum() > 2 else 0.0
    # Stale quotes blur the order of a real chain a little. Mixed rights have next to none.
    return bool(trend < 0) if abs(trend) >= 0.7 else None


def is_crossed(leg: Columns) -> bool:
    """Whether most bids are above their asks."""
    both = (leg["bid"] > 0) & (leg["ask"] > 0)
    return both.sum() > 2 and (leg["bid"] > leg["ask"])[both].mean() > 0.5


def lacks_quotes(legs: list[Columns]) -> bool:
    """Whether there are prices, and next to no two-sided quotes."""
    quoted = sum(((leg["bid"] > 0) & (leg["ask"] > 0)).sum() for leg in legs)
    return quoted < 0.05 * sum((leg["price"] > 0).sum() for leg in legs)


def quotes_around(prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    prices = np.where(prices > 0, prices, np.nan)
    known = prices[prices > 0]
    ticks = (
        tick
        for tick in 10.0 ** -np.arange(1, 5)
        if np.allclose(known / tick, np.round(known / tick), 0, 1e-6)
    )
    half = np.minimum(np.maximum(next(ticks, 0), _HALF_SPREAD * prices), prices / 2)
    return prices - half, prices + half


def undo_strike_scale(chain: Columns, notes: list[str]) -> None:
    """A deep option moves one for one with its strike, or a thousandth if strikes are scaled."""
    series = [
        chain["is_call"],
        chain["expiry"].astype(int),
        chain["date"].astype(int),
        chain["root"],
    ]
    slopes = np.abs(_slopes(chain["strike"], chain["ask"], series))
    is_crypto = (chain["zone"] == CRYPTO.zone).any()  # in coins, the slope is 1 / forward
    # The steepest sixth of the slopes are deep options', from 0.3 to 1 and some noise.
    if len(slopes) > 2 and 3e-4 < np.quantile(slopes, 0.85) < 2e-3 and not is_crypto:
        chain["strike"] /= 1000
        notes.append("the strikes are in thousandths: divided them by 1,000")


def _slopes(strike: np.ndarray, price: np.ndarray, series: list[np.ndarray]) -> np.ndarray:
    """The change in price over the change in strike, between neighbours of one series."""
    order = np.lexsort([strike, *series])
    order = order[(price[order] > 0) & (strike[order] > 0)]
    neighbours = np.diff(strike[order]) > 0
    for key in series:
        neighbours &= key[order][1:] == key[order][:-1]
    return np.diff(price[order])[neighbours] / np.diff(strike[order])[neighbours]
