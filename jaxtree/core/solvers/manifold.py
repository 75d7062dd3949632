"""Least squares subject to fewer equations than unknowns.

Optax and Optimistix have no equality constraints, and their least-squares solvers factor a matrix
as large as the unknowns, where one as large as the equations will do. Each loop here evaluates its
problem in one place, with a first step of zero, since each place would be compiled on its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.core.numerics import matmul
from jaxtree.core.solvers.factors import solve_positive

Vector = Float[Array, " unknowns"]

_EASING, _BRAKING = 0.3, 4.0
"""What the damping is multiplied by after a good step, and after a bad one."""


class Problem(Protocol):
    """`misses` start with those of the `equations`. The others' squares are to be small."""

    @property
    def equations(self) -> "Problem": ...

    @property
    def equation_count(self) -> int: ...

    def misses(self, x: Vector) -> Array: ...

    def jacobian(self, x: Vector) -> Array: ...

    def hessian(self, x: Vector, weights: Array) -> Array: ...


class Anchor(NamedTuple):
    """`weight` times the squared distance to `origin` is minimised too, for a unique result."""

    origin: Vector
    weight: float


class Projection(NamedTuple):
    """A point, and the norm of the equations' misses there."""

    x: Vector
    miss: Array

    @property
    def is_exact(self) -> Array:
        return self.miss <= 256 * jnp.finfo(self.x.dtype).eps


class _Search(NamedTuple):
    """The best point so far with its `merit` and what else is `known` of it, and the next move."""

    x: Vector
    merit: Array
    known: Any
    move: Vector
    damping: Array
    steps: Array

    @classmethod
    def start(cls, x: Vector, known: Any, damping: float) -> "_Search":
        blank = jax.tree.map(lambda array: jnp.zeros(array.shape, array.dtype), known)
        merit, before = jnp.asarray([jnp.inf, damping / _EASING], x.dtype)
        return cls(x, merit, blank, jnp.zeros_like(x), before, jnp.asarray(0))

    def after(self, better: Array, *trial: Any) -> "_Search":
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, self[:3])
        damping = self.damping * jnp.where(better, _EASING, _BRAKING).astype(self.damping.dtype)
        return _Search(*best, self.move, damping, self.steps + 1)  # type: ignore[call-arg]


def project(equations: Problem, x: Vector, max_steps: int) -> Projection:
    """A nearby root of `equations`, or the best point found, by damped Gauss-Newton steps."""

    def step(s: _Search) -> _Search:
        trial = s.x - s.move
        known = equations.misses(trial), equations.jacobian(trial)
        merit = jnp.linalg.norm(known[0])
        s = s.after(merit < s.merit, trial, merit, known)
        misses, jacobian = s.known
        return s._replace(move=matmul(_solve_gram(jacobian, misses, s.damping * s.merit), jacobian))

    def unfinished(s: _Search) -> Array:
        return (s.merit > 8 * jnp.finfo(x.dtype).eps) & (s.steps <= max_steps) & (s.damping < 1e4)

    found = jax.lax.while_loop(unfinished, step, _Search.start(x, _shapes(equations, x), 0.1))
    return Projection(found.x, found.merit)


def along(equations: Problem, x: Vector, direction: Vector) -> Vector:
    """The part of `direction` that leaves the equations unchanged, to first order."""
    jacobian = equations.jacobian(x)
    return direction - matmul(_solve_gram(jacobian, matmul(jacobian, direction)), jacobian)


def descend(problem: Problem, anchor: Anchor, root: Projection, max_steps: int) -> Vector:
    """A local minimum among the roots of the equations, from one such root.

    Each step is a damped Newton step along the roots' tangent space, projected back onto them.
    """
    eps = jnp.finfo(root.x.dtype).eps
    allowed = jnp.maximum(root.miss, 64 * eps)
    identity = jnp.eye(len(root.x), dtype=root.x.dtype)

    def step(s: _Search) -> _Search:
        trial = project(problem.equations, s.x - s.move, 8)
        x = jnp.where(s.steps == 0, s.x, trial.x)
        merit = _objective(problem, anchor, x)
        better = (merit <= s.merit + 64 * eps * (s.merit + 1e-2)) & (trial.miss <= allowed)
        better |= s.steps == 0
        known = jax.lax.cond(better, lambda: _tangent_model(problem, anchor, x), lambda: s.known)
        s = s.after(better, x, merit, known)
        gradient, hessian = s.known
        # Too little damping makes the factor NaN, and the step is then rejected.
        return s._replace(move=solve_positive(hessian + s.damping * identity, gradient))

    def unfinished(s: _Search) -> Array:
        settled = (jnp.abs(s.move).max() < jnp.sqrt(eps) / 16) & (s.damping < 1e-3)
        return ~settled & (s.steps <= max_steps) & (s.damping < 1e8)

    return jax.lax.while_loop(unfinished, step, _Search.start(root.x, (root.x, identity), 1.0)).x


def _tangent_model(problem: Problem, anchor: Anchor, x: Vector) -> tuple[Vector, Array]:
    """The gradient and the Hessian along the roots' tangent space, with the identity across it."""
    (_, soft), (normals, slopes) = _split(problem, x)
    gradient = matmul(soft, slopes) + anchor.weight * (x - anchor.origin)
    inverse = _solve_gram(normals, normals)
    multipliers = -matmul(inverse, gradient)
    hessian = problem.hessian(x, jnp.concatenate([multipliers, soft]))
    hessian += matmul(slopes.T, slopes) + anchor.weight * jnp.eye(len(x), dtype=x.dtype)
    # Projected by products of low rank.
    across = matmul(normals, hessian)
    half = matmul(matmul(across, normals.T), inverse) / 2 + normals / 2 - across
    update = matmul(inverse.T, half)
    return gradient + matmul(multipliers, normals), hessian + update + update.T


def with_implicit_derivative(problem: Problem, anchor: Anchor, x: Vector) -> Vector:
    """The constrained minimum `x`, differentiable in the problem's own numbers.

    The derivative is that of the optimality conditions, by the implicit function theorem.
    """

    def lagrangian(both: Array) -> Array:
        point, multipliers = both[: len(x)], both[len(x) :]
        misses = problem.equations.misses(point)
        return _objective(problem, anchor, point) + matmul(multipliers, misses)

    normals = problem.equations.jacobian(x)
    gradient = jax.grad(lambda x: _objective(problem, anchor, x))(x)
    multipliers = -_solve_gram(normals, matmul(normals, gradient))
    solution = jax.lax.stop_gradient(jnp.concatenate([x, multipliers]))
    # Equations that repeat each other, as with perfect correlation, make the system singular.
    ridge = jnp.finfo(x.dtype).eps * (jnp.arange(len(solution)) >= len(x))

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(right) - jnp.diag(ridge), right)

    both = jax.lax.custom_root(jax.grad(lagrangian), solution, lambda _, s: s, solve_linear)
    return both[: len(x)]


def _objective(problem: Problem, anchor: Anchor, x: Vector) -> Array:
    soft = problem.misses(x)[problem.equation_count :]
    return ((soft**2).sum() + anchor.weight * ((x - anchor.origin) ** 2).sum()) / 2


def _split(problem: Problem, x: Vector) -> tuple[list[Array], ...]:
    """The misses and the Jacobian, each as the equations' part and the rest."""
    both = problem.misses(x), problem.jacobian(x)
    return tuple(jnp.split(array, [problem.equation_count]) for array in both)


def _shapes(equations: Problem, x: Vector) -> tuple[jax.ShapeDtypeStruct, ...]:
    count = equations.equation_count
    return tuple(jax.ShapeDtypeStruct(shape, x.dtype) for shape in ((count,), (count, len(x))))


def _solve_gram(jacobian: Array, right: Array, damping: Array | float = 0.0) -> Array:
    gram = matmul(jacobian, jacobian.T)
    floor = 4 * jnp.finfo(gram.dtype).eps * (jacobian**2).sum(1).max()
    return solve_positive(gram + (damping + floor) * jnp.eye(len(gram), dtype=gram.dtype), right)
