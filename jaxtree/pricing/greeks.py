"""The verb `greeks`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.batches import map_named
from jaxtree.core.slices import Progress, Runner
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.market import Market
from jaxtree.method import Method, Profile
from jaxtree.pricing.tiling import evaluate

_DATES = ("maturity", "start", "times")


class Greeks(eqx.Module):
    """A price and its sensitivities, per unit (not per cent) and per year.

    Attributes:
        delta, gamma: first and second derivative in the spot.
        theta: the change as time passes, with every date coming nearer.
        vega, rho: derivatives in volatility and rate; for a `Curve`, in all its values at once.
    """

    price: Array
    delta: Array
    gamma: Array
    theta: Array
    vega: Array
    rho: Array


def greeks(
    option: Option,
    market: Market,
    method: Method | None = None,
    *,
    mesh: Mesh | None = None,
    progress: Progress | None = None,
) -> Greeks:
    """The price and five Greeks of a batch in one call. The arguments are those of `price`."""
    if not isinstance(market, BlackScholes):
        raise TypeError(f"market is a {type(market).__name__}: greeks needs a BlackScholes")
    return evaluate(_one_asset, method, Runner(mesh, progress), option, market)


def _one_asset(method: Method, runner: Runner, option: Option, market: BlackScholes) -> Greeks:
    def profile(shifts: Array) -> tuple[Array, Profile]:
        elapsed, vol, rate = shifts
        aged, moved = map_named(lambda date: date - elapsed, _DATES, (option, market))
        moved = _shift(_shift(moved, lambda m: m.vol, vol), lambda m: m.rate, rate)
        result = method.profile(aged, moved, runner)
        return result.price, result

    def along(direction: Array) -> tuple[Array, Profile]:
        return jax.jvp(profile, (0 * direction,), (direction,), has_aux=True)[1:]

    # The options of a tile are independent, so one shift of them all gives each its derivative.
    # The directions take turns, since `vmap` would cost a tree its updates in place.
    (theta, vega, rho), profiles = jax.lax.map(along, jnp.eye(3, dtype=market.spot.dtype))
    price, delta, gamma = (values[0] for values in profiles)
    return Greeks(price, delta, gamma, theta, vega, rho)


def _shift(market: BlackScholes, term: Callable[[BlackScholes], Any], by: Array) -> BlackScholes:
    flat_or_values = ("", "values")
    return eqx.tree_at(term, market, map_named(lambda x: x + by, flat_or_values, term(market)))
