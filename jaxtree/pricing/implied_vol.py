"""The verb `implied_vol`."""

import enum
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxtree.analytic.black import european
from jaxtree.contracts.option import Option
from jaxtree.core.batches import length
from jaxtree.core.numerics import divide, root
from jaxtree.core.rules import satisfied
from jaxtree.core.slices import Progress, Runner
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.method import Method
from jaxtree.pricing.tiling import evaluate
from jaxtree.solvers.roots import bracketed_secant, implicit_root

HIGHEST_VOL = 10.0
_SURVEY = np.concatenate([[0.0], np.geomspace(0.01, HIGHEST_VOL, 31)])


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


class ImpliedVol(NamedTuple):
    """`vol` is NaN wherever `status` is not `Status.SOLVED`."""

    vol: Float[Array, "*batch"]
    status: Int[Array, "*batch"]

    def labels(self) -> np.ndarray:
        """The statuses in words: "solved", "too low", "too high", "not identified" or "invalid"."""
        return np.array([status.label for status in Status])[np.asarray(self.status)]


def implied_vol(
    quote: Numbers,
    option: Option,
    market: BlackScholes,
    method: Method | None = None,
    *,
    mesh: Mesh | None = None,
    tile: int | None = None,
    progress: Progress | None = None,
) -> ImpliedVol:
    """The flat volatility at which `price(option, market, method)` equals `quote`.

    The market's own volatility plays no part. A quote without a solution gets a status and does
    not stop the batch. Derivatives come from the implicit function theorem.

    Args:
        quote: prices, which broadcast with the batch axes of `option` and `market`.
    """
    if not isinstance(market, BlackScholes):
        raise TypeError(f"market is a {type(market).__name__}: implied_vol needs a BlackScholes")
    market = _with_vol(market, as_numbers("vol", 0.0))
    quote = as_numbers("quote", quote)
    return evaluate(_invert, method, Runner(mesh, progress, tile), option, market, quote)


def _with_vol(market: BlackScholes, vol: Array) -> BlackScholes:
    return eqx.tree_at(lambda market: market.vol, market, vol)


def _invert(
    method: Method, runner: Runner, option: Option, market: BlackScholes, quote: Array
) -> ImpliedVol:
    quote = jnp.broadcast_to(quote, (length((option, market, quote)),))
    is_number = jnp.isfinite(quote)
    quote = jnp.where(is_number, quote, 0.0)

    # A call or put gains with volatility. Any other price may turn, and is surveyed first.
    rising = option.plain_threshold is not None and not option.jumps
    search = _Search(method, *jax.lax.stop_gradient((option, market, quote)))
    vol, status = search.rising() if rising else search.surveyed()
    status = jnp.where(is_number, status, Status.INVALID).astype(jnp.int32)
    solved = status == Status.SOLVED

    def excess(vol: Array) -> Array:
        return method.value(option, _with_vol(market, vol), runner) - quote

    vol = implicit_root(excess, jnp.where(solved, vol, 0.3))
    return ImpliedVol(jnp.where(solved, vol, jnp.nan), status)


class _Search(NamedTuple):
    method: Method
    option: Option
    market: BlackScholes
    quote: Array

    def price(self, vol: Array) -> Array:
        """A scheme's probabilities can fail at either end, which is then beyond the root."""
        market = _with_vol(self.market, vol)
        usable = satisfied(self.method.rules(self.option, market))
        value = self.method.value(self.option, market, Runner())
        return jnp.where(usable, value, jnp.where(vol > 1, jnp.inf, -jnp.inf))

    @property
    def tolerance(self) -> float:
        """The last step, after which a secant is nearer by orders of magnitude."""
        return 1e-7 if self.quote.dtype == jnp.float64 else 1e-4

    def noise(self, floor: Array) -> Array:
        """What rounding does to a price. Out of the money, even a tiny one keeps its digits."""
        scale = jnp.abs(self.quote) + self.market.spot * (floor != 0)
        return 32 * jnp.finfo(self.quote.dtype).eps * scale

    def rising(self) -> tuple[Array, Array]:
        """The root of the time value is nearly straight in the volatility, near exercise too."""
        quote, zero = self.quote, jnp.zeros_like(self.quote)
        floor = self.price(zero)
        noise, wanted = self.noise(floor), root(quote - floor)
        too_high = quote >= self._ceiling()
        bracket = zero, jnp.where((quote > floor + noise) & ~too_high, HIGHEST_VOL, zero)

        def excess(price: Array) -> Array:
            return root(price - floor) - wanted

        guess, vega = self._black(bracket)
        found = bracketed_secant(
            lambda vol: excess(self.price(vol)),
            bracket,
            guess,
            divide(vega, 2 * wanted),
            self.tolerance,
        )
        too_high |= found.x > HIGHEST_VOL * (1 - 1e-4)
        sharp = self._is_sharp(found.value * 2 * wanted, found.slope * 2 * wanted, noise)
        conditions = [quote < floor - noise, quote <= floor + noise, too_high, sharp]
        outcomes = [Status.TOO_LOW, Status.NOT_IDENTIFIED, Status.TOO_HIGH, Status.SOLVED]
        return found.x, jnp.select(conditions, outcomes, Status.NOT_IDENTIFIED)

    def surveyed(self) -> tuple[Array, Array]:
        vols = jnp.asarray(_SURVEY, self.quote.dtype)
        misses = (
            jax.lax.map(lambda vol: self.price(jnp.full_like(self.quote, vol)), vols) - self.quote
        )
        # Each volatility that the method refused takes the last price before it.
        known = jnp.where(jnp.isfinite(misses), jnp.arange(len(misses))[:, None], 0)
        misses = jnp.take_along_axis(misses, jax.lax.cummax(known), axis=0)
        noise, crossings = self.noise(misses[0] + self.quote), (misses[:-1] > 0) != (misses[1:] > 0)
        first, count, flat = crossings.argmax(0), crossings.sum(0), jnp.abs(misses[0]) <= noise
        unique, direction = (count == 1) & ~flat, jnp.where(misses[0] > 0, -1, 1)
        low, high = vols[first], vols[first + unique]

        def excess(vol: Array) -> Array:
            return direction * (self.price(vol) - self.quote)

        found = bracketed_secant(excess, (low, high), (low + high) / 2, 0 * low, self.tolerance)
        solved = unique & self._is_sharp(found.value, found.slope, noise)
        conditions = [solved, flat | (count > 0), misses[0] > 0]
        outcomes = [Status.SOLVED, Status.NOT_IDENTIFIED, Status.TOO_LOW]
        return found.x, jnp.select(conditions, outcomes, Status.TOO_HIGH)

    def _is_sharp(self, miss: Array, vega: Array, noise: Array) -> Array:
        """Whether the price is met, and rounding leaves the volatility known to 0.01 or better."""
        return (noise < 0.01 * vega) & (jnp.abs(miss) <= noise + 100 * vega * self.tolerance)

    def _ceiling(self) -> Array:
        """No call is worth more than its asset, and no put more than its strike."""
        threshold, maturity = self.option.plain_threshold, self.option.maturity
        assert threshold is not None
        discount = jnp.exp(self.market.log_discount(maturity))
        call = threshold.side > 0
        factor = jnp.where(call, discount * jnp.exp(self.market.carry(maturity)), discount)
        factor = jnp.maximum(factor, 1.0 if self.option.exercise.early else 0.0)
        return jnp.where(call, self.market.spot, threshold.strike) * factor

    def _black(self, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        """The volatility and vega of a European option at the quote: a close first guess."""
        threshold, maturity = self.option.plain_threshold, self.option.maturity
        assert threshold is not None

        def value(vol: Array) -> Array:
            return european(threshold, _with_vol(self.market, vol), maturity)

        floor = value(bracket[0])
        wanted = jnp.log(jnp.maximum(self.quote - floor, 1e-300))

        def excess(vol: Array) -> Array:
            return jnp.log(jnp.maximum(value(vol) - floor, 0)) - wanted

        start = jnp.full_like(self.quote, 0.3)
        vol = bracketed_secant(excess, bracket, start, 3 / start, 1e-5).x
        vol = jnp.where(vol < HIGHEST_VOL * 0.99, vol, 1.0)
        return vol, jax.jvp(value, (vol,), (jnp.ones_like(vol),))[1]
