"""One axis of a lattice: a standard Brownian motion on [0, 1], on a window of nodes.

Time on an axis is the share of the option's life. A *clock* is what the axis needs to know of one
moment. An axis gives the nodes at a clock, and the matrix that takes expectations from one clock
back to an earlier one, however many steps lie between.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxtree.core.numerics import GAUSS_HERMITE_POINTS, log_binomials, log_cosh, normal_rule


class AxisTime(NamedTuple):
    """`moves` whole binomial steps have been taken by `time`."""

    time: Array
    moves: Array


@dataclass(frozen=True)
class BinomialAxis:
    """Steps of ±1/√steps with equal probabilities. With no steps, the component is dropped.

    If `fractional`, the part of a step that is left before a date is a small trinomial move.
    Otherwise the axis waits until a whole step is due.
    """

    steps: int
    width: int
    fractional: bool

    @property
    def spacing(self) -> float:
        return 2 / math.sqrt(max(self.steps, 1))

    def clocks(self, times: Array) -> AxisTime:
        slack = 16 * self.steps * jnp.finfo(times.dtype).eps
        if not self.fractional:
            return AxisTime(times, jnp.floor(times * self.steps + slack))
        return AxisTime(
            times, jnp.cumsum(jnp.floor(jnp.diff(times, prepend=0) * self.steps + slack))
        )

    def root(self) -> int:
        return (self.width - 1) // 2

    def _ups(self, clock: AxisTime) -> Array:
        lowest = jnp.floor((clock.moves + self.width % 2) / 2) - self.root()
        return lowest + jnp.arange(self.width)

    def nodes(self, clock: AxisTime) -> Array:
        return (self._ups(clock) - clock.moves / 2) * self.spacing

    def transition(self, start: AxisTime, end: AxisTime) -> Float[Array, "width width"]:
        moves = end.moves - start.moves
        first = self._ups(end)[0] - self._ups(start)[0]
        ups = first + jnp.arange(-self.width, self.width + 1)
        possible = jnp.clip(ups, 0, moves)
        log_ways = -gammaln(possible + 1) - gammaln(moves - possible + 1)
        probs = jnp.where(ups == possible, jnp.exp(log_ways - log_ways.max()), 0.0)
        spread = ((end.time - start.time) * self.steps - moves) / 8 if self.fractional else 0.0
        return _banded(probs[1:-1] + spread * jnp.diff(probs, 2))

    def log_mean_exp(self, loading: Array, clock: AxisTime) -> Array:
        """log E exp(loading × position), which a drift must offset to keep the forward."""
        left = clock.time - clock.moves / self.steps if self.fractional else 0.0
        return clock.moves * log_cosh(loading * self.spacing / 2) + left * loading**2 / 2

    def final_law(self) -> tuple[np.ndarray, np.ndarray]:
        ups = np.arange(self.steps + 1)
        ways = np.exp(log_binomials(self.steps)[ups])
        return (ups - self.steps / 2) * self.spacing, ways / ways.sum()


@dataclass(frozen=True)
class NormalAxis:
    """An even grid from `low` to `high`, weighted by the normal law itself."""

    width: int
    low: Array
    high: Array

    @property
    def spacing(self) -> Array:
        return (self.high - self.low) / (self.width - 1)

    def clocks(self, times: Array) -> AxisTime:
        return AxisTime(times, jnp.zeros_like(times))

    def root(self) -> Array:
        return jnp.round(-self.low / self.spacing).astype(int)

    def nodes(self, clock: AxisTime | None = None) -> Array:
        return (jnp.arange(self.width) - self.root()) * self.spacing

    def transition(self, start: AxisTime, end: AxisTime) -> Float[Array, "width width"]:
        variance = (end.time - start.time) / self.spacing**2
        gap = jnp.abs(jnp.arange(1 - self.width, self.width))
        # Sampling a narrow bell loses its variance, so there five weights match the moments.
        far = jnp.maximum(variance * (3 * variance - 1) / 24, 0.0)
        near = variance / 2 - 4 * far
        narrow = jnp.select([gap == 0, gap == 1, gap == 2], [1 - 2 * (near + far), near, far])
        wide = jnp.exp(-(gap**2) / (2 * jnp.maximum(variance, 0.5)))
        return _banded(jnp.where(variance < 0.9, narrow, jnp.where(wide > 1e-18, wide, 0.0)))

    def log_mean_exp(self, loading: Array, clock: AxisTime) -> Array:
        return clock.time * loading**2 / 2

    def final_law(self) -> tuple[np.ndarray | Array, np.ndarray | Array]:
        if self.width <= GAUSS_HERMITE_POINTS:
            return normal_rule(self.width)
        return self.nodes(), jax.nn.softmax(-(self.nodes() ** 2) / 2)


Axis = BinomialAxis | NormalAxis


def _banded(weights: Array) -> Array:
    """The matrix with these weights on its diagonals, each row scaled to sum to 1."""
    width = (len(weights) + 1) // 2
    rows = jnp.tile(jnp.pad(weights, (0, 1)), width)[: width * len(weights)]
    matrix = rows.reshape(width, len(weights))[:, width - 1 :]
    return matrix / jnp.maximum(matrix.sum(1, keepdims=True), 1e-30)
