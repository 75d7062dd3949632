"""How far a subtree is from target moments."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.calibration.moments.features import moment_features, moment_means
from jaxtree.core.compilation.programs import program
from jaxtree.core.numerics import einsum
from jaxtree.markets.moments import Moments
from jaxtree.markets.subtree import Subtree


def moment_loss(subtree: Subtree, target: Moments) -> Float[Array, "*batch"]:
    """The smooth loss that `fit_subtree` drives to zero; differentiable in both arguments.

    It is the sum of squared misses of the first four powers and the cross products of the returns,
    standardised by the target's mean and deviation. Third and fourth powers are divided by the
    square root of the target's kurtosis and by the kurtosis, so that all terms are of one size.

    Examples:
        >>> coin = jt.Subtree([-0.1, 0.1], [0.5, 0.5])
        >>> print(f"{jt.moment_loss(coin, jt.Moments(0.0, std=0.1, skew=0, kurt=3)):.2f}")
        0.44
    """
    _check_comparable(subtree, target)
    z = (subtree.returns - target.mean[..., None, :]) / target.std[..., None, :]
    got = einsum("...b,...bf->...f", subtree.probs, moment_features(target.assets)(z))
    means, weights = moment_means(target)
    return ((weights * (got - means)) ** 2).sum(-1)


def moment_error(subtree: Subtree, target: Moments) -> Float[Array, "*batch"]:
    """The largest absolute miss in any mean, deviation, skewness, kurtosis or correlation.

    Examples:
        >>> coin = jt.Subtree([-0.1, 0.1], [0.5, 0.5])  # its kurtosis is 1
        >>> print(f"{jt.moment_error(coin, jt.Moments(0.0, std=0.1, skew=0, kurt=3)):.1f}")
        2.0
    """
    _check_comparable(subtree, target)
    return _largest_miss(subtree, target)


@program
def _largest_miss(subtree: Subtree, target: Moments) -> Array:
    got = subtree.moments()
    misses = [
        jnp.abs(getattr(got, name) - getattr(target, name)).max(-1)
        for name in ("mean", "std", "skew", "kurt")
    ]
    misses.append(jnp.abs(got.corr - target.corr).max((-1, -2)))
    return jnp.stack(jnp.broadcast_arrays(*misses)).max(0)


def verified(subtree: Subtree, target: Moments) -> tuple[Subtree, Array, Array]:
    """The subtree, or NaN if it is not a good fit; its moment error; and whether it is good."""
    fixed, target = jax.lax.stop_gradient((subtree, target))
    error = moment_error(fixed, target)
    matched = error <= (1e-9 if error.dtype == jnp.float64 else 1e-4 * target.kurt.max())
    matched &= (fixed.growth > 0).all()
    poison = jnp.where(matched, 1, jnp.nan).astype(error.dtype)
    return jax.tree.map(lambda array: array * poison, subtree), error, matched


def _check_comparable(subtree: Subtree, target: Moments) -> None:
    if (subtree.assets, subtree.compounding) != (target.assets, target.compounding):
        raise ValueError(
            f"the subtree has {subtree.compounding} returns of {subtree.assets} assets and the "
            f"target {target.compounding} returns of {target.assets}: they must be alike"
        )
