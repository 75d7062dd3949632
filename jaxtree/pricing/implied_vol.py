"""The verb `implied_vol`."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Call
from jaxtree.core.batches import flatten, length, promote, take
from jaxtree.core.compilation.programs import under_transformation
from jaxtree.core.host import namespace
from jaxtree.core.numerics import divide
from jaxtree.core.slices import Progress, Runner
from jaxtree.core.solvers.roots import implicit_root
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers, batch_shape, updated
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.local_vol import LocalVol
from jaxtree.markets.market import Fit, Market, as_market
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.methods.analytic.closed_form import ClosedForm
from jaxtree.methods.method import Method, price_tile
from jaxtree.pricing import plain
from jaxtree.pricing.evaluate import admitted, on_its_future, recorded
from jaxtree.pricing.price import price
from jaxtree.pricing.traced.run import is_valid, run_traced, traced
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
    market: Market | Fit,
    method: Method | None = None,
    *,
    mesh: Mesh | None = None,
    tile: int | None = None,
    progress: Progress | None = None,
) -> ImpliedVol:
    """The flat volatility at which `price(option, market, method)` equals `quote`.

    Any market of one asset will do, or a fit: it gives the spot, the rates and the dividends, and
    its own volatility plays no part. A quote without a solution gets a status and does not stop
    the batch. Derivatives come from the implicit function theorem.

    Args:
        quote: prices, which broadcast with the batch axes of `option` and `market`.

    Examples:
        >>> put = jt.Option(jt.Put(100), 1.0, jt.American())
        >>> found = jt.implied_vol([8.0, 200.0], put, jt.BlackScholes(100, 0, 0.05))
        >>> print(found.vol, found.labels())
        [0.251   nan] ['solved' 'too high']
    """
    if isinstance(quote, Option):
        raise TypeError("quote is an Option: call implied_vol(quote, option, market)")
    flat = _without_volatility(on_its_future(option, as_market(market)), option)
    inputs = option, flat, as_numbers("quote", quote)
    method, runner = admitted(method, *inputs), Runner(mesh, progress, tile)
    inputs = recorded(inputs, flat)
    if under_transformation():
        return traced(_invert_traced, method, runner, promote(inputs))
    batch = plain.PlainBatch(method, runner, inputs)
    with np.errstate(all="ignore"):
        return batch.shaped(_invert_on_host(batch))


def _without_volatility(market: Market, option: Option) -> BlackScholes:
    """The `BlackScholes` market with this one's forwards and discount factors."""
    if market.assets != 1:
        raise TypeError(f"the market has {market.assets} assets: implied_vol needs one")
    if isinstance(market, ScenarioMarket):
        life, spot = option.maturity, market.spot[..., 0]
        prepaid = price(Option(Call(0), life), market)
        return BlackScholes(spot, 0.0, market.rate, divide(jnp.log(spot / prepaid), life))
    if not isinstance(market, Diffusing):
        raise TypeError(f"market is a {type(market).__name__}: implied_vol cannot tell its carry")
    (asset,) = market.each_asset
    if isinstance(asset, BlackScholes):
        return updated(asset, vol=as_numbers("vol", 0.0))
    dividends = asset.dividends
    if isinstance(asset, LocalVol) and dividends is not None and dividends.model == "spot":
        dividends = updated(dividends, model="escrowed")
    return BlackScholes(asset.spot, 0.0, asset.rate, asset.payout, dividends)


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


@functools.partial(jax.jit, static_argnums=1)
def _invert_traced(method: Method, runner: Runner, inputs: tuple) -> tuple[ImpliedVol, Array]:
    """The same rounds. An option that is solved gets a volatility of NaN, and so costs nothing."""
    shape, size = batch_shape(inputs), length(inputs)
    option, market, given = flatten(inputs)
    quote = jnp.broadcast_to(jnp.where(jnp.isfinite(given), given, 0.0), size)
    fixed = jax.lax.stop_gradient((option, market, quote))

    def value(option: Option, market: BlackScholes, vol: Array) -> Array:
        return run_traced(price_tile, method, runner, (option, updated(market, vol=vol)))

    def attempt(vol: Array) -> tuple[Array, Array]:
        prices = value(*fixed[:2], vol)
        return prices, ~jnp.isnan(prices)

    search = VolSearch(attempt, fixed[1].spot, fixed[2], method.tuning(option, market).noise)
    found = search.rising(first_guess(*fixed)) if rises_with_vol(option) else search.surveyed()
    usable = is_valid(method, option, market)
    solved = usable & (found.status == Status.SOLVED)

    def excess(vol: Array) -> Array:
        return jnp.where(solved, value(option, market, vol) - quote, vol)

    vol = implicit_root(excess, jnp.where(solved, found.vol, 0.3))
    result = _result(found._replace(vol=vol), jnp.where(usable, given, jnp.nan))
    return jax.tree.map(lambda array: array.reshape(shape), result), usable.all()


def _result(found: SearchResult, quote: Array) -> ImpliedVol:
    xp = namespace(found)
    status = xp.where(xp.isfinite(quote), found.status, Status.INVALID).astype(np.int32)
    beyond = (status == Status.TOO_LOW) | (status == Status.TOO_HIGH)
    vol = xp.where(status == Status.SOLVED, found.vol, np.nan)
    return ImpliedVol(vol, status, xp.where(beyond, found.bound, np.nan))
