"""Minimising a smooth function subject to fewer equations than unknowns.

Optax and Optimistix have no equality constraints, and their least-squares solvers factor a matrix
as large as the unknowns, where one as large as the equations will do.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

from jaxtree.core.numerics import matmul

Vector = Float[Array, " unknowns"]
Function = Callable[[Vector], Array]


class _Search(NamedTuple):
    x: Vector
    merit: Array
    damping: Array
    steps: Array


def project(equations: Function, x: Vector, max_steps: int) -> Vector:
    """A nearby root of `equations`, or the best point found, by damped Gauss-Newton steps."""
    eps = jnp.finfo(x.dtype).eps

    def step(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
        s, misses = state
        jacobian = jax.jacrev(equations)(s.x)
        trial = s.x - matmul(_solve_gram(jacobian, misses, s.damping * s.merit), jacobian)
        trial_misses = equations(trial)
        better = (merit := jnp.linalg.norm(trial_misses)) < s.merit
        return _accept_if(better, s, trial, merit), jnp.where(better, trial_misses, misses)

    def unfinished(state: tuple[_Search, Array]) -> Array:
        s, _ = state
        return (s.merit > 8 * eps) & (s.steps < max_steps) & (s.damping < 1e4)

    misses = equations(x)
    start = _Search(x, jnp.linalg.norm(misses), jnp.asarray(0.1, x.dtype), jnp.asarray(0))
    return jax.lax.while_loop(unfinished, step, (start, misses))[0].x


def along(equations: Function, x: Vector, direction: Vector) -> Vector:
    """The part of `direction` that leaves the equations unchanged, to first order."""
    jacobian = jax.jacrev(equations)(x)
    return direction - matmul(_solve_gram(jacobian, matmul(jacobian, direction)), jacobian)


def descend(objective: Function, equations: Function, x: Vector, max_steps: int) -> Vector:
    """A local minimum of `objective` among the roots of `equations`, from one such root.

    Each step is a damped Newton step along the roots' tangent space, projected back onto them.
    """
    eps = jnp.finfo(x.dtype).eps
    allowed = jnp.maximum(jnp.linalg.norm(equations(x)), 64 * eps)
    identity = jnp.eye(len(x), dtype=x.dtype)

    def step(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
        s, _ = state
        jacobian, gradient = jax.jacrev(equations)(s.x), jax.grad(objective)(s.x)
        inverse = _solve_gram(jacobian, jacobian)
        normal = matmul(jacobian.T, inverse)
        tangent = identity - normal
        lagrangian = _lagrangian(objective, equations)
        hessian = jax.hessian(lagrangian)(s.x, -matmul(inverse, gradient))
        system = matmul(tangent, matmul(hessian, tangent)) + normal + s.damping * identity
        # Too little damping makes the factor NaN, and the step is then rejected.
        move = cho_solve(cho_factor(system), matmul(tangent, gradient))
        trial = project(equations, s.x - move, 8)
        merit = objective(trial)
        better = merit <= s.merit + 64 * eps * (s.merit + 1e-2)
        better &= jnp.linalg.norm(equations(trial)) <= allowed
        settled = (jnp.abs(move).max() < jnp.sqrt(eps)) & (s.damping < 1e-3)
        return _accept_if(better, s, trial, merit), settled

    def unfinished(state: tuple[_Search, Array]) -> Array:
        s, settled = state
        return ~settled & (s.steps < max_steps) & (s.damping < 1e8)

    start = _Search(x, objective(x), jnp.asarray(1.0, x.dtype), jnp.asarray(0))
    return jax.lax.while_loop(unfinished, step, (start, jnp.asarray(False)))[0].x


def with_implicit_derivative(objective: Function, equations: Function, x: Vector) -> Vector:
    """The constrained minimum `x`, differentiable in what the two functions close over.

    The derivative is that of the optimality conditions, by the implicit function theorem.
    """
    inverse = _solve_gram(*[jax.jacrev(equations)(x)] * 2)
    multipliers = -matmul(inverse, jax.grad(objective)(x))
    solution = jax.lax.stop_gradient(jnp.concatenate([x, multipliers]))
    lagrangian = _lagrangian(objective, equations)
    # Equations that repeat each other, as with perfect correlation, make the system singular.
    ridge = jnp.finfo(x.dtype).eps * (jnp.arange(len(solution)) >= len(x))

    def solve_linear(linear: Function, right: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(right) - jnp.diag(ridge), right)

    optimality = jax.grad(lambda both: lagrangian(both[: len(x)], both[len(x) :]))
    return jax.lax.custom_root(optimality, solution, lambda _, s: s, solve_linear)[: len(x)]


def _lagrangian(objective: Function, equations: Function) -> Callable[[Vector, Array], Array]:
    return lambda x, multipliers: objective(x) + matmul(multipliers, equations(x))


def _solve_gram(jacobian: Array, right: Array, damping: Array | float = 0.0) -> Array:
    gram = matmul(jacobian, jacobian.T)
    floor = 4 * jnp.finfo(gram.dtype).eps * jnp.diag(gram).max()
    return cho_solve(cho_factor(gram + jnp.diag(jnp.full(len(gram), damping + floor))), right)


def _accept_if(better: Array, s: _Search, trial: Vector, merit: Array) -> _Search:
    return _Search(
        jnp.where(better, trial, s.x),
        jnp.where(better, merit, s.merit),
        s.damping * jnp.where(better, 0.3, 4.0).astype(s.damping.dtype),
        s.steps + 1,
    )
