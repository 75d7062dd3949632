"""The verb `implied_vol`."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxtree.contracts.option import Option
from jaxtree.core.batches import length
from jaxtree.core.numerics import divide
from jaxtree.core.roots import bracketed_newton
from jaxtree.core.rules import satisfied
from jaxtree.core.slices import Progress, Runner
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.method import Method
from jaxtree.pricing.tiling import evaluate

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
    return evaluate(_invert, method, Runner(mesh, progress), option, market, quote)


def _with_vol(market: BlackScholes, vol: Array) -> BlackScholes:
    return eqx.tree_at(lambda market: market.vol, market, vol)


def _invert(
    method: Method, runner: Runner, option: Option, market: BlackScholes, quote: Array
) -> ImpliedVol:
    quote = jnp.broadcast_to(quote, (length((option, market, quote)),))
    is_number = jnp.isfinite(quote)
    quote = jnp.where(is_number, quote, 0.0)

    def excess(vol: Array) -> Array:
        return method.value(option, _with_vol(market, vol), runner) - quote

    def solve(excess: Callable[[Array], Array], _: Array) -> tuple[Array, Array]:
        return _search(method, *jax.lax.stop_gradient((option, market, quote)), excess)

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        return divide(right, linear(jnp.ones_like(right)))

    vol, code = jax.lax.custom_root(excess, quote, solve, solve_linear, has_aux=True)
    status = jnp.where(is_number, code.astype(jnp.int32), Status.INVALID)
    return ImpliedVol(jnp.where(status == Status.SOLVED, vol, jnp.nan), status)


def _search(
    method: Method,
    option: Option,
    market: BlackScholes,
    quote: Array,
    excess: Callable[[Array], Array],
) -> tuple[Array, Array]:
    def guarded(vol: Array) -> Array:
        """A scheme's probabilities can fail at either end, which is then beyond the root."""
        usable = satisfied(method.rules(option, _with_vol(market, vol)))
        return jnp.where(usable, excess(vol), jnp.where(vol > 1, jnp.inf, -jnp.inf))

    # A call or put gains with volatility. Any other price may turn, and is surveyed first.
    threshold = option.plain_threshold
    rising = threshold is not None and not threshold.jumps and not option.barriers
    vols = jnp.asarray(_SURVEY[[0, -1]] if rising else _SURVEY, quote.dtype)
    misses = jax.lax.map(lambda vol: guarded(jnp.full_like(quote, vol)), vols)
    eps = jnp.finfo(quote.dtype).eps
    noise = 32 * eps * (jnp.abs(quote) + market.spot * (misses[0] + quote != 0))
    if not rising:
        misses = _carry_over_gaps(misses)
    crossings = (misses[:-1] > 0) != (misses[1:] > 0)
    first, count = jnp.argmax(crossings, axis=0), crossings.sum(0)
    flat = jnp.abs(misses[0]) <= noise
    unique = (count == 1) & ~flat
    direction = jnp.where(misses[0] > 0, -1, 1)
    low, high = (jnp.where(unique, vols[first + k], 0.3) for k in (0, 1))
    vol, miss, vega = bracketed_newton(lambda vol: direction * guarded(vol), low, high, 0.3, noise)

    tolerance = 100 * eps**0.5
    sharp = (noise < vega * 30 * tolerance) & (jnp.abs(miss) < noise + vega * tolerance)
    conditions: Any = [unique & sharp, flat | (count > 0), misses[0] > 0]
    outcomes: Any = [Status.SOLVED, Status.NOT_IDENTIFIED, Status.TOO_LOW]
    # The status leaves as a float, since `custom_root` cannot differentiate past integers.
    return vol, jnp.select(conditions, outcomes, Status.TOO_HIGH).astype(vol.dtype)


def _carry_over_gaps(misses: Array) -> Array:
    """Each volatility that the method refused takes the last price before it."""
    index = jnp.where(jnp.isfinite(misses), jnp.arange(len(misses))[:, None], 0)
    return jnp.take_along_axis(misses, jax.lax.cummax(index), axis=0)
