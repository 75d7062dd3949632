"""The chances of a price and its variance together, carried forwards, as (nodes, variances).

A step is the transpose of one that carries values backwards (Wyns and in 't Hout, 2018). So it
keeps the sum of the chances and the forward, and a price is the same from either end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.core.numerics import divide
from jaxtree.core.solvers.tridiagonal import THETA
from jaxtree.markets.local_vol import LocalVol
from jaxtree.methods.finite_difference.adi import Direction, Plane
from jaxtree.methods.finite_difference.boundaries import Boundary, Gaps
from jaxtree.methods.finite_difference.dates import elapsed, march
from jaxtree.methods.finite_difference.variance_axis import (
    variance_mesh,
    with_variance,
)

_VARIANCES = 64
"""The intervals between the variance's nodes."""

FIRST = 5e-4
"""The longest first period, in years, that is short enough to damp."""

LONGEST, _MOST_STEPS = 0.2, 16
"""A step spans at most this share of the time up to its end, in so many or fewer to a period."""


class JointSteps(NamedTuple):
    market: LocalVol
    levels: np.ndarray
    factors: Array

    @classmethod
    def on(cls, market: LocalVol, levels: np.ndarray, stride: int = 1) -> "JointSteps":
        process = market.variance_process
        assert process is not None
        return cls(
            market, levels, variance_mesh(process, market.times[:, -1], _VARIANCES // stride)
        )

    def today(self, chances: Array) -> Plane:
        return chances * (np.arange(self.factors.size) == self.factors.size // 2)

    def step(
        self, chances: Plane, variance: Array, start: Array, end: Array, damped: Array
    ) -> Plane:
        """The log level has this `variance` where that of Heston is at its mean.

        Short steps may be `damped`, as they must be while the chances are all on one node.
        """
        gaps = Gaps(*(jnp.asarray(own, chances.dtype) for own in _gaps(self.levels)))
        price = Direction(0, gaps, variance * (self.levels**2).astype(chances.dtype))
        process = self.market.variance_process
        assert process is not None
        times = map(self.market.process_time, (start, end))
        splitting = with_variance(price, 1, process, self.factors, *times)
        splitting = splitting._replace(
            theta=jnp.where(damped, THETA, splitting.theta).astype(chances.dtype)
        )
        _, transposed = jax.vjp(lambda v: splitting.step(True, v, Boundary([gaps])), 0 * chances)
        return transposed(chances)[0]

    def across(
        self, chances: Plane, variance: Array, start: Array, end: Array, reversible: bool
    ) -> Plane:
        """In as many steps as the period needs. Those from today begin short."""
        growth = jnp.log((end + 1e-30) / (start + 1e-30)) / -np.log1p(-LONGEST)
        steps = jax.lax.stop_gradient(jnp.minimum(jnp.ceil(growth - 0.01), _MOST_STEPS))
        steps = jnp.where(end > start, jnp.maximum(steps, 1), 0)
        grading = jax.lax.stop_gradient(divide(end**0.5 - start**0.5, end**0.5 + start**0.5))

        def step(chances: Plane, done: Array) -> Plane:
            first, last = (elapsed(done + k, steps, grading) for k in (0, 1))
            begin, finish = (start + share * (end - start) for share in (first, last))
            return self.step(
                chances, (last - first) * variance, begin, finish, (start == 0) & (end <= 2 * FIRST)
            )

        return march(step, chances, steps, _MOST_STEPS, reversible, group=1)


def _gaps(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In float64, since the closest nodes would round in float32."""
    gaps = np.diff(levels, axis=0)
    return np.pad(gaps, ((1, 0), (0, 0))), np.pad(gaps, ((0, 1), (0, 0)))
