"""Delta and gamma of any method on one asset."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.core.batches import common_dtype, map_named
from jaxtree.core.slices import Runner
from jaxtree.markets.market import Market
from jaxtree.methods.method import Differentiation, Method, SpotGreeks


def spot_greeks(
    method: Method, option: Option, market: Market, runner: Runner, with_error: bool
) -> SpotGreeks:
    own = method.differentiation(option, market).spot_greeks
    if own is None:
        return differentiated(method, option, market, runner, with_error)
    return own(option, market, runner, with_error)


def differentiated(
    method: Method, option: Option, market: Market, runner: Runner, with_error: bool
) -> SpotGreeks:
    zero = jnp.zeros((), common_dtype(market))
    bump = gamma_step(method.differentiation(option, market), market)

    def value(shift: Array) -> tuple[Array, Array | None]:
        moved = map_named(lambda x: x + shift, ["spot"], market)
        if with_error and bump is None:
            return method.estimate(option, moved, runner)
        return method.value(option, moved, runner), None

    def with_slope(shift: Array) -> tuple[tuple[Array, Array], Array | None]:
        price, slope, error = jax.jvp(value, (shift,), (jnp.ones_like(shift),), has_aux=True)
        return (price, slope), error

    if bump is None:
        (price, delta), (_, gamma), error = jax.jvp(with_slope, (zero,), (zero + 1,), True)
        return SpotGreeks(price, delta, gamma, error)
    move = bump[:, 0]
    (prices, deltas), _ = jax.lax.map(with_slope, jnp.stack([0 * move, move, -move]))
    return SpotGreeks(prices[0], deltas[0], (deltas[1] - deltas[2]) / (2 * move))


def gamma_step(how: Differentiation, market: Market) -> Float[Array, "#options assets"] | None:
    """`spot_bump` in price units, kept above rounding and below a change of regime."""
    return None if how.spot_bump is None else jnp.clip(how.spot_bump, 1e-3, 0.2) * market.spots
