"""Robust least squares within bounds, by Levenberg and Marquardt's method.

    minimise Σ ρ(rᵢ),    ρ(r) = r² / 2 up to a cutoff c, and c² (1/2 + log(|r| / c)) beyond.

The cutoff is a multiple of the usual miss. So it is least squares unless a few misses are far
larger than the rest, which then hardly pull. Optimistix has neither bounds nor such a loss.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtree.core.loops import chosen
from jaxtree.core.numerics import divide, matmul
from jaxtree.core.solvers.factors import solve_positive

Vector = Float[Array, " unknowns"]

_CUTOFF, _USUAL = 4.0, 0.75
"""A miss is an outlier beyond the first multiple of the second quantile."""

_FIRST_DAMPING, _LONGEST_STEP = 1e-3, 2.0
"""The unknowns are in units in which 1 is a large change."""


class Iterate(NamedTuple):
    x: Vector
    misses: Float[Array, " rows"]
    jacobian: Float[Array, "rows unknowns"]


class Solution(NamedTuple):
    point: Iterate
    steps: Array
    converged: Array


class LeastSquares(NamedTuple):
    """`misses` is 0 in the rows that are not `used`. One within `noise` is never an outlier."""

    misses: Callable[[Vector], Array]
    used: Bool[Array, " rows"]
    noise: Array
    lower: Vector
    upper: Vector

    def at(self, x: Vector) -> Iterate:
        jacobian, misses = jax.jacfwd(lambda x: (self.misses(x),) * 2, has_aux=True)(x)
        return Iterate(x, misses, jacobian)

    def cutoff(self, point: Iterate) -> Array:
        """A few rows can always be met exactly, so those do not show what is usual."""
        rows = self.used.sum()
        rank = jnp.maximum(jnp.ceil(_USUAL * rows).astype(rows.dtype), 2 * len(point.x) + 1)
        usual = jnp.sort(abs(point.misses))[-1 - jnp.maximum(rows - rank, 0)]
        return _CUTOFF * jnp.maximum(usual, self.noise)

    def weights(self, point: Iterate) -> Array:
        cutoff = self.cutoff(point)
        return self.used * cutoff**2 / jnp.maximum(point.misses**2, cutoff**2)

    def gradient(self, point: Iterate) -> Vector:
        return matmul(self.weights(point) * point.misses, point.jacobian)

    def gram(self, point: Iterate) -> Float[Array, "unknowns unknowns"]:
        return matmul(point.jacobian.T * self.weights(point), point.jacobian)

    def is_free(self, point: Iterate) -> Bool[Array, " unknowns"]:
        """Not pressed against a bound."""
        x, gradient = point.x, self.gradient(point)
        return ~(((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0)))

    def solve(self, starts: Float[Array, "starts unknowns"], tolerance: float) -> Solution:
        """The best from each of the starts in turn, until one has all but outliers within noise.

        A descent ends once a step promises less than the share `tolerance` of the loss.
        """

        def attempt(state: tuple[Solution, Array]) -> tuple[Solution, Array]:
            best, tried = state
            found = self._descend(starts[tried], tolerance)
            cutoff = jnp.fmin(self.cutoff(best.point), self.cutoff(found.point))
            old, new = (_loss(own.point, cutoff) for own in (best, found))
            steps = best.steps + found.steps
            return chosen(new < old * (1 - 1e-6), found, best)._replace(steps=steps), tried + 1

        def is_poor(state: tuple[Solution, Array]) -> Array:
            best, tried = state
            return (tried < len(starts)) & ~(self.cutoff(best.point) <= _CUTOFF * self.noise)

        return jax.lax.while_loop(is_poor, attempt, (self._blank(starts[0]), jnp.int32(0)))[0]

    def _blank(self, x: Vector) -> Solution:
        misses = jnp.full(len(self.used), jnp.nan, x.dtype)
        return Solution(Iterate(x, misses, misses[:, None] * x), jnp.int32(0), jnp.array(False))

    def _descend(self, start: Vector, tolerance: float, most: int = 100) -> Solution:
        """The misses are computed in one place, since each would be compiled by itself."""
        eps = float(jnp.finfo(start.dtype).eps)

        def step(state: tuple[Solution, Vector, Array, Array]) -> tuple:
            (best, steps, _), x, promised, damping = state
            trial = self.at(x)
            cutoff = jnp.where(steps == 0, self.cutoff(trial), self.cutoff(best))
            gain = _loss(best, cutoff) - _loss(trial, cutoff)
            best = chosen(gain > 0, trial, best)
            change = jnp.select([gain > 0.75 * promised, gain > 0.25 * promised], [0.1, 0.7], 6.0)
            damping = jnp.maximum(damping * jnp.where(steps == 0, 1, change), eps)
            x, promised = self._proposal(best, damping)
            is_done = abs(promised) <= max(tolerance, 16 * eps) * _loss(best, self.cutoff(best))
            # Along a flat valley, a descent may creep on for long after the rows are all met.
            is_done |= (steps >= most // 2) & (abs(best.misses).max() <= self.noise / 10)
            is_done |= abs(x - best.x).max() <= eps**0.6
            return Solution(best, steps + 1, is_done), x, promised, damping

        def is_busy(state: tuple[Solution, Vector, Array, Array]) -> Array:
            (_, steps, is_done), x, *_ = state
            return ~is_done & (steps < most) & jnp.isfinite(x).all()

        zero = jnp.zeros((), start.dtype)
        state = self._blank(start), start, zero, zero + _FIRST_DAMPING
        return jax.lax.while_loop(is_busy, step, state)[0]

    def _proposal(self, point: Iterate, damping: Array) -> tuple[Vector, Array]:
        """The next point, and by how much the loss should fall there."""
        gradient, gram, free = self.gradient(point), self.gram(point), self.is_free(point)
        ridge = damping * jnp.diag(gram).max() + jnp.finfo(gram.dtype).tiny ** 0.5
        damped = gram * free * free[:, None] + ridge * jnp.eye(len(gram), dtype=gram.dtype)
        move = -solve_positive(damped, gradient * free)
        move /= jnp.maximum(1, abs(move).max() / _LONGEST_STEP)
        x = jnp.clip(point.x + move, self.lower, self.upper)
        move = x - point.x
        return x, -matmul(move, gradient + matmul(gram, move) / 2)

    def deviations(self, point: Iterate) -> Vector:
        """The standard errors, for misses that are no surer than `noise` spread evenly."""
        weights, gram = self.weights(point), self.gram(point)
        spare = jnp.maximum(weights.sum() - len(point.x), 1)
        variance = jnp.maximum(((weights * point.misses) ** 2).sum() / spare, self.noise**2 / 3)
        values, vectors = jnp.linalg.eigh(gram)
        is_seen = values > len(gram) * 16 * jnp.finfo(gram.dtype).eps * values[-1]
        errors = jnp.sqrt(variance * matmul(vectors**2, is_seen / jnp.where(is_seen, values, 1)))
        return jnp.where(matmul(vectors**2, 1.0 * ~is_seen) > 1e-4, jnp.inf, errors)


def _loss(point: Iterate, cutoff: Array) -> Array:
    """Infinite where the misses or their derivatives are not numbers."""
    squares = divide(point.misses, cutoff) ** 2
    loss = cutoff**2 / 2 * (jnp.minimum(squares, 1) + jnp.log(jnp.maximum(squares, 1))).sum()
    return jnp.where(jnp.isfinite(point.misses.sum() + point.jacobian.sum()), loss, jnp.inf)
