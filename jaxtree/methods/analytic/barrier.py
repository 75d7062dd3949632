"""One continuously watched barrier, by the reflection principle (Reiner and Rubinstein, 1991).

Log prices are measured from the spot, towards the barrier, in standard deviations of the whole
life. The log price is then a Brownian motion on [0, 1] with some drift, and the barrier lies above.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.payoffs import Threshold
from jaxtree.contracts.triggers import Trigger
from jaxtree.core.numerics import normal_cdf, normal_pdf, root
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.methods.analytic.black import black

_FAR = 1e15
"""Deviations that stand for no bound at all."""
_TAIL = 12.0
"""Deviations from which on a tail is taken by its log: Φ(-13) underflows in float32."""
_SERIES_TERMS = 16
"""Of the discount at a hit. They fall as those of exp(rate × life), for a negative rate."""


def barrier_value(
    payoff: Threshold, trigger: Trigger, market: BlackScholes, maturity: Array
) -> Array:
    spot, carry, interest = market.spot, market.carry(maturity), -market.log_discount(maturity)
    forward, deviation = spot * jnp.exp(carry), root(market.variance(maturity))
    unit = trigger.side * jnp.maximum(deviation, jnp.finfo(spot.dtype).eps ** 0.75)
    hit = trigger.is_hit([spot])
    barrier = jnp.where(hit, 1.0, jnp.log(trigger.level / spot) / unit)
    drift = (carry - deviation**2 / 2) / unit

    far = jnp.full_like(spot, _FAR)
    positive = payoff.strike > 0
    strike = jnp.log(jnp.where(positive, payoff.strike, spot) / spot) / unit
    strike = jnp.where(positive, strike, -trigger.side * far)
    towards = payoff.side * trigger.side > 0
    low, high = jnp.where(towards, strike, -far), jnp.where(towards, far, strike)
    # The chance of ending between two bounds without a hit: in the money in units of the asset,
    # in the money in cash, and anywhere. They are stacked, so that the formula compiles once.
    low, high, drifts, shares, _ = jnp.broadcast_arrays(low, high, drift, drift + unit, barrier)
    bounds = jnp.minimum(
        jnp.array([[low, low, 0 * low - _FAR], [high, high, 0 * low + _FAR]]), barrier
    )
    drifts = jnp.stack([shares, drifts, drifts])
    reflected = scaled_cdf(2 * drifts * barrier, bounds - 2 * barrier - drifts)
    below = normal_cdf(bounds - drifts) - reflected
    in_shares, in_cash, survival = jnp.where(hit, 0.0, below[1] - below[0])
    if_never_hit = payoff.units * forward * in_shares + payoff.cash * in_cash
    if trigger.effect == "in":
        if_hit = _not_below_zero(payoff, black(payoff, forward, deviation) - if_never_hit)
        return jnp.exp(-interest) * (if_hit + trigger.cash * survival)
    at_hit = jnp.where(hit, 1.0, _discount_at_hit(barrier, drift, interest))
    return jnp.exp(-interest) * _not_below_zero(payoff, if_never_hit) + trigger.cash * at_hit


def _not_below_zero(payoff: Threshold, value: Array) -> Array:
    """Differences of nearly equal terms can round to below 0. A digital may mean to be."""
    return jnp.where((value < 0) & ((not payoff.jumps) | (payoff.cash >= 0)), 0.0, value)


def scaled_cdf(exponent: Array, x: Array) -> Array:
    """exp(exponent) Φ(x), for factors that would overflow and underflow apart."""
    return jnp.exp(jnp.minimum(exponent + _log_cdf(x), 50.0))


@jax.custom_jvp
def _log_cdf(x: Array) -> Array:
    tail = -(x**2) / 2 - jnp.log(_hazard(x) * (2 * jnp.pi) ** 0.5)
    return jnp.where(x < -_TAIL, tail, jnp.log(normal_cdf(x)))


# The derivative of `log_ndtr` subtracts two huge squares, and is garbage far out.
_log_cdf.defjvps(lambda dx, _, x: dx * _hazard(x))


def _hazard(x: Array) -> Array:
    """φ(x) / Φ(x), by Laplace's continued fraction in the far tail."""
    far, near = -jnp.minimum(x, -_TAIL), jnp.maximum(x, -_TAIL)
    fraction = far
    for k in range(8, 0, -1):
        fraction = far + k / fraction
    return jnp.where(x < -_TAIL, fraction, _near_hazard(near))


@jax.custom_jvp
def _near_hazard(x: Array) -> Array:
    return normal_pdf(x) / normal_cdf(x)


# The derivative of the quotient would square Φ(x), which underflows in float32.
_near_hazard.defjvps(lambda dx, hazard, x: -dx * hazard * (x + hazard))


def _discount_at_hit(barrier: Array, drift: Array, interest: Array) -> Array:
    """The value of 1 paid at the hit, if that comes before time 1."""
    square = drift**2 + 2 * interest
    real = square > 0.01
    speed = jnp.sqrt(jnp.where(real, square, 1.0))
    lag = jnp.where(drift > 0, -2 * interest / (jnp.abs(drift) + speed), drift - speed)
    exponents = jnp.stack([barrier * lag, barrier * (drift + speed)])
    formula = scaled_cdf(exponents, jnp.stack([speed - barrier, -speed - barrier])).sum(0)

    # Negative rates can make the speed imaginary. The value is a power series in its square,
    # whose coefficients are the moments of the driftless hitting time.
    square, near = jnp.where(real, 0.0, square), jnp.minimum(barrier, 12.0)
    edge, chance = 2 * near * normal_pdf(near), 2 * normal_cdf(-near)

    def add_term(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        moment, factor, series = state
        moment, factor = (edge - near**2 * moment) / (2 * k - 1), -factor * square / (2 * k)
        return moment, factor, series + factor * moment

    start = tuple(jnp.broadcast_arrays(chance, jnp.ones_like(square), chance))
    *_, series = jax.lax.fori_loop(1, _SERIES_TERMS, add_term, start)
    return jnp.where(real, formula, jnp.exp(near * jnp.where(real, 0.0, drift)) * series)
