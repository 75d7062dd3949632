"""The American put's exercise boundary and price, by Andersen, Lake and Offengenden (2016).

Everything is in units of the strike and of the option's life, so that nodes, quadrature points and
the interpolation between them are constants. The last axis of every array runs over options.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev, legendre

from jaxtree.core.numerics import computed_once, divide, larger, matmul, root, total
from jaxtree.methods.analytic.quick_normal import cdf, pdf

_PARABOLA = 0.41
"""Where the yield exceeds the rate, the boundary's depth near maturity is the root of this times
the variance (Evans, Kuske and Keller, 2002). Elsewhere a logarithm of the time takes its place."""
_SLOPE, _ONSET, _LEAST, _STRIDE, _BRAKE = 0.56, 27.0, 2.5, 1.1, 0.68
"""That logarithm in the first guess, and the length of a step. They were fitted by least squares to
leave the least error after three steps, on seeded options from all over the usual regime."""


class Resolution(NamedTuple):
    """Chebyshev nodes, points for each node's integral, iterations, and points for the price."""

    nodes: int
    quadrature: int
    iterations: int
    points: int


class ScaledPut(NamedTuple):
    """Rate × life, yield × life and vol × √life, for a put that has one boundary."""

    interest: Array
    dividends: Array
    deviation: Array

    @property
    def log_limit(self) -> Array:
        """The log of the boundary at maturity."""
        above = self.dividends > self.interest
        return jnp.log(jnp.where(above, self.interest, 1.0) / jnp.where(above, self.dividends, 1.0))

    def scores(self, log_ratio: Array, time: Array) -> tuple[Array, Array]:
        """Black and Scholes's d₂ and d₁ for a log of spot over strike."""
        root_time = jnp.sqrt(time)
        d2 = (log_ratio * (1 / root_time) + (self.interest - self.dividends) * root_time) * (
            1 / self.deviation
        ) - self.deviation / 2 * root_time
        return d2, d2 + self.deviation * root_time


Depths = Float[Array, "nodes options"]
"""How far the log of the boundary lies below its limit, at each node."""


@functools.cache
def _nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The roots of the nodes' times to maturity, and the map from values to coefficients."""
    z = (1 - np.cos(np.pi * np.arange(count + 1) / count)) / 2
    return z[1:], np.linalg.inv(chebyshev.chebvander(2 * z - 1, count))[:, 1:]


@functools.cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """A rule on [0, 1] in the angle of t = sin², which takes a square root out of both ends."""
    x, weights = legendre.leggauss(count)
    angle = np.pi / 4 * (x + 1)
    return np.sin(angle) ** 2, np.pi / 4 * weights * np.sin(2 * angle)


def depth_at(depths: Depths, remaining: Array) -> Array:
    """The depth at any times to maturity. Its square is what is smooth in the root of time."""
    coefficients = matmul(jnp.asarray(_nodes(len(depths))[1], depths.dtype), depths**2)
    x = 2 * root(remaining) - 1
    zero = jnp.zeros_like(x * coefficients[0])

    def clenshaw(sums: tuple[Array, Array], coefficient: Array) -> tuple[tuple, None]:
        return (coefficient + 2 * x * sums[0] - sums[1], sums[0]), None

    (first, second), _ = jax.lax.scan(clenshaw, (zero, zero), coefficients, reverse=True)
    return root(first - x * second)


def _interpolation(nodes: int, remaining: np.ndarray) -> Float[np.ndarray, "*times nodes"]:
    return chebyshev.chebvander(2 * np.sqrt(remaining) - 1, nodes) @ _nodes(nodes)[1]


def _depth_at_fixed(depths: Depths, remaining: np.ndarray) -> Array:
    """`depth_at` for times that all options share: one matrix product."""
    weights = jnp.asarray(_interpolation(len(depths), remaining.ravel()), depths.dtype)
    return root(matmul(weights, depths**2)).reshape(*remaining.shape, -1)


@jax.custom_jvp
def _sum(terms: Array) -> Array:
    """A short one is unrolled, so that it fuses with the terms and they are never stored."""
    if len(terms) <= 8:
        return computed_once(total(terms))
    if len(terms) > 128 or len(terms) % 4:
        return terms.sum(0)
    return _sum(total(jnp.split(computed_once(terms), 4)))


_sum.defjvps(lambda change, *_: change.sum(0))  # whose transpose is a mere broadcast


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def boundary(
    put: ScaledPut, resolution: Resolution, stiff: bool, start: Depths | None = None
) -> Depths:
    """The fixed point of `_improvement`. `start` is a boundary on other nodes, to refine."""
    times = _nodes(resolution.nodes)[0] ** 2
    improved = _improvement(put, resolution, stiff)
    # System A falls short without a drift, and overshoots with a strong one.
    drift = larger(0.0, (put.interest - put.dividends) / put.deviation)
    brake = 0 if stiff else _BRAKE * drift**2 * times[:, None].astype(drift.dtype)
    share = _STRIDE / (1 + brake)
    guess = _first_guess(put, times) if start is None else _depth_at_fixed(start, times)

    def iterate(_: int, depths: Depths) -> Depths:
        earlier = _depth_at_fixed(depths, _earlier_times(resolution))
        return depths + share * (improved(depths, earlier) - depths)

    return jax.lax.fori_loop(0, resolution.iterations, iterate, guess)


@boundary.defjvp
def _(resolution: Resolution, stiff: bool, primals: Any, tangents: Any) -> tuple[Depths, Depths]:
    """By the implicit function theorem.

    With its own copy of the put and of the earlier depths, each node's equation stands alone. So
    one reverse pass differentiates them all.
    """
    (put, start), nodes = primals, resolution.nodes
    depths = boundary(put, resolution, stiff, start)
    remaining = _earlier_times(resolution)
    earlier = _depth_at_fixed(depths, remaining)

    def residuals(put: ScaledPut, depths: Depths, earlier: Array) -> Array:
        return (depths - _improvement(put, resolution, stiff)(depths, earlier)).sum()

    copies = ScaledPut(*(jnp.broadcast_to(own, depths.shape) for own in put))
    in_put, in_own, in_earlier = jax.grad(residuals, (0, 1, 2))(copies, depths, earlier)
    basis = jnp.asarray(_interpolation(nodes, remaining)[..., None], depths.dtype)
    jacobian = depths * total(basis * computed_once(divide(in_earlier, earlier))[:, :, None])
    jacobian += np.eye(nodes, dtype=depths.dtype)[..., None] * in_own
    slopes = _eliminated(jnp.concatenate([computed_once(jacobian), jnp.stack(in_put, 1)], 1))
    return depths, -total(slopes[:, nodes + i] * change for i, change in enumerate(tangents[0]))


def _earlier_times(resolution: Resolution) -> Float[np.ndarray, "quadrature nodes"]:
    """The times to maturity at the points of each node's integral."""
    return np.outer(1 - _rule(resolution.quadrature)[0], _nodes(resolution.nodes)[0] ** 2)


def _improvement(
    put: ScaledPut, resolution: Resolution, stiff: bool
) -> Callable[[Depths, Array], Depths]:
    """A step towards the boundary.

    The paper's system A, from smooth pasting, converges in a few steps unless the drift is strong.
    Its system B, from value matching, is steady but slow. Both have the same fixed point, and so
    has any sum of them. `stiff` options add B with a weight of drift over variance, at which its
    shortfall cancels the overshoot of A, and a few steps do at any drift.
    """
    dtype = put.deviation.dtype
    times, (shares, weights) = _nodes(resolution.nodes)[0] ** 2, _rule(resolution.quadrature)
    time, lags, weights = (
        jnp.asarray(array[..., None], dtype)
        for array in (times, np.outer(shares, times), np.outer(weights, times))
    )
    limit = put.log_limit
    weight = jax.lax.stop_gradient(larger(0.0, put.interest - put.dividends) / put.deviation**2)
    final = [jnp.exp(-rate * time) for rate in put[:2]]
    running = [rate * weights * jnp.exp(-rate * lags) for rate in put[:2]]

    def terms(log_ratio: Array, time: Array) -> tuple[Array, Array]:
        d2, d1 = put.scores(log_ratio, time)
        scale = 1 / put.deviation * time**-0.5
        top, bottom = scale * pdf(d2), scale * pdf(d1) + cdf(d1)
        return (top + weight * cdf(d2), bottom + weight * cdf(d1)) if stiff else (top, bottom)

    def improved(depths: Depths, earlier: Array) -> Depths:
        outright = terms(limit - depths, time)
        lagged = terms(earlier - depths, lags)
        top, bottom = (
            larger(jnp.finfo(dtype).tiny ** 0.4, f * one + _sum(r * many))
            for f, one, r, many in zip(final, outright, running, lagged, strict=True)
        )
        # The boundary is top / bottom. XLA has no vector logarithm in float64, so the log of the
        # new one over the old is taken as 2 (x - 1) / (x + 1), which has the same fixed point.
        old = bottom * jnp.exp(limit - depths)
        return larger(0.0, depths - 2 * (top - old) / (top + old))

    return improved


def _first_guess(given: ScaledPut, times: np.ndarray) -> Depths:
    """From the short-time behaviour towards the perpetual boundary; in float32, for its logs."""
    put = ScaledPut(*(array.astype(jnp.float32) for array in given))
    (interest, dividends, deviation), time = put, times[:, None].astype(np.float32)
    drift = (interest - dividends) / deviation - deviation / 2
    speed = jnp.sqrt(drift**2 + 2 * interest)
    power = jnp.where(drift < 0, divide(2 * interest, speed - drift), speed + drift) / deviation
    deepest = jnp.maximum(put.log_limit + jnp.log1p(1 / jnp.maximum(power, 1e-12)), 1e-12)
    variance = deviation**2 * time
    urgency = ((interest - dividends) ** 2 * time + (interest * time) ** 2) / deviation**2
    near = jnp.maximum(_SLOPE * jnp.log1p(_ONSET / (urgency + 1e-12)), _LEAST)
    near = _PARABOLA + (near - _PARABOLA) * jnp.exp(put.log_limit / jnp.sqrt(variance))
    depths = -deepest * jnp.expm1(-jnp.sqrt(variance * near) / deepest)
    return depths.astype(given.deviation.dtype)


def _eliminated(matrix: Float[Array, "rows columns options"]) -> Array:
    """By Gauss and Jordan, with the options as lanes. A contraction leaves no pivot near zero."""

    def eliminate(matrix: Array, k: Array) -> tuple[Array, None]:
        row = matrix[k] / matrix[k, k]
        is_pivot = jnp.arange(len(matrix))[:, None, None] == k
        return jnp.where(is_pivot, row, matrix - matrix[:, k, None] * row), None

    return jax.lax.scan(eliminate, matrix, jnp.arange(len(matrix)))[0]


def premium(put: ScaledPut, depths: Depths, log_spot: Array, points: int, stiff: bool) -> Array:
    """What early exercise adds to the European put, for a spot above the boundary.

    With `stiff`, the integral is cut where the forward crosses the boundary, since at a low
    volatility its integrand jumps there.
    """
    shares, weights = _rule(points // 2 if stiff else points)
    time, weights = (jnp.asarray(array[:, None], depths.dtype) for array in (shares, weights))
    height = log_spot - put.log_limit
    if stiff:
        cut = jax.lax.stop_gradient(divide(height + depths[-1], put.dividends - put.interest))
        cut = jnp.where((cut > 1e-3) & (cut < 1 - 1e-3), cut, 0.5)
        weights = jnp.concatenate([cut * weights, (1 - cut) * weights])
        time = jnp.concatenate([cut * time, cut + (1 - cut) * time])
        depth = depth_at(depths, 1 - time)
    else:
        depth = _depth_at_fixed(depths, 1 - shares)
    d2, d1 = put.scores(height + depth, time)
    earned = put.interest * jnp.exp(-put.interest * time) * cdf(-d2)
    forgone = put.dividends * jnp.exp(log_spot - put.dividends * time) * cdf(-d1)
    return _sum(weights * (earned - forgone))
