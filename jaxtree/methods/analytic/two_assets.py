"""European options on two lognormal assets: Margrabe (1978) and Stulz (1982)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.contracts.payoffs import Threshold
from jaxtree.core.numerics import normal_cdf, normal_pdf, root
from jaxtree.markets.multi_black_scholes import MultiBlackScholes
from jaxtree.methods.analytic.black import black


def exchange(
    payoff: Threshold, weights: Array, market: MultiBlackScholes, maturity: Array
) -> Array:
    """A call or put at strike 0 on one asset less the other: Black's formula in units of one."""
    side = jnp.asarray(payoff.side, weights.dtype)[..., None]
    amounts = side * weights * _forwards(market, maturity)
    receive, give = amounts.max(-1), -amounts.min(-1)
    (first, second), corr = jnp.unstack(market.vol, axis=-1), market.corr[..., 0, 1]
    deviation = root((first**2 + second**2 - 2 * corr * first * second) * maturity)
    call = Threshold(give, 1.0, 1.0, -give, False, None)
    return jnp.exp(-market.rate * maturity) * black(call, receive, deviation)


def extremum(payoff: Threshold, sign: int, market: MultiBlackScholes, maturity: Array) -> Array:
    """A threshold payoff on the higher (`sign` 1) or the lower (-1) of the two prices."""
    side, corr = payoff.side, (market.corr[..., :1, 1] + market.corr[..., 1:, 0]) / 2
    tiny = jnp.finfo(corr.dtype).eps ** 0.75
    forward, strike = _forwards(market, maturity), payoff.strike[..., None]
    own = jnp.maximum(market.vol * root(maturity[..., None]), tiny)
    other = own[..., ::-1]
    relative = jnp.maximum(root((own - other) ** 2 + 2 * (1 - corr) * own * other), tiny**1.25)

    above = jnp.log(forward / jnp.maximum(strike, tiny**2 * forward)) / own - own / 2
    ahead = jnp.log(forward / forward[..., ::-1]) / relative + relative / 2
    sides = jnp.asarray(side, corr.dtype)[..., None]
    link = sides * sign * (own - corr * other) / relative
    shares = (forward * bivariate_cdf(sides * (above + own), sign * ahead, link)).sum(-1)
    neither = bivariate_cdf(-sign * above[..., 0], -sign * above[..., 1], corr[..., 0])
    chance = jnp.where(side * sign > 0, 1 - neither, neither)
    return jnp.exp(-market.rate * maturity) * (payoff.units * shares + payoff.cash * chance)


def _forwards(market: MultiBlackScholes, maturity: Array) -> Array:
    return market.spot * jnp.exp(market.growth_rate * maturity[..., None])


@jax.custom_jvp
def bivariate_cdf(x: Array, y: Array, corr: Array) -> Array:
    """P(X < x, Y < y) for standard normals, by Plackett's integral over the correlation.

    With the correlation as cos(angle), the integrand is smooth in the logarithm of the angle,
    however near to ±1 the correlation is.
    """
    nodes, weights = (jnp.asarray(a, corr.dtype) for a in np.polynomial.legendre.leggauss(96))
    sign = jnp.where(corr < 0, -1, 1)
    a, b = jnp.clip(x, -40, 40)[..., None], jnp.clip(sign * y, -40, 40)[..., None]
    least = jnp.maximum(jnp.arccos(jnp.minimum(jnp.abs(corr), 1)), 1e-10)
    span = jnp.log(math.pi / 2 / least)[..., None]
    angle = math.pi / 2 * jnp.exp(-span * (nodes + 1) / 2)
    exponent = (a - b) ** 2 / (2 * jnp.sin(angle) ** 2) + a * b / (1 + jnp.cos(angle))
    integral = (weights * span / 2 * angle * jnp.exp(-exponent)).sum(-1)
    return normal_cdf(x) * normal_cdf(y) + sign * integral / (2 * math.pi)


@bivariate_cdf.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (x, y, corr), (dx, dy, dcorr) = primals, tangents
    rest = jnp.sqrt(jnp.maximum(1 - corr**2, jnp.finfo(corr.dtype).eps))
    x_given_y, y_given_x = (x - corr * y) / rest, (y - corr * x) / rest
    slope = normal_pdf(x) * (normal_cdf(y_given_x) * dx + normal_pdf(y_given_x) / rest * dcorr)
    return bivariate_cdf(x, y, corr), slope + normal_pdf(y) * normal_cdf(x_given_y) * dy
