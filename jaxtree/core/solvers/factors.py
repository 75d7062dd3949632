"""Square roots L of a covariance matrix, L Lᵀ = Σ, that may be singular."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.core.numerics import divide, matmul, root

Matrix = Float[Array, "n n"]


def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor. A variable that the earlier ones explain gets a column of zeros."""
    rest, rows = (matrix + matrix.T) / 2, jnp.arange(len(matrix))
    noise = 16 * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.diag(matrix)).max()

    def eliminate(rest: Matrix, k: Array) -> tuple[Matrix, Array]:
        pivot = root(jnp.where(rest[k, k] > noise, rest[k, k], 0.0))
        column = jnp.where(rows >= k, divide(rest[:, k], pivot), 0.0)
        return rest - jnp.outer(column, column), column

    return jax.lax.scan(eliminate, rest, rows)[1].T


def turned_towards(basis: Matrix, direction: Array) -> Matrix:
    """An orthogonal `basis`, reflected so that its first column lies along `direction`, if any."""
    unit = divide(direction, jnp.linalg.norm(direction))
    mirror = basis[:, 0] + jnp.where(matmul(unit, basis[:, 0]) < 0, -unit, unit)
    return 2 * divide(jnp.outer(mirror, matmul(mirror, basis)), (mirror**2).sum()) - basis


def solve_positive(matrix: Matrix, right: Array) -> Array:
    """The solution for a symmetric matrix, or NaN if that is not positive definite."""
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), right)


def spectral(matrix: Matrix) -> Matrix:
    """Eigenvectors times the roots of their eigenvalues, the largest first.

    Eigenvectors have no derivative where eigenvalues repeat, so they are held fixed. In their
    basis the matrix is diagonal, and its Cholesky factor there carries the whole derivative.
    """
    basis = jnp.linalg.eigh(jax.lax.stop_gradient(matrix))[1][:, ::-1]
    return matmul(basis, cholesky(matmul(basis.T, matmul(matrix, basis))))


@functools.cache
def oblique_rotation(size: int) -> np.ndarray:
    """A fixed rotation that leaves no axis or diagonal along a low-order direction of a grid."""
    golden, rotation = (math.sqrt(5) - 1) / 2, np.eye(size)
    for count, pair in enumerate(itertools.combinations(range(size), 2)):
        angle = math.atan(golden) + 2 * math.pi * golden * count
        cos, sin = math.cos(angle), math.sin(angle)
        rotation[:, pair] = rotation[:, pair] @ np.array([[cos, -sin], [sin, cos]])
    return rotation
