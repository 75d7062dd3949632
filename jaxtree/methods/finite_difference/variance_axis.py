"""A stochastic variance as a mesh's second factor. Arrays have shape (1, nodes).

The factor is y = v / m, the variance over its mean m(t), which starts at 1 and reverts to 1:

    dy = κθ / m (1 - y) dt + σ √(y / m) dZ.

So today's variance is the middle node, and however small σ is, no drift carries y off the mesh.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.core.numerics import divide, larger, root
from jaxtree.core.smoothing import neighbours
from jaxtree.core.solvers.tridiagonal import System
from jaxtree.markets.square_root import SquareRoot
from jaxtree.methods.finite_difference.adi import Direction, Plane, Splitting
from jaxtree.methods.finite_difference.boundaries import Gaps

_REACH, _LEAST_SPREAD = 4.0, 0.01
"""In the `spread` of √y, and the least of that which the mesh allows for."""


_THETA = 0.5
"""That of `adi.py`. With its usual one, long steps are unstable under a variance's drift."""


def variance_mesh(process: SquareRoot, maturity: Array, intervals: int) -> Array:
    """The gaps in √y grow at a steady rate, so that 1 lies in the middle. Exercise comes at a low
    variance, which Brennan and Schwartz's solve needs at the last nodes."""
    process, maturity = jax.lax.stop_gradient((process, maturity))
    spread = process.spread(maturity * np.array([[0.25], [1]], maturity.dtype)).max()
    up = _REACH * jnp.clip(spread, _LEAST_SPREAD, 100)
    down, places = jnp.minimum(up, 1), jnp.linspace(1, -1, intervals + 1, dtype=up.dtype)
    growth = larger(1e-3, jnp.log(up / down))
    return larger(0.0, 1 - down * jnp.expm1(growth * places) / jnp.expm1(-growth))[None] ** 2


class Reversion(NamedTuple):
    """The chances that y moves to the node before and after, over a step."""

    before: Array
    after: Array

    @classmethod
    def of(cls, gaps: Gaps, variance: Array, drift: Array) -> "Reversion":
        """They match its mean, and also its variance unless one would then be negative.

        The `drift` is towards the later nodes.
        """
        least = larger(drift * gaps.after, -drift * gaps.before)
        variance, (before, after) = larger(variance, least), gaps.rates
        before, after = (
            before * (variance - drift * gaps.after),
            after * (variance + drift * gaps.before),
        )
        inwards = divide(drift, gaps.before + gaps.after)
        return cls(
            jnp.where(gaps.after > 0, before, -inwards), jnp.where(gaps.before > 0, after, inwards)
        )

    def change(self, values: Plane) -> Plane:
        below, above = neighbours(values, 1)
        return self.before * (below - values) + self.after * (above - values)

    def system(self, right: Plane, theta: Array | float) -> tuple[System, Array]:
        return System(*self, right), theta + jnp.zeros((1, 1), right.dtype)


def with_variance(
    price: Direction,
    rising: Array | int,
    process: SquareRoot,
    factors: Array,
    start: Array,
    end: Array,
) -> Splitting:
    """A step between two times. `price` has the mean variance, and its nodes are `rising` or -1."""
    length, gaps = end - start, Gaps.of(factors, 1)
    mean = process._replace(v0=process.mean(start)).integral(length)
    pace = divide(length, divide(mean, length) + 1e-10)
    variance, drift = process.sigma**2 * pace, process.kappa * process.theta * pace * (factors - 1)
    covariance = -rising * process.rho * process.sigma * root(pace * price.variance) * factors
    before, after = gaps.rates

    def mixed(values: Plane) -> Plane:
        slopes = price.slope(values)
        below, above = neighbours(slopes, 1)
        own = before * gaps.after * (slopes - below) + after * gaps.before * (above - slopes)
        return covariance * own

    first = price._replace(variance=price.variance * factors)
    return Splitting(first, Reversion.of(gaps, variance * factors, drift), mixed, theta=_THETA)
