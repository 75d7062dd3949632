"""Convex quadratic programs over non-negative unknowns, by Mehrotra's interior-point method.

JAX's optimisation libraries have no solver for inequality constraints that reaches 1e-9.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array

from jaxtree.core.numerics import matmul

_MOST_STEPS = 80
"""A guard against a program without a solution."""


class QuadraticProgram(NamedTuple):
    """Minimise ½ xᵀ hessian x + gradientᵀ x over x ≥ 0 with `equations @ x = targets`.

    Each element of `ranges @ x` should lie between `low` and `high`, and adds
    ½ miss² / softness where it does not.
    """

    hessian: Array
    gradient: Array
    equations: Array
    targets: Array
    ranges: Array
    low: Array
    high: Array
    softness: Array


class _Point(NamedTuple):
    """`slacks` holds x, then the room below `high` and above `low`; `duals` their multipliers."""

    slacks: Array
    duals: Array
    multipliers: Array


@jax.custom_jvp
def solve(program: QuadraticProgram, start: Array) -> Array:
    """The minimiser, from a positive `start`. Its derivative is that of the KKT conditions."""
    return _solve(program, start).slacks[: len(start)]


@solve.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (program, start), size = primals, len(primals[1])
    point = _solve(*jax.lax.stop_gradient(primals))
    _, change = jax.jvp(lambda program: _residuals(program, point), (program,), (tangents[0],))
    move = _newton(program, point)(change, jnp.zeros_like(point.slacks))
    return solve(program, start), move.slacks[:size]


def _residuals(p: QuadraticProgram, point: _Point) -> tuple[Array, Array, Array]:
    size = len(p.gradient)
    x, (over, under) = point.slacks[:size], jnp.split(point.duals[size:], 2)
    stationarity = matmul(p.hessian, x) + p.gradient + matmul(point.multipliers, p.equations)
    stationarity += matmul(over - under, p.ranges) - point.duals[:size]
    level = matmul(p.ranges, x)
    room = jnp.concatenate([p.high - level, level - p.low]) + p.softness * point.duals[size:]
    return stationarity, matmul(p.equations, x) - p.targets, point.slacks[size:] - room


def _newton(p: QuadraticProgram, point: _Point) -> Callable[..., _Point]:
    """A function from residuals to the step that cancels them, with one factorisation."""
    size = len(p.gradient)
    (x, room), (bound, duals) = (jnp.split(part, [size]) for part in point[:2])
    stiffness = 1 / (room / duals + p.softness)
    matrix = p.hessian + matmul(p.ranges.T * sum(jnp.split(stiffness, 2)), p.ranges)
    factor = cho_factor(matrix + jnp.diag(bound / x + 1e-14 * jnp.diag(matrix)), lower=True)
    along = cho_solve(factor, p.equations.T)
    coupling = matmul(p.equations, along)

    def step(residuals: tuple[Array, Array, Array], products: Array) -> _Point:
        stationarity, equations, ranges = residuals
        penalty = stiffness * (ranges - products[size:] / duals)
        over, under = jnp.split(penalty, 2)
        free = cho_solve(
            factor, -stationarity - products[:size] / x - matmul(over - under, p.ranges)
        )
        multipliers = jnp.linalg.solve(coupling, matmul(p.equations, free) + equations)
        dx = free - matmul(along, multipliers)
        level = matmul(p.ranges, dx)
        d_duals = penalty + stiffness * jnp.concatenate([level, -level])
        return _Point(
            jnp.concatenate([dx, -(products[size:] + room * d_duals) / duals]),
            jnp.concatenate([-(products[:size] + bound * dx) / x, d_duals]),
            multipliers,
        )

    return step


def _solve(p: QuadraticProgram, start: Array) -> _Point:
    def gap(point: _Point) -> Array:
        return (point.slacks * point.duals).mean()

    def advanced(point: _Point, move: _Point, share: float) -> _Point:
        shrink = jnp.maximum((-move.slacks / point.slacks).max(), (-move.duals / point.duals).max())
        return jax.tree.map(lambda a, d: a + d / jnp.maximum(1, shrink / share), point, move)

    def iterate(state: tuple[_Point, Array]) -> tuple[_Point, Array]:
        point, steps = state
        newton, residuals = _newton(p, point), _residuals(p, point)
        products = point.slacks * point.duals
        guess = newton(residuals, products)
        centre = gap(point) * (gap(advanced(point, guess, 1.0)) / gap(point)) ** 3
        move = newton(residuals, products + guess.slacks * guess.duals - centre)
        moved = advanced(point, move, 0.995)
        usable = jnp.isfinite(gap(moved))
        point = jax.tree.map(lambda new, old: jnp.where(usable, new, old), moved, point)
        return point, jnp.where(usable, steps + 1, _MOST_STEPS)

    slacks = jnp.concatenate([start, jnp.ones(2 * len(p.low))])
    scale = 1 + jnp.abs(start * (matmul(p.hessian, start) + p.gradient)).max()
    point = _Point(slacks, scale / slacks, jnp.zeros_like(p.targets))
    return jax.lax.while_loop(
        lambda state: (gap(state[0]) > 1e-16) & (state[1] < _MOST_STEPS),
        iterate,
        (point, jnp.asarray(0)),
    )[0]
