"""What the verbs share that read one solve of a grid at several times."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxtree.contracts.option import Option
from jaxtree.core.batches import as_tiles_of_one
from jaxtree.core.rules import Rule, satisfied
from jaxtree.core.values import Value, all_rules
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.market import Market
from jaxtree.methods.finite_difference.grid import Grid
from jaxtree.methods.finite_difference.heston_grid import HestonGrid
from jaxtree.methods.method import Method
from jaxtree.methods.refined import Refined

OfOneAsset = Grid | HestonGrid


class TimesAndSpots(Value):
    times: Float[Array, "*batch times"]
    spots: Float[Array, "*batch spots"] | None = None

    def rules(self) -> Iterator[Rule]:
        if self.spots is not None:
            yield Rule("a spot", self.spots, self.spots >= 0, "give prices of 0 or more")
            yield Rule("a time", self.times, self.times >= 0, "give years from now")


def grid_for(
    verb: str, option: Option, market: Market, method: Method | None, usual: Grid
) -> Method:
    """The user's grid; else `usual`, or the default of a stochastic variance or jumps."""
    if not isinstance(option, Option):
        raise TypeError(f"option is a {type(option).__name__}: give Option(payoff, maturity)")
    if not (isinstance(market, Diffusing) and market.assets == 1) or option.payoff.path:
        raise ValueError(
            f"{verb} needs a contract on the current price of one diffusing asset: "
            "for any other, call price or greeks on a batch of spots"
        )
    if method is None:
        return HestonGrid(320, 64, 48) if market.has_random_variance else usual
    if not isinstance(method.usual if isinstance(method, Refined) else method, OfOneAsset):
        raise TypeError(f"method is {method!r}: {verb} takes a Grid or a HestonGrid")
    return method


def in_any_order(
    read: Callable[..., PyTree],
    grid: Method,
    option: Option,
    market: Diffusing,
    places: TimesAndSpots,
) -> PyTree:
    """`read(option, asset, times, places)` takes falling times, and puts the options last.

    The results lead with the options instead, and have the times in their own order.
    """

    def in_order(option: Option, market: Diffusing, places: TimesAndSpots) -> PyTree:
        own = places.times.T  # `clip` would halve the derivative at 0
        own = jnp.where(own < option.maturity, jnp.where(own < 0, 0.0, own), option.maturity)
        order = jnp.argsort(-own, 0)
        (asset,), back = market.each_asset, jnp.argsort(order, 0).T
        is_valid = satisfied(all_rules(places))

        def restored(array: Array) -> Array:
            array = jnp.where(is_valid, array, jnp.nan)
            indices = jnp.expand_dims(back, range(2, array.ndim))
            return jnp.take_along_axis(jnp.moveaxis(array, -1, 0), indices, 1)

        return jax.tree.map(
            restored, read(option, asset, jnp.take_along_axis(own, order, 0), places)
        )

    if isinstance(grid, Grid):
        return in_order(option, market, places)
    return as_tiles_of_one(in_order, option, market, places)
