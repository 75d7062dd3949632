"""The verb `greeks`."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.batches import length
from jaxtree.core.slices import Progress, Runner
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.market import Market
from jaxtree.markets.multi_black_scholes import MultiBlackScholes
from jaxtree.method import Method, Profile
from jaxtree.pricing.evaluate import evaluate
from jaxtree.pricing.shifts import Shifts, shifted, shifted_one_asset


class Greeks(eqx.Module):
    """A price and its sensitivities, per unit (not per cent) and per year.

    Attributes:
        delta, gamma: first and second derivative in the spot.
        theta: the change as time passes, with every date coming nearer.
        vega, rho: derivatives in volatility and rate; for a `Curve`, in all its values at once.
        corr: the derivative in each pair's correlation, as a symmetric matrix.

    Where the market has an axis of assets, delta and vega have one too, and gamma has two. In a
    `ScenarioMarket` they keep the shape of each subtree: vega widens its returns, rho also moves
    their mean, theta shortens every period, and there is no `corr`.
    """

    price: Array
    delta: Array
    gamma: Array
    theta: Array
    vega: Array
    rho: Array
    corr: Array | None = None


def greeks(
    option: Option,
    market: Market,
    method: Method | None = None,
    *,
    mesh: Mesh | None = None,
    tile: int | None = None,
    progress: Progress | None = None,
) -> Greeks:
    """The price and five Greeks of a batch in one call. The arguments are those of `price`."""
    kernel = _one_asset if isinstance(market, BlackScholes) else _several_assets
    return evaluate(kernel, method, Runner(mesh, progress, tile), option, market)


def _one_asset(method: Method, runner: Runner, option: Option, market: BlackScholes) -> Greeks:
    def profile(shifts: Array) -> tuple[Array, Profile]:
        result = method.profile(*shifted_one_asset(option, market, *shifts), runner)
        return result.price, result

    def along(direction: Array) -> tuple[Array, Profile]:
        return jax.jvp(profile, (jnp.zeros_like(direction),), (direction,), has_aux=True)[1:]

    # The options of a tile are independent, so one shift of them all gives each its derivative.
    each = functools.partial(jax.lax.map, along) if method.updates_in_place else jax.vmap(along)
    (theta, vega, rho), profiles = each(jnp.eye(3, dtype=market.spot.dtype))
    price, delta, gamma = (values[0] for values in profiles)
    return Greeks(price, delta, gamma, theta, vega, rho)


def _several_assets(method: Method, runner: Runner, option: Option, market: Any) -> Greeks:
    """One reverse pass gives every first derivative; gamma is the change in its deltas."""
    options, assets, runner = length((option, market)), market.assets, Runner(runner.mesh)
    shapes = (assets,), (), (assets,), (), (assets, assets)
    zero = Shifts(*(jnp.zeros((options, *shape), market.spot.dtype) for shape in shapes))

    def value(shifts: Shifts) -> tuple[Array, Array]:
        values = method.value(*shifted(option, market, shifts), runner)
        return values.sum(), values

    def slopes(spot_shift: Array) -> tuple[Shifts, Array]:
        return jax.grad(value, has_aux=True)(zero._replace(spot=spot_shift))

    each_asset = zero.spot + jnp.eye(assets, dtype=zero.spot.dtype)[:, None]
    if (bump := method.gamma_step(option, market)) is None:
        first, price = slopes(zero.spot)
        gamma = jax.vmap(lambda d: jax.jvp(slopes, (zero.spot,), (d,))[1][0].spot)(each_asset)
    else:
        moves = jnp.concatenate([zero.spot[None], each_asset * bump, -each_asset * bump])
        all_slopes, prices = jax.lax.map(slopes, moves)
        first, price = jax.tree.map(lambda array: array[0], (all_slopes, prices))
        ups, downs = jnp.split(all_slopes.spot[1:], 2)
        gamma = (ups - downs) / (2 * bump.T[:, :, None])
        # Deltas jump from node to node, so for one asset the prices are the steadier measure.
        own = (sum(jnp.split(prices[1:], 2)) - 2 * price) / bump.T**2
        gamma = jnp.where(each_asset > 0, own[:, :, None], gamma)
    gamma = jnp.moveaxis(gamma, 0, 1)
    corr = jnp.where(jnp.eye(assets, dtype=bool), 0.0, first.corr + first.corr.mT)
    corr = corr if isinstance(market, MultiBlackScholes) else None
    return Greeks(
        price, first.spot, (gamma + gamma.mT) / 2, first.elapsed, first.vol, first.rate, corr
    )
