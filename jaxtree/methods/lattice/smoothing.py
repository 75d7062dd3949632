"""Jumps and kinks between the nodes of a lattice, as weights that are smooth in the market."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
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

_POINTS, _GENERATOR = 13, (1, 5, 3, 2, 4, 6)
"""A rank-1 lattice rule, whose points lie evenly along every axis of a cell."""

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


def cell_mean(payoff: Payoff, prices: Prices, strides: Strides) -> Array:
    """The amount's mean around each node, which adds an error of order 1/steps.

    In some markets a kink runs along a row of nodes, which then all cross it at once. Without a
    mean, the price would swing by half a per cent, and its derivatives by a tenth.
    """
    turns = np.outer(np.arange(1, _POINTS), np.resize(_GENERATOR, strides.shape[1])) / _POINTS
    growths = jnp.exp(matmul(jnp.asarray(turns - turns.round(), strides.dtype), strides.T))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add(amounts: Array, growth: Array) -> tuple[Array, None]:
        return amounts + payoff.amount(list(map(operator.mul, prices, growth))), None

    return jax.lax.scan(add, payoff.amount(prices), growths)[0] / _POINTS


@jax.custom_jvp
def with_even_slopes(payoff: Payoff, prices: Prices, strides: Strides) -> Array:
    """The amount, with the derivatives of its `cell_mean`, less that error."""
    return payoff.amount(prices)


@with_even_slopes.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    strides = jax.lax.stop_gradient(primals[2])

    def mean(payoff: Payoff, prices: Prices) -> Array:
        narrow, wide = (cell_mean(payoff, prices, cells * strides) for cells in (1, 2))
        return narrow + (narrow - wide) / 3

    return with_even_slopes(*primals), jax.jvp(mean, primals[:2], tangents[:2])[1]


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
