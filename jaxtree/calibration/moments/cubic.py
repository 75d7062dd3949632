"""Fleishman's (1978) transform: the cubic of a variable that has four given moments."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.core.numerics import einsum, matmul
from jaxtree.core.solvers.factors import solve_positive

_NEWTON_STEPS = 24
"""A fixed number, so that reverse-mode differentiation can follow them."""


def fit_cubic(x: Array, weights: Array, skew: Array, kurt: Array) -> Float[Array, " 4"]:
    """Coefficients, lowest first, that give a standardised `x` mean 0, variance 1, `skew`, `kurt`.

    Not every sample has such a cubic, and the result is then only near. There is no root then to
    apply the implicit function theorem to, so the derivative follows the damped Newton steps.
    """
    raw = matmul(weights, jnp.cumprod(jnp.repeat(x[:, None], 12, axis=1), axis=1))
    raw = jnp.concatenate([jnp.ones(1, x.dtype), raw])
    table = raw[np.indices((4,) * 4).sum(0)]
    scale = jnp.stack([1, 1, kurt**-0.5, 1 / kurt])
    target = jnp.stack([0, 1, skew, kurt])

    def newton(coefficients: Array, _: None) -> tuple[Array, None]:
        # Row k - 1 holds E[yᵏ⁻¹ xⁱ], which gives both E[yᵏ] and its derivative.
        factors = jnp.where(np.tri(4, 3, -1, bool).T[..., None], coefficients, np.eye(4)[0] > 0)
        rows = einsum("abci,ka,kb,kc->ki", table, *factors)
        misses = scale * (matmul(rows, coefficients) - target)
        jacobian = (scale * jnp.arange(1, 5))[:, None] * rows
        gram = matmul(jacobian.T, jacobian)
        damping = 0.3 * (misses**2).sum() + 64 * jnp.finfo(x.dtype).eps
        system = gram + damping * jnp.diag(jnp.sqrt((jacobian**2).sum(0)))
        return coefficients - solve_positive(system, matmul(misses, jacobian)), None

    # A start on the branch of cubics that rise, near the target's kurtosis if x is normal
    excess = jnp.maximum(kurt - raw[4], 0)
    third = 0.04 * excess / (1 + excess) ** 0.5
    start = jnp.stack([0 * third, 1 - 3.3 * third, 0 * third, third])
    return jax.lax.scan(newton, start, length=_NEWTON_STEPS)[0]


def cubic(coefficients: Array, x: Array) -> Array:
    a, b, c, d = coefficients
    return a + x * (b + x * (c + x * d))
