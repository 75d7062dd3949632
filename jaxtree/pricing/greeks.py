"""The verb `greeks`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.batches import length, map_named
from jaxtree.core.numerics import divide, root
from jaxtree.core.slices import Progress, Runner
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.market import Market
from jaxtree.markets.multi_black_scholes import MultiBlackScholes
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.method import Method, Profile
from jaxtree.pricing.tiling import evaluate

_DATES = ("maturity", "start", "times", "fixings")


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
        elapsed, vol, rate = shifts
        aged, moved = map_named(lambda date: date - elapsed, _DATES, (option, market))
        moved = _shift(_shift(moved, lambda m: m.vol, vol), lambda m: m.rate, rate)
        result = method.profile(aged, moved, runner)
        return result.price, result

    def along(direction: Array) -> tuple[Array, Profile]:
        return jax.jvp(profile, (jnp.zeros_like(direction),), (direction,), has_aux=True)[1:]

    # The options of a tile are independent, so one shift of them all gives each its derivative.
    directions = jnp.eye(3, dtype=market.spot.dtype)
    each = (
        jax.lax.map(along, directions) if method.updates_in_place else jax.vmap(along)(directions)
    )
    (theta, vega, rho), profiles = each
    price, delta, gamma = (values[0] for values in profiles)
    return Greeks(price, delta, gamma, theta, vega, rho)


def _shift(market: BlackScholes, term: Callable[[BlackScholes], Any], by: Array) -> BlackScholes:
    flat_or_values = ("", "values")
    return eqx.tree_at(term, market, map_named(lambda x: x + by, flat_or_values, term(market)))


class _Shifts(NamedTuple):
    spot: Array
    elapsed: Array
    vol: Array
    rate: Array
    corr: Array


def _several_assets(method: Method, runner: Runner, option: Option, market: Any) -> Greeks:
    """One reverse pass gives every first derivative; gamma is the change in its deltas."""
    options, assets, runner = length((option, market)), market.assets, Runner(runner.mesh)
    shapes = (assets,), (), (assets,), (), (assets, assets)
    zero = _Shifts(*(jnp.zeros((options, *shape), market.spot.dtype) for shape in shapes))

    def value(shifts: _Shifts) -> tuple[Array, Array]:
        values = method.value(*_shifted(option, market, shifts), runner)
        return values.sum(), values

    def slopes(spot_shift: Array) -> tuple[_Shifts, Array]:
        return jax.grad(value, has_aux=True)(zero._replace(spot=spot_shift))

    each_asset = zero.spot + jnp.eye(assets, dtype=zero.spot.dtype)[:, None]
    if (bump := method.spot_bump(option, market)) is None:
        first, price = slopes(zero.spot)
        gamma = jax.vmap(lambda d: jax.jvp(slopes, (zero.spot,), (d,))[1][0].spot)(each_asset)
    else:
        bump = jnp.clip(bump, 1e-3, 0.2) * market.spot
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


def _shifted(option: Option, market: Any, by: _Shifts) -> tuple[Option, Market]:
    if isinstance(market, ScenarioMarket):
        return _shifted_scenarios(option, market, by)

    def age(dates: Array) -> Array:
        return dates - jnp.expand_dims(by.elapsed, range(1, dates.ndim))

    moved = market.spot + by.spot, market.vol + by.vol, market.corr + by.corr, market.rate + by.rate
    market = eqx.tree_at(lambda m: (m.spot, m.vol, m.corr, m.rate), market, moved)
    return map_named(age, _DATES, option), market


def _shifted_scenarios(
    option: Option, market: ScenarioMarket, by: _Shifts
) -> tuple[Option, Market]:
    left, period = 1 - divide(by.elapsed, option.maturity), option.maturity / market.periods

    def moved(subtree: Any) -> Any:
        def each(array: Array) -> Array:
            return array.reshape(len(array), *[1] * (subtree.returns.ndim - 2), -1)

        discrete, probs = subtree.compounding == "discrete", subtree.probs[..., None]
        growth = 1 + subtree.returns if discrete else jnp.exp(subtree.returns)
        forward = (probs * growth).sum(-2, keepdims=True)
        noise = growth / forward - 1
        deviation = root((probs * noise**2).sum(-2, keepdims=True))
        wider = each(jnp.sqrt(left)) + divide(each(by.vol * root(period)[:, None]), deviation)
        growth = forward ** each(left) * each(jnp.exp(by.rate * period)) * (1 + wider * noise)
        return eqx.tree_at(
            lambda s: s.returns, subtree, growth - 1 if discrete else jnp.log(growth)
        )

    laws = market.subtree
    laws = tuple(map(moved, laws)) if isinstance(laws, tuple) else moved(laws)
    parts = market.spot + by.spot, laws, market.rate + by.rate
    sooner = map_named(
        lambda dates: dates * jnp.expand_dims(left, range(1, dates.ndim)), _DATES, option
    )
    return sooner, eqx.tree_at(lambda m: (m.spot, m.subtree, m.rate), market, parts)
