"""The carry that fits put-call parity at all expiries at once, by robust Bayesian regression.

The unknowns are the numbers of a `Carry`, which give the discount factors D and the forwards F.
Each strike with a call and a put has the residual

    u = (C - P - D(T) (F(T) - K)) / noise.

A prior adds more residuals, each in its own standard deviations: the rate is usual and steady, the
cost of borrowing is small, dividends are of like size. So what the quotes cannot determine stays
near the prior. Gauss-Newton steps, by iteratively reweighted least squares, minimise Cauchy's loss

    Σ c² log(1 + u² / c²),

under which a stale pair is ignored, and a real jump of the forward is followed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxtree.calibration.chains.listing import Listing
from jaxtree.calibration.forwards.carry import USUAL_RATE, Carry, shares_of_life

_RATE_STD, _RATE_DRIFT = 0.015, 0.01
"""How far the rate may be from the usual one, and may change in a year, by the root of the time."""

_YIELD_STD, _YIELD_STEP = 0.03, 0.03
"""Of a yield that holds the dividends; the last is its change from one expiry to the next."""

_BORROW_STD, _FORWARD_NOISE = 0.003, 1e-4
"""Of a yield that is the cost of borrowing alone; and the share by which a forward strays from the
trend, as when a weekend lies between an exercise and its delivery."""

_AMOUNT_STD, _MOST_PAID = 0.08, 0.6
"""The share by which one dividend differs from the others, and the spot's that all may take."""

MID_NOISE, _CAUCHY_SCALE, _STALE_RESIDUAL = 1 / 3, 2.0, 8.0
"""A mid's distance from the fair price, in half-spreads; c; and the residual beyond which a pair
says nothing of which fit is the better."""

_RARE_JUMP, _NO_JUMP = 4.0, 200.0
"""c for what seldom strays far, and for what never does."""

_LOWEST_YIELD, _HIGHEST_RISE = -0.08, 0.003
"""Whoever holds the asset earns no less than the rate. These leave room for errors in both."""

_OPEN = 0.5
"""A number whose error is above this share of the prior's deviation is not determined."""

_REWEIGHTINGS = 6
_LEAST_TURNS, _MOST_TURNS, _SETTLED = 3, 20, 1e-3
"""Parity's steps end once one moves no forward or discount factor by this share."""


class Prior(NamedTuple):
    """What a fit may change, and what it expects.

    Attributes:
        spot, spot_std: the quoted spot, and its standard deviation as a share; 0 fixes it.
        rate, div_yield, amounts: whether the curves, and the dividends' amounts, are free.
        borrow: whether the yield is the cost of borrowing alone, or holds the dividends too.
        american: whether the quotes are. Their asset can be held, which bounds the yield.
    """

    spot: float
    spot_std: float
    rate: bool
    div_yield: bool
    amounts: bool = False
    borrow: bool = False
    american: bool = False


class Equations(NamedTuple):
    """Some pairs' residuals and their derivatives in `Carry.numbers`, in units of their noise."""

    residuals: Float[np.ndarray, " pairs"]
    slopes: Float[np.ndarray, "pairs numbers"]
    expiry: Int[np.ndarray, " pairs"]


class CarryFit(NamedTuple):
    """`covariance` is that of the carry's numbers; `residuals` are the pairs'."""

    carry: Carry
    loss: float
    covariance: np.ndarray
    residuals: np.ndarray

    def allowing_for(self, rival: Carry, probability: float) -> "CarryFit":
        """With errors that allow for another fit's rates and yields, of this probability."""
        gaps = np.zeros(len(self.covariance))
        for part in (1, 2):
            self.carry.split(gaps)[part][:] = rival.parts[part] - self.carry.parts[part]
        return self._replace(covariance=self.covariance + probability * np.outer(gaps, gaps))

    def left_open(self, prior: Prior, life: float) -> Iterator[str]:
        """Notes on the averages up to that time that rest on the prior more than on the quotes."""
        carry = self.carry
        _, rates, yields, _ = carry.split(np.eye(len(self.covariance)))
        rate = rates @ shares_of_life(carry.rate, life)
        if (error := (rate @ self.covariance @ rate) ** 0.5) > _OPEN * _RATE_STD:
            yield (
                f"the quotes do not determine the rate: it is {carry.zero_rate(life):.1%} ± "
                f"{error:.1%}, from a prior of {USUAL_RATE:.1%} (--rate)"
            )
        borrow = yields @ shares_of_life(carry.div_yield, life)
        error = (borrow @ self.covariance @ borrow) ** 0.5
        if prior.borrow and error > _OPEN * _BORROW_STD and abs(carry.zero_yield(life)) < 3 * error:
            yield (
                "the quotes do not determine the cost of borrowing: it is "
                f"{carry.zero_yield(life):z.1%} ± {error:.1%}, from a prior of 0"
            )


def from_parity(listing: Listing, carry: Carry, prior: Prior) -> CarryFit:
    """Taking the quotes as European. `carry` is the start, and has what is known."""
    (calls, puts), times = listing.pairs(), listing.maturities
    gap = listing.mid[calls] - listing.mid[puts]
    noise = MID_NOISE * np.hypot(listing.half_spread[calls], listing.half_spread[puts])
    expiry, strike = np.searchsorted(times, listing.maturity[calls]), listing.strike[calls, None]
    turn = 0
    while True:
        steps = 1e-6 * (1 + abs(carry.numbers))
        trials = carry.with_numbers(carry.numbers + np.vstack([0 * steps, np.diag(steps)]))
        discount, forward = trials.discount(times[:, None]), trials.forward(times[:, None])
        gaps = discount[expiry] * (forward[expiry] - strike)
        slopes = (gaps[:, 1:] - gaps[:, :1]) / steps / noise[:, None]
        found = gauss_newton_step(
            carry, prior, Equations((gap - gaps[:, 0]) / noise, slopes, expiry)
        )
        carry, turn = found.carry, turn + 1
        moves = [carry.discount(times) / discount[:, 0], carry.forward(times) / forward[:, 0]]
        if turn == _MOST_TURNS or (turn >= _LEAST_TURNS and np.allclose(moves, 1, 0, _SETTLED)):
            return found


def gauss_newton_step(
    carry: Carry, prior: Prior, equations: Equations, rate_reach: float = np.inf
) -> CarryFit:
    """One Gauss-Newton step, by reweighted least squares."""
    numbers, (low, high) = carry.numbers, _bounds(carry, prior, rate_reach)
    prior_rows, wanted, scales = _prior_rows(carry, prior)
    rows = np.vstack([equations.slopes, prior_rows])
    residuals = np.concatenate([equations.residuals, wanted - prior_rows @ numbers])
    pairs, step, free = len(equations.residuals), np.zeros_like(numbers), low < high
    counts = np.bincount(equations.expiry)
    thirds = (np.cumsum(counts) - counts + (counts - 1) // 3)[equations.expiry]
    usual = np.concatenate([np.full(pairs, _CAUCHY_SCALE), scales])
    gram, weighed = np.eye(len(numbers)), free
    for _ in range(_REWEIGHTINGS):
        left, widened = residuals - rows @ step, usual.copy()
        misses = abs(left[:pairs])  # while a whole expiry misses, none of its pairs is stale
        widened[:pairs] *= np.maximum(misses[np.lexsort((misses, equations.expiry))][thirds], 1)
        weighted = (moving := rows[:, free]).T / (1 + (left / widened) ** 2)
        gram, weighed = weighted @ moving, free
        gram.flat[:: len(gram) + 1] += 1e-12 * gram.diagonal() + 1e-12
        step[free] += np.linalg.solve(gram, weighted @ left)
        inside = np.clip(step, low - numbers, high - numbers)
        step, free = inside, free & (inside == step)

    left, covariance = residuals - rows @ step, np.zeros((len(numbers),) * 2)
    covariance[np.ix_(free, free)] = np.linalg.inv(gram[free[weighed]][:, free[weighed]])
    counted = np.concatenate([np.minimum(abs(left[:pairs]), _STALE_RESIDUAL), left[pairs:]])
    loss = float(usual**2 @ np.log1p((counted / usual) ** 2))
    return CarryFit(carry.with_numbers(numbers + step), loss, covariance, left[:pairs])


def _bounds(carry: Carry, prior: Prior, rate_reach: float) -> tuple[np.ndarray, np.ndarray]:
    """No step may take a number far enough for the equations to be no guide."""
    spot, rates, yields, amounts = carry.parts
    reaches = [
        spot * (0.3 if prior.spot_std else 0),
        np.full(len(rates), rate_reach if prior.rate else 0),
        np.full(len(yields), np.inf if prior.div_yield else 0),
        amounts * (0.9 if prior.amounts else 0),
    ]
    reach = np.concatenate(reaches)
    room = np.maximum(_MOST_PAID * spot / max(len(amounts), 1) - amounts, 0)
    rises = np.concatenate([*reaches[:3], np.minimum(3 * reaches[3], room)])
    low, high = carry.numbers - reach, carry.numbers + rises
    if prior.american and prior.div_yield:
        lengths = np.diff(carry.div_yield.times, prepend=0)
        carry.split(low)[2][:] = _LOWEST_YIELD - _HIGHEST_RISE / lengths
    return low, high


def _prior_rows(carry: Carry, prior: Prior) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows whose products with the numbers should be within about 1 of what is wanted; and c."""
    spot, rates, yields, amounts = (part.T for part in carry.split(np.eye(len(carry.numbers))))
    terms: list[tuple[np.ndarray, float, np.ndarray | float, float]]
    terms = [(spot, prior.spot, max(prior.spot_std, 1e-9) * prior.spot, _CAUCHY_SCALE)]
    if prior.rate:
        ends = np.asarray(carry.rate.times)
        lengths = np.diff(ends, prepend=0)
        drifts = _RATE_DRIFT * np.diff(ends - lengths / 2) ** 0.5
        terms.append((lengths[None] @ rates / ends[-1], USUAL_RATE, _RATE_STD, _RARE_JUMP))
        # A dividend that calls escape by exercise looks like a jump of the rate.
        terms.append(
            (np.diff(rates, axis=0), 0, drifts, _NO_JUMP if prior.american else _RARE_JUMP)
        )
    if prior.div_yield:
        lengths = np.diff(carry.div_yield.times, prepend=0)
        mean = lengths[None] @ yields / lengths.sum()
        if prior.borrow:  # a high cost is also an unsteady one
            usual = _BORROW_STD + abs(mean @ carry.numbers) / 2
            terms.append((mean, 0, _BORROW_STD, _CAUCHY_SCALE))
            terms.append(
                (yields - mean, 0, np.hypot(usual, _FORWARD_NOISE / lengths), _CAUCHY_SCALE)
            )
        else:
            terms.append((mean, 0, _YIELD_STD, _CAUCHY_SCALE))
            terms.append((np.diff(yields, axis=0), 0, _YIELD_STEP, _CAUCHY_SCALE))
    if prior.amounts and len(amounts):
        mean = amounts.mean(0)
        terms.append((amounts - mean, 0, _AMOUNT_STD * (mean @ carry.numbers), _RARE_JUMP))
    rows, wanted, stds, scales = zip(*terms, strict=True)
    counts = list(map(len, rows))
    stds = np.concatenate([std + np.zeros(count) for std, count in zip(stds, counts, strict=True)])
    wanted, scales = np.repeat(wanted, counts), np.repeat(scales, counts)
    return np.concatenate(rows) / stds[:, None], wanted / stds, scales
