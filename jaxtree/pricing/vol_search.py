"""The search for an implied volatility, in operations that NumPy and JAX share.

A call or put gains with volatility, so a secant runs from the European option's volatility. Any
other price may turn, so it is surveyed first, and solved only if it meets the quote once.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.host import namespace
from jaxtree.core.numerics import divide, root
from jaxtree.core.solvers.roots import bracketed_secant
from jaxtree.core.values import updated
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.methods.analytic.black import european

HIGHEST_VOL = 10.0
"""Over a year, it brings a call within a millionth of its ceiling."""

_SURVEY = np.concatenate([[0.0], np.geomspace(0.01, HIGHEST_VOL, 31)])
"""The volatilities at which a price that may turn is first looked at, a quarter apart."""


class Status(enum.IntEnum):
    """What became of a quote. Compare with it: `result.status == Status.SOLVED`."""

    SOLVED = 0
    TOO_LOW = 1
    """Below the price at every volatility."""
    TOO_HIGH = 2
    """Above the price at every volatility up to 10."""
    NOT_IDENTIFIED = 3
    """Many volatilities give it, as with a quote at the intrinsic value."""
    INVALID = -1
    """The quote is not a number, or a traced input is bad."""

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


class FirstGuess(NamedTuple):
    """The volatility and vega of a European option at the quote, and a bound on the price."""

    vol: Array
    vega: Array
    ceiling: Array


class SearchResult(NamedTuple):
    """`bound` is the price that comes nearest to a quote that is too low or too high."""

    vol: Array
    status: Array
    bound: Array


def rises_with_vol(option: Option) -> bool:
    return option.plain_threshold is not None and not option.jumps


def first_guess(option: Option, market: BlackScholes, quote: Array) -> FirstGuess:
    threshold, maturity = option.plain_threshold, option.maturity
    assert threshold is not None

    # No call is worth more than its asset, and no put more than its strike.
    discount, call = jnp.exp(market.log_discount(maturity)), threshold.side > 0
    factor = jnp.where(call, discount * jnp.exp(market.carry(maturity)), discount)
    factor = jnp.maximum(factor, 1.0 if option.exercise.early else 0.0)
    ceiling = jnp.where(call, market.spot, threshold.strike) * factor

    def value(vol: Array) -> Array:
        return european(threshold, updated(market, vol=vol), maturity)

    zero = jnp.zeros_like(quote)
    floor = value(zero)
    wanted = jnp.log(jnp.maximum(quote - floor, 1e-300))

    def excess(vol: Array) -> Array:
        return jnp.log(jnp.maximum(value(vol) - floor, 0)) - wanted

    bracket = zero, jnp.where((quote > floor) & (quote < ceiling), HIGHEST_VOL, zero)
    vol = bracketed_secant(excess, bracket, zero + 0.3, zero + 10, 1e-5).x
    vol = jnp.where((vol > 0) & (vol < HIGHEST_VOL * 0.99), vol, 1.0)
    return FirstGuess(vol, jax.jvp(value, (vol,), (jnp.ones_like(vol),))[1], ceiling)


class VolSearch(NamedTuple):
    """`attempt(vol)` gives each option's price, and whether the method could take that vol."""

    attempt: Callable[..., tuple]
    spot: Array
    quote: Any
    method_noise: float

    def rising(self, start: FirstGuess) -> SearchResult:
        """The root of the time value is nearly straight in the volatility, near exercise too."""
        xp, quote = namespace(self.quote), self.quote
        zero = xp.zeros_like(quote)
        floor = self._price(zero)
        noise, wanted = self._noise(floor), root(quote - floor)
        too_high = quote >= start.ceiling
        bracket = zero, xp.where((quote > floor + noise) & ~too_high, HIGHEST_VOL, zero)

        def excess(vol: Array) -> Array:
            return root(self._price(vol) - floor) - wanted

        slope = divide(start.vega, 2 * wanted)
        found = bracketed_secant(excess, bracket, start.vol, slope, self._tolerance)
        too_high |= found.x > HIGHEST_VOL * (1 - 1e-4)
        sharp = self._is_sharp(found.value * 2 * wanted, found.slope * 2 * wanted, noise)
        conditions = [quote < floor - noise, quote <= floor + noise, too_high, sharp]
        outcomes = [Status.TOO_LOW, Status.NOT_IDENTIFIED, Status.TOO_HIGH, Status.SOLVED]
        highest = xp.where(
            quote >= start.ceiling, start.ceiling, floor + (found.value + wanted) ** 2
        )
        bound = xp.where(quote < floor, floor, highest)
        return SearchResult(found.x, xp.select(conditions, outcomes, Status.NOT_IDENTIFIED), bound)

    def surveyed(self) -> SearchResult:
        xp = namespace(self.quote)
        vols = xp.asarray(_SURVEY, self.quote.dtype)

        def miss(vol: Array) -> Array:
            return self._price(xp.full_like(self.quote, vol)) - self.quote

        misses = jax.lax.map(miss, vols) if xp is jnp else np.stack([miss(vol) for vol in vols])
        # Each volatility that the method refused takes the last price before it.
        known = xp.where(xp.isfinite(misses), xp.arange(len(misses))[:, None], 0)
        misses = xp.take_along_axis(misses, xp.maximum.accumulate(known), axis=0)
        noise = self._noise(misses[0] + self.quote)
        crossings = (misses[:-1] > 0) != (misses[1:] > 0)
        first, count, flat = crossings.argmax(0), crossings.sum(0), abs(misses[0]) <= noise
        unique = (count == 1) & ~flat
        low, high = vols[first], vols[first + unique]

        def excess(vol: Array) -> Array:
            gap = self._price(vol) - self.quote
            return xp.where(misses[0] > 0, -gap, gap)

        found = bracketed_secant(excess, (low, high), (low + high) / 2, 0 * low, self._tolerance)
        solved = unique & self._is_sharp(found.value, found.slope, noise)
        conditions = [solved, flat | (count > 0), misses[0] > 0]
        outcomes = [Status.SOLVED, Status.NOT_IDENTIFIED, Status.TOO_LOW]
        bound = self.quote + xp.where(misses[0] > 0, misses.min(0), misses.max(0))
        return SearchResult(found.x, xp.select(conditions, outcomes, Status.TOO_HIGH), bound)

    def _price(self, vol: Array) -> Array:
        """A scheme's probabilities can fail at either end, which is then beyond the root."""
        xp, (value, usable) = namespace(vol), self.attempt(vol)
        return xp.where(usable, value, xp.copysign(np.inf, vol - 1))

    @property
    def _tolerance(self) -> float:
        """The last step, after which a secant is nearer by orders of magnitude."""
        return 1e-7 if self.quote.dtype == np.float64 else 1e-4

    def _noise(self, floor: Array) -> Array:
        """What rounding does to a price. Out of the money, even a tiny one keeps its digits."""
        rounding = 32 * float(np.finfo(self.quote.dtype).eps)
        of_the_spot = max(rounding, self.method_noise) * self.spot
        return rounding * abs(self.quote) + of_the_spot * (floor != 0)

    def _is_sharp(self, miss: Array, vega: Array, noise: Array) -> Array:
        """Whether the price is met, and rounding leaves the volatility known to 0.01 or better."""
        return (noise < 0.01 * vega) & (abs(miss) <= noise + 100 * vega * self._tolerance)
