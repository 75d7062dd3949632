"""Black's formula for any payoff that is linear on one side of a strike.

mean = units F Φ(side d₁) + cash Φ(side d₂),   d₁,₂ = log(F / K) / s ± s / 2,   s = σ √T
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.payoffs import Threshold
from jaxtree.core.numerics import normal_cdf, root
from jaxtree.markets.one_asset import OneAsset


def black(payoff: Threshold, forward: Array, deviation: Array) -> Array:
    """The undiscounted mean payoff of a lognormal price whose log has this standard deviation."""
    random = (deviation > 0) & (payoff.strike > 0)
    deviation = jnp.where(random, deviation, 1.0)
    d2 = jnp.log(forward / jnp.where(random, payoff.strike, 1.0)) / deviation - deviation / 2
    certain = (forward >= payoff.strike) == (payoff.side > 0)

    def in_the_money(d: Array) -> Array:
        return jnp.where(random, normal_cdf(payoff.side * d), certain)

    return payoff.units * forward * in_the_money(d2 + deviation) + payoff.cash * in_the_money(d2)


def european(payoff: Threshold, market: OneAsset, maturity: Array) -> Array:
    """Today's value of the payoff at maturity, in a market that is lognormal but for its events."""
    forward = market.net_spot(maturity) * jnp.exp(market.carry(maturity))
    variance = market.variance(maturity)
    if (events := market.event_jumps) is None:
        mean = black(payoff, forward, root(variance))
    else:
        chances, factors, noise = events.lognormals(maturity + 0 * (forward + variance))
        deviation = root(market.local_variance(0 * maturity, maturity, forward) + noise)
        mean = (chances * black(payoff, forward * factors, deviation)).sum(0)
    return jnp.exp(market.log_discount(maturity)) * mean
