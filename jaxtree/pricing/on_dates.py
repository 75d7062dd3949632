"""Payoffs on one asset at several dates, with the dates as a lattice's dimensions."""

from collections.abc import Callable

import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Payoff
from jaxtree.core.numerics import divide, root
from jaxtree.core.rules import Rule, enforce, on_host
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.multi_black_scholes import MultiBlackScholes
from jaxtree.methods.method import Method
from jaxtree.pricing.price import price


def price_on_dates(
    payoff: Payoff | Callable[[Array], Array],
    times: Numbers,
    maturity: Numbers,
    market: BlackScholes,
    method: Method | None = None,
    *,
    mesh: Mesh | None = None,
) -> Array:
    """The value of a payment at `maturity` that depends on the prices at `times` (Kyng, 2005).

    The prices at the dates are jointly lognormal, so they are priced as so many assets.

    Args:
        payoff: sees the prices at the dates as its assets, with shape (dates,).
        times: shape (..., dates), in years from now and no later than `maturity`.
        method: one for `MultiBlackScholes`, such as `Lattice(60, "kyng")`.

    Examples:
        >>> asian = jt.Call(100, on=jt.Basket([0.5, 0.5]))
        >>> market = jt.BlackScholes(100, 0.25, 0.05)
        >>> print(f"{jt.price_on_dates(asian, [0.5, 1.0], 1.0, market):.2f}")
        9.60
    """
    if not isinstance(market, BlackScholes) or market.jump_dates:
        raise ValueError("price_on_dates needs a BlackScholes without cash dividends or events")
    times, maturity = as_numbers("times", times, 1), as_numbers("maturity", maturity)
    dates, end = on_host((times, maturity[..., None]))
    in_life = (dates >= 0) & (dates <= end)
    enforce([Rule("times", dates, in_life, "give years from 0 to the maturity")])

    def by_date(function: Callable[[Array], Array]) -> Array:
        return jnp.stack([function(time) for time in jnp.unstack(times, axis=-1)], axis=-1)

    deviation = root(by_date(market.variance))
    rows, columns = deviation[..., :, None], deviation[..., None, :]
    corr = divide(jnp.minimum(rows, columns), jnp.maximum(rows, columns))
    corr = jnp.where(jnp.eye(times.shape[-1], dtype=bool), 1.0, corr)
    # Over the life, these give the dates' variances and forwards, and the discount factor.
    life = jnp.where(maturity > 0, maturity, 1.0)
    rate = -market.log_discount(maturity) / life
    yields = rate[..., None] - by_date(market.carry) / life[..., None]
    vols = deviation / jnp.sqrt(life[..., None])
    assets = MultiBlackScholes(market.spot[..., None], vols, corr, rate, yields)
    value = price(Option(payoff, life), assets, method, mesh=mesh)
    return jnp.where(in_life.all(-1), value, jnp.nan)
