"""The verb `implied_vol`."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxtree.contracts.option import Option
from jaxtree.core.batches import length, promote, take
from jaxtree.core.compilation.programs import under_transformation
from jaxtree.core.host import namespace
from jaxtree.core.rules import satisfied
from jaxtree.core.slices import Progress, Runner
from jaxtree.core.solvers.roots import implicit_root
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers, updated
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.methods.analytic.closed_form import ClosedForm
from jaxtree.methods.method import Method
from jaxtree.pricing import plain
from jaxtree.pricing.evaluate import admitted
from jaxtree.pricing.price import price_tile
from jaxtree.pricing.traced import run_traced
from jaxtree.pricing.vol_search import (
    FirstGuess,
    SearchResult,
    Status,
    VolSearch,
    first_guess,
    rises_with_vol,
)


class _Outcome(NamedTuple):
    vol: Float[Array, "*batch"]
    status: Int[Array, "*batch"]


@jax.tree_util.register_pytree_node_class
class ImpliedVol(_Outcome):
    """A pair of `vol` and `status`, with a `bound` beside them.

    `vol` is NaN wherever `status` is not `Status.SOLVED`. `bound` is the price that a quote which
    is too low or too high fails to reach or exceeds, and NaN for the others.
    """

    bound: Float[Array, "*batch"] | None = None

    def __new__(cls, vol: Array, status: Array, bound: Array | None = None) -> Self:
        pair = super().__new__(cls, vol, status)
        pair.bound = bound
        return pair

    def tree_flatten(self) -> tuple[tuple, None]:
        return (*self, self.bound), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple) -> Self:
        return cls(*children)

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
    if isinstance(quote, Option):
        raise TypeError("quote is an Option: call implied_vol(quote, option, market)")
    if not isinstance(market, BlackScholes):
        raise TypeError(f"market is a {type(market).__name__}: implied_vol needs a BlackScholes")
    inputs = option, updated(market, vol=as_numbers("vol", 0.0)), as_numbers("quote", quote)
    method, runner = admitted(method, *inputs), Runner(mesh, progress, tile)
    if under_transformation():
        return run_traced(_invert_tile, method, runner, promote(inputs))
    batch = plain.PlainBatch(method, runner, inputs)
    with np.errstate(all="ignore"):
        return batch.shaped(_invert_on_host(batch))


def _invert_on_host(batch: plain.PlainBatch) -> ImpliedVol:
    """Each round runs the program of `price` on the options that are not yet solved."""
    (option, market, given), size = batch.whole, length(batch.whole)
    quote = np.broadcast_to(np.where(np.isfinite(given), given, 0), size)
    quiet, report = Runner(batch.runner.mesh, None, batch.runner.tile), batch.runner.progress

    def attempt(vol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chosen, value, usable = np.flatnonzero(vol == vol), np.zeros_like(vol), np.ones(size, bool)
        if report is not None:
            report(1 - len(chosen) / max(size, 1))
        rest = take((option, updated(market, vol=vol)), chosen)
        value[chosen], usable[chosen] = plain.attempt(price_tile, batch.method, quiet, rest)
        if not vol.any() and not usable.all():  # what fails without volatility is a bad input
            batch.refuse()
        return value, usable

    search = VolSearch(attempt, market.spot, quote, batch.tuning.noise)
    if rises_with_vol(option):
        start, _ = plain.attempt(_start_tile, ClosedForm(), quiet, (option, market, quote))
        found = search.rising(start)
    else:
        found = search.surveyed()
    if report is not None:
        report(1.0)
    return _result(found, given)


def _start_tile(
    _: Method, __: Runner, option: Option, market: BlackScholes, quote: Array
) -> FirstGuess:
    return first_guess(option, market, quote)


def _invert_tile(
    method: Method, runner: Runner, option: Option, market: BlackScholes, given: Array
) -> ImpliedVol:
    size = length((option, market, given))
    quote = jnp.broadcast_to(jnp.where(jnp.isfinite(given), given, 0.0), (size,))
    fixed = jax.lax.stop_gradient((option, market, quote))

    def attempt(vol: Array) -> tuple[Array, Array]:
        tile = fixed[0], updated(fixed[1], vol=vol)
        return method.value(*tile, Runner(reversible=False)), satisfied(method.rules(*tile))

    def excess(vol: Array) -> Array:
        return method.value(option, updated(market, vol=vol), runner) - quote

    search = VolSearch(attempt, fixed[1].spot, fixed[2], method.tuning(option, market).noise)
    found = search.rising(first_guess(*fixed)) if rises_with_vol(option) else search.surveyed()
    result = _result(found, given)
    solved = result.status == Status.SOLVED
    return _result(
        found._replace(vol=implicit_root(excess, jnp.where(solved, found.vol, 0.3))), given
    )


def _result(found: SearchResult, quote: Array) -> ImpliedVol:
    xp = namespace(found)
    status = xp.where(xp.isfinite(quote), found.status, Status.INVALID).astype(np.int32)
    beyond = (status == Status.TOO_LOW) | (status == Status.TOO_HIGH)
    vol = xp.where(status == Status.SOLVED, found.vol, np.nan)
    return ImpliedVol(vol, status, xp.where(beyond, found.bound, np.nan))
