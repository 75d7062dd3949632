"""Spot, rates, yields and dividends from parity, for all expiries at once.

Each strike with a call and a put says what they differ by. Gauss-Newton steps fit that, while a
prior keeps the forward rate and yield steady from one expiry to the next. Misses and yields count
as in Cauchy's law, so stale pairs are ignored and a real jump of the forward is followed.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxtree.core.rules import on_host
from jaxtree.core.values import assembled, updated
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.curves import Curve, Term
from jaxtree.markets.dividends import Dividends
from jaxtree.surface.listing import Listing

USUAL_RATE, _RATE_DOUBT, _YIELD_DOUBT = 0.03, 0.05, 0.5
"""What is assumed where the quotes say nothing, and how firmly."""

_RATE_DRIFT = 0.01
"""By how much the forward rate may change in a year, growing as the root of the time."""

_MID_NOISE, _USUAL_MISS = 1 / 3, 2.0
"""A mid's distance from the fair price, in half-spreads; and how many times that is still usual."""

_AMOUNT_STEP, _DATE_STEP = 5e-4, 5 / 365
"""How far a found dividend usually moves in a step: in shares of the spot, and in years."""

_LEAST_TURNS, _MOST_TURNS, _SETTLED = 3, 20, 1e-3
"""Parity's steps end once one moves no forward or discount factor by this share."""


class Carry(NamedTuple):
    """All that makes a forward, in NumPy. The curves' values may lead with batch axes."""

    spot: Any
    rate: Curve
    div_yield: Curve
    dividends: Dividends | None

    @classmethod
    def of(cls, market: Any) -> "Carry":
        return cls(*(getattr(on_host(market), name) for name in cls._fields))

    @property
    def market(self) -> BlackScholes:
        return assembled(BlackScholes, vol=np.zeros(()), **self._asdict())

    @property
    def parts(self) -> list[np.ndarray]:
        """Spot, rates, yields, and the dividends' amounts and times, along a last axis."""
        spot, paid = np.asarray(self.spot)[..., None], self.dividends
        dividends = (spot[..., :0],) * 2 if paid is None else (paid.amounts, paid.times)
        return [spot, self.rate.values, self.div_yield.values, *dividends]  # type: ignore[return-value]

    @property
    def numbers(self) -> np.ndarray:
        return np.concatenate(self.parts, -1)

    def split(self, numbers: np.ndarray) -> list[np.ndarray]:
        return np.split(numbers, np.cumsum([part.shape[-1] for part in self.parts[:-1]]), -1)

    def with_numbers(self, numbers: np.ndarray) -> "Carry":
        spot, rates, yields, amounts, times = self.split(numbers)
        return Carry(
            spot[..., 0],
            updated(self.rate, values=rates),
            updated(self.div_yield, values=yields),
            self.dividends and updated(self.dividends, amounts=amounts, times=times),
        )

    def discount(self, times: Any) -> np.ndarray:
        return np.exp(self.market.log_discount(times))

    def forward(self, times: Any) -> np.ndarray:
        return np.asarray(self.market.forward_price(times))


class Freedom(NamedTuple):
    """What a fit may change.

    Attributes:
        spot: its doubt, as a share; 0 fixes it.
        yield_step: the usual change of the yield from one expiry to the next; 0 fixes the yields.
        rate_jump: from how many usual changes on the rate is taken to jump.
        dates: the earliest and latest time of each dividend, unless they are known.
    """

    spot: float
    rate: bool
    yield_step: float
    rate_jump: float = 2 * _USUAL_MISS
    dates: np.ndarray | None = None


def curve_of(term: Term | float, times: np.ndarray) -> Curve:
    """In NumPy. A number becomes a flat curve with these knots."""
    if isinstance(term, Curve):
        return on_host(term)
    return assembled(Curve, times=times, values=np.full(len(times), float(term)))


class Slopes(NamedTuple):
    """The derivatives of some prices in `Carry.numbers`. Each is a mix of its expiry's few rows."""

    expiry: Int[np.ndarray, " prices"]
    mix: Float[np.ndarray, "prices rows"]
    rows: Float[np.ndarray, "expiries rows numbers"]

    def along(self, step: np.ndarray) -> np.ndarray:
        return (self.mix * (self.rows @ step)[self.expiry]).sum(1)


def from_parity(listing: Listing, carry: Carry, freedom: Freedom) -> Carry:
    """Taking the quotes as European. `carry` is the start, and has what is known."""
    listing = listing.with_worthless_partners()
    (calls, puts), times, usual_spot = listing.pairs(), listing.maturities, carry.spot
    gap = listing.mid[calls] - listing.mid[puts]
    noise = np.hypot(listing.half_spread[calls], listing.half_spread[puts])
    expiry = np.searchsorted(times, listing.maturity[calls])
    mix = np.column_stack([np.ones(len(calls)), -listing.strike[calls]])
    earlier = np.inf
    for turn in range(_MOST_TURNS):
        steps = 1e-6 * (1 + abs(carry.numbers))
        trials = carry.with_numbers(carry.numbers + np.vstack([0 * steps, np.diag(steps)]))
        discount = trials.discount(times[:, None])
        line = np.stack([discount * trials.forward(times[:, None]), discount], 1)
        if turn >= _LEAST_TURNS and abs(np.log(line[..., 0]) - earlier).max() < _SETTLED:
            break
        earlier = np.log(line[..., 0])
        slopes = Slopes(expiry, mix, (line[..., 1:] - line[..., :1]) / steps)
        misses = gap - (mix * line[expiry, :, 0]).sum(1)
        carry = improved(carry, freedom, usual_spot, misses, noise, slopes)
    return carry


def improved(
    carry: Carry,
    freedom: Freedom,
    usual_spot: float,
    misses: np.ndarray,
    noise: np.ndarray,
    slopes: Slopes,
) -> Carry:
    """One step, for pairs that miss by so much, and whose half-spreads add up to `noise`."""
    numbers, (low, high) = carry.numbers, _bounds(carry, freedom)
    (prior, wanted, jumps), noise = _prior(carry, freedom, usual_spot), _MID_NOISE * noise
    groups = [np.flatnonzero(slopes.expiry == index) for index in np.unique(slopes.expiry)]
    step, free = np.zeros_like(numbers), low < high
    for _ in range(5):
        left = (misses - slopes.along(step)) / noise
        gram, pull = _normal_equations(prior, wanted - prior @ (numbers + step), jumps)
        for group in groups:  # while a whole expiry misses, none of its pairs is stale
            usual = _USUAL_MISS * max(1.0, np.median(abs(left[group])))
            own = _normal_equations(slopes.mix[group] / noise[group, None], left[group], usual)
            rows = slopes.rows[slopes.expiry[group[0]]]
            gram, pull = gram + rows.T @ own[0] @ rows, pull + own[1] @ rows
        gram += np.diag(1e-12 * np.diag(gram) + 1e-12)
        step[free] += np.linalg.solve(gram[np.ix_(free, free)], pull[free])
        inside = np.clip(step, low - numbers, high - numbers)
        step, free = inside, free & (inside == step)
    return carry.with_numbers(numbers + step)


def _normal_equations(
    rows: np.ndarray, misses: np.ndarray, usual: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Without BLAS, whose threads cost far more than such small products on a busy machine."""
    weighted = rows / (1 + (misses / usual)[:, None] ** 2)
    return np.einsum("ri,rj->ij", weighted, rows), np.einsum("ri,r->i", weighted, misses)


def _bounds(carry: Carry, freedom: Freedom) -> tuple[np.ndarray, np.ndarray]:
    low, high = carry.numbers, carry.numbers
    lows, highs = carry.split(low), carry.split(high)
    is_free = freedom.spot, freedom.rate, freedom.yield_step, freedom.dates is not None
    for part in np.flatnonzero(is_free):
        least = 1e-7 * carry.spot if part in (0, 3) else -np.inf  # a dividend of 0 has no slopes
        lows[part][:], highs[part][:] = least, np.inf
    if freedom.dates is not None:
        lows[4][:], highs[4][:] = freedom.dates
    return low, high


def _prior(carry: Carry, freedom: Freedom, usual_spot: float) -> tuple[np.ndarray, ...]:
    """Rows whose products with the numbers should be within about 1 of what is wanted.

    The third array has the miss from which each is taken as a jump.
    """
    parts = carry.split(np.eye(len(carry.numbers)))
    spot, rates, yields, amounts, dates = (part.T for part in parts)
    middles = carry.rate.times - np.diff(carry.rate.times, prepend=0) / 2
    terms = [
        (spot, usual_spot, max(freedom.spot, 1e-9) * usual_spot, _USUAL_MISS),
        (rates.mean(0, keepdims=True), USUAL_RATE, _RATE_DOUBT, _USUAL_MISS),
        (np.diff(rates, axis=0), 0, _RATE_DRIFT * np.diff(middles) ** 0.5, freedom.rate_jump),
        (yields.mean(0, keepdims=True), 0, _YIELD_DOUBT, _USUAL_MISS),
        (np.diff(yields, axis=0), 0, freedom.yield_step or 1, _USUAL_MISS),
        (amounts, carry.parts[3], _AMOUNT_STEP * usual_spot, np.inf),
        (dates, carry.parts[4], _DATE_STEP, np.inf),
    ]
    wanted, doubts, jumps = (
        np.concatenate([np.broadcast_to(t[i], len(t[0])) for t in terms]) for i in (1, 2, 3)
    )
    return np.vstack([term[0] for term in terms]) / doubts[:, None], wanted / doubts, jumps
