"""Forward and discount factor from put-call parity (Schyns, Crama and Hübner, section 3).

A call less a put is a straight line in the strike K, with the forward F and the discount factor D:

    C - P = D (F - K).

It is fitted by weighted least squares, to the mids and their half-spreads h:

    minimise over D and F   Σ_K (C - P - D (F - K))² / (h_C² + h_P²).

First Siegel's repeated medians give a line that stale pairs cannot pull, and the pairs far from it
are left out of the sum.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxtree.calibration.chains.quotes import Quotes
from jaxtree.calibration.fits import IN_THE_QUOTES
from jaxtree.core.precision import untraced
from jaxtree.core.rules import on_host

_LOWEST_RATE, _HIGHEST_RATE = -0.02, 0.25
_LOWEST_YIELD, _HIGHEST_YIELD = -0.005, 0.08
"""What is plausible in a market with listed options. Anything else gets a warning."""

_MOST_RATE_ERROR = 0.005
"""A rate with a larger standard error gets a warning too."""

_NEAR_THE_MONEY = 60
"""The pairs in the line of medians, whose work grows as their square."""

_OUTLIER = 3.5 * 1.4826
"""In median residuals: the customary 3.5 deviations, each of which is 1.4826 medians if normal."""

_NEVER_AN_OUTLIER = 0.25
"""A residual within this share of a pair's own noise, however exact the other pairs are."""


class Parity(NamedTuple):
    """Rates are continuous and per year; `div_yield` is None without a spot.

    `rate_error` is the rate's standard error, and `strikes` are those that the line was fitted to.
    """

    forward: float
    discount: float
    rate: float
    div_yield: float | None
    rate_error: float
    strikes: np.ndarray
    warnings: tuple[str, ...]


@untraced(IN_THE_QUOTES)
def fit_parity(
    quotes: Quotes,
    maturity: float,
    spot: float | None = None,
    *,
    rate: float | None = None,
    reference_rate: float | None = None,
) -> Parity:
    """The forward and the discount factor that one expiry's European quotes imply.

    Args:
        maturity: in years.
        spot: the asset's price, which only `div_yield` needs.
        rate: use this rate, continuous and per year, and fit the forward alone.
        reference_rate: as in the paper, use the run of strikes around the money whose implied rate
            is nearest to this one, such as a Treasury bill's.

    Examples:
        >>> chosen = jt.read_chain("examples/synthetic_chain.csv").select()
        >>> print(f"{jt.fit_parity(chosen.quotes, chosen.maturity, chosen.spot).forward:.2f}")
        100.25
    """
    if not maturity > 0:
        raise ValueError(f"maturity is {maturity}: give years, above 0")
    if rate is not None and reference_rate is not None:
        raise ValueError("give rate or reference_rate, not both")
    strike, gap, noise = pairs(quotes)
    if len(strike) < (2 if rate is None else 1):
        raise ValueError(
            f"{len(strike)} strikes have a two-sided call and put: parity needs two, or one and a "
            "rate (--rate)"
        )
    fixed = None if rate is None else math.exp(-rate * maturity)
    keep = _fresh(strike, gap, noise, fixed)
    strike, gap, noise = strike[keep], gap[keep], noise[keep]
    if reference_rate is not None:
        target = math.exp(-reference_rate * maturity)
        sizes = range(min(8, len(strike)), len(strike) + 1)
        size = min(sizes, key=lambda n: abs(_line(strike[:n], gap[:n], noise[:n])[1] - target))
        strike, gap, noise = strike[:size], gap[:size], noise[:size]
    level, discount, error = _line(strike, gap, noise, fixed)
    if not (0.2 < discount < 1.5 and level > 0):
        raise ValueError(
            f"parity gives a discount factor of {discount:.4g}: check that strikes and prices are "
            "in one unit and that calls and puts are not swapped"
        )

    forward, rate = level / discount, -math.log(discount) / maturity
    div_yield = None if spot is None else rate - math.log(forward / spot) / maturity
    rate_error, warnings = error / discount / maturity, []
    is_plausible = _LOWEST_RATE < rate < _HIGHEST_RATE
    if fixed is not None and not is_plausible:
        warnings.append(f"the rate, {rate:.2%}, is far from any market's: check it (--rate)")
    elif rate_error > _MOST_RATE_ERROR or not is_plausible:
        warnings.append(
            f"the rate, {rate:.2%} ± {rate_error:.2%}, is poorly determined; give one with --rate"
        )
    if (
        div_yield is not None
        and not _LOWEST_YIELD < div_yield < _HIGHEST_YIELD
        and abs(div_yield) * maturity > 1e-3  # over a few days, a tick in the spot is a large yield
    ):
        warnings.append(
            f"the spot {spot:g} implies a yield of {div_yield:.1%}: it may be stale, or not an "
            "asset that can be held; prices rest on the forward and are not affected"
        )
    return Parity(forward, discount, rate, div_yield, rate_error, np.sort(strike), tuple(warnings))


def check_rate(parity: Parity, expiry: object) -> None:
    """A rate that is surely far from any market's means that the columns were misjudged.

    Over a few days any noise is a large rate, so the discount factor must be far from 1 as well.
    """
    margin = 3 * parity.rate_error
    too_high = parity.rate - margin > _HIGHEST_RATE and parity.discount < 0.985
    if too_high or (parity.rate + margin < -_HIGHEST_RATE and parity.discount > 1.1):
        raise ValueError(
            f"parity gives a rate of {parity.rate:.0%} to {expiry}: check the dates, and which "
            "column is which (--columns); if that rate is right, give it (--rate)"
        )


def pairs(quotes: Quotes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Strike, call less put and its noise, where a strike has both; nearest the money first."""
    q = on_host(quotes)
    calls, puts = (np.flatnonzero((q.is_call == flag) & (q.used > 0)) for flag in (1, 0))
    strike, i, j = np.intersect1d(q.strike[calls], q.strike[puts], return_indices=True)
    call, put = calls[i], puts[j]
    gap, noise = q.mid[call] - q.mid[put], np.hypot(q.half_spread[call], q.half_spread[put])
    order = np.argsort(np.abs(gap), kind="stable")
    return strike[order].astype(float), gap[order].astype(float), noise[order].astype(float)


def _line(
    strike: np.ndarray, gap: np.ndarray, noise: np.ndarray, discount: float | None = None
) -> tuple[float, float, float]:
    """The discounted forward, the discount factor and its standard error."""
    weights, error = noise**-2, 0.0
    centred = strike - np.average(strike, weights=weights)
    if discount is None:
        discount = -float((weights * centred) @ gap / (weights @ centred**2))
        residuals = gap - np.average(gap, weights=weights) + discount * centred
        scatter = weights @ residuals**2 / (len(gap) - 2) if len(gap) > 2 else 1.0
        error = math.sqrt(scatter / (weights @ centred**2))
    return float(np.average(gap + discount * strike, weights=weights)), discount, error


def median_line(strike: np.ndarray, gap: np.ndarray) -> tuple[float, float]:
    """The discounted forward and discount factor near the money, by Siegel's repeated medians."""
    x, y = strike[:_NEAR_THE_MONEY], gap[:_NEAR_THE_MONEY]
    others = ~np.eye(len(x), dtype=bool)  # SciPy has this, but takes a second to import
    slopes = ((y[:, None] - y)[others] / (x[:, None] - x)[others]).reshape(len(x), -1)
    slope = np.median(np.median(slopes, axis=1))
    return float(np.median(y - slope * x)), -float(slope)


def _fresh(
    strike: np.ndarray, gap: np.ndarray, noise: np.ndarray, discount: float | None
) -> np.ndarray:
    """Which pairs are not stale. Fewer than five cannot outvote one."""
    keep = np.ones(len(strike), bool)
    if len(strike) < 5:
        return keep
    level, slope = median_line(strike, gap)
    for _ in range(3):
        residuals = np.abs(gap + slope * strike - level) / noise
        keep = residuals <= max(_OUTLIER * np.median(residuals), _NEVER_AN_OUTLIER)
        level, slope, _ = _line(strike[keep], gap[keep], noise[keep], discount)
    return keep
