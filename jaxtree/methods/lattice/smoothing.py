"""Jumps that fall between the nodes of a lattice, as weights that are smooth in the market."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.contracts.payoffs import Payoff
from jaxtree.contracts.triggers import Trigger
from jaxtree.contracts.underlyings import Prices
from jaxtree.core import smoothing
from jaxtree.core.numerics import divide, matmul, root, total

_OVERSHOOT = 0.5825971579390107
"""-ζ(½)/√(2π): how far a normal walk overshoots a level, in deviations of one step."""

_SOFT_OVERSHOOT = 0.0255
"""What a smoothed check adds to that, times (spacing / deviation)⁴: a fit to the walk's
Wiener-Hopf equation, good to 0.003 for ratios up to 1.2."""

Strides = Float[Array, "assets axes"]
"""How much each log price changes from one node to the next along each axis."""


def amount(payoff: Payoff, prices: Prices, strides: Strides | None) -> Array:
    threshold = payoff.threshold
    if strides is None or threshold is None or not threshold.jumps:
        return payoff.amount(prices)
    level, along = jax.linearize(threshold.level, list(prices))
    changes = (along([p * s for p, s in zip(prices, axis, strict=True)]) for axis in strides.T)
    spacing = jax.lax.stop_gradient(root(total(change**2 for change in changes)))
    soft = threshold.cash * smoothing.step(threshold.side * (level - threshold.strike), 2 * spacing)
    return jnp.where(spacing > 0, soft, payoff.amount(prices))


def spread(strides: Strides) -> Float[Array, "assets assets"]:
    """The covariance of the log prices over which a user's jump is spread, as a digital's is."""
    return 4 * matmul(strides, strides.T)


def hit(trigger: Trigger, prices: Prices, strides: Strides, step_deviation: Array) -> Array:
    """The weight of a hit. A barrier that is always watched is checked at each step, and moved in
    by the mean overshoot to make up for it (Broadie, Glasserman and Kou, 1997)."""
    asset = trigger.on
    assert isinstance(asset, int)
    beyond = trigger.side * jnp.log(prices[asset] / trigger.level)
    spacing = jax.lax.stop_gradient(root((strides[asset] ** 2).sum()))
    if trigger.times is None:
        deviation = step_deviation[asset]
        beyond += (_OVERSHOOT + _SOFT_OVERSHOOT * divide(spacing, deviation) ** 4) * deviation
    return smoothing.step(beyond, spacing)
