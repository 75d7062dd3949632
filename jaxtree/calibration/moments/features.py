"""The functions of standardised returns whose means a subtree is fitted to.

All have one form, xᵃ yᵇ exp(-(cx + dy)²) for the returns x and y of two assets. A fit so evaluates
and differentiates them as one array, which is quick both to compile and to run.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.core.numerics import computed_once, matmul, total
from jaxtree.markets.moments import Moments

_OPEN_POWERS = np.array(
    [(a, n - a) for n in (3, 4, 5) for a in range(n + 1) if n == 5 or 0 < a < n]
)
"""The powers of a pair, up to order 5, that four moments and a correlation leave open."""

_BELLS = np.array([(1, 0), (0, 1), (1, 1), (1, -1), (2, -2), (1, -2), (2, -1)]) * 0.7
"""Directions of bell curves. Tails rule the co-moments; these tell the shape of the body."""


_ALONE = np.array([(5, 0), *((power, width) for width in (0.5, 1.0) for power in range(4))])
"""One asset's own features, as (a, c). A pair's would repeat each other, and leave its law open."""


class Features(NamedTuple):
    """Each array has a row for each feature: its two assets, (a, b) and (c, d)."""

    assets: np.ndarray
    powers: np.ndarray
    bells: np.ndarray

    def __call__(self, z: Float[Array, "*points assets"]) -> Float[Array, "*points features"]:
        # Products pick the assets, since the derivative of an index would be a slow scatter.
        picks = np.eye(z.shape[-1])[:, self.assets]
        x, y = (matmul(z, jnp.asarray(picks[..., i], z.dtype)) for i in range(2))
        return _pointwise(self._of_pairs, x, y)

    def _of_pairs(self, x: Array, y: Array) -> Array:
        values = _raised(x, self.powers[:, 0]) * _raised(y, self.powers[:, 1])
        if not self.bells.any():
            return values
        c, d = jnp.asarray(self.bells.T, x.dtype)
        return values * jnp.exp(-((c * x + d * y) ** 2))

    def joined(self, other: "Features") -> "Features":
        return Features(*map(np.concatenate, zip(self, other, strict=True)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _pointwise(function: Callable[..., Array], *inputs: Array) -> Array:
    """An elementwise function, whose partial derivatives are found once for all directions."""
    return computed_once(function(*inputs))


@_pointwise.defjvp
def _(
    function: Callable[..., Array], inputs: tuple[Array, ...], changes: tuple[Array, ...]
) -> tuple[Array, Array]:
    def partial(index: int, *inputs: Array) -> Array:
        def along(x: Array) -> Array:
            return function(*inputs[:index], x, *inputs[index + 1 :])

        return jax.jvp(along, (inputs[index],), (jnp.ones_like(inputs[index]),))[1]

    slopes = (_pointwise(functools.partial(partial, i), *inputs) for i in range(len(inputs)))
    return _pointwise(function, *inputs), total(list(map(jnp.multiply, slopes, changes)))


def _raised(x: Array, powers: np.ndarray) -> Array:
    """A power with an array of exponents has no second derivative at 0."""
    result = jnp.where(powers > 0, x, 1)
    for power in range(1, powers.max()):
        result *= jnp.where(powers > power, x, 1)
    return result


def moment_features(assets: int) -> Features:
    """Each return, each product of two, each cube and each fourth power."""
    own, pairs = np.repeat(np.arange(assets)[:, None], 2, 1), np.stack(np.triu_indices(assets), 1)
    counts = assets, len(pairs), assets, assets
    powers = np.repeat([(1, 0), (1, 1), (3, 0), (2, 2)], counts, axis=0)
    return Features(np.concatenate([own, pairs, own, own]), powers, 0.0 * powers)


def moment_means(m: Moments) -> tuple[Float[Array, "*batch features"], ...]:
    """The means of `moment_features`, and weights that bring their misses to one size."""
    corr = m.corr[(..., *np.triu_indices(m.assets))]
    batch = jnp.broadcast_shapes(corr.shape[:-1], m.skew.shape[:-1], m.kurt.shape[:-1])

    def joined(*parts: Array) -> Array:
        return jnp.concatenate([jnp.broadcast_to(p, (*batch, p.shape[-1])) for p in parts], -1)

    one = jnp.ones(m.assets + corr.shape[-1], corr.dtype)
    means = joined(jnp.zeros_like(m.skew), corr, m.skew, m.kurt)
    return means, joined(one, m.kurt**-0.5, 1 / m.kurt)


def asset_pairs(assets: int) -> np.ndarray:
    """Every pair of different assets, of shape (pairs, 2); one asset is paired with itself."""
    return np.stack(np.triu_indices(assets, assets > 1), axis=1)


def pair_features(assets: int) -> Features:
    """For each of `asset_pairs` in turn: the open products, and then the bell curves."""
    pairs = asset_pairs(assets)
    if assets == 1:
        powers, bells = np.outer(_ALONE[:, 0], (1, 0)).astype(int), np.outer(_ALONE[:, 1], (1, 0))
    else:
        powers = np.concatenate([_OPEN_POWERS, np.zeros(_BELLS.shape, int)])
        bells = np.concatenate([np.zeros(_OPEN_POWERS.shape), _BELLS])
    each = len(pairs), 1
    return Features(pairs.repeat(len(powers), axis=0), np.tile(powers, each), np.tile(bells, each))


def pair_weights(kurt: Float[Array, " assets"]) -> Float[Array, " features"]:
    """One over the usual size of each of `pair_features`, and over the root of the pairs."""
    features = pair_features(len(kurt))
    exponents = (np.eye(len(kurt))[features.assets] * features.powers[..., None]).sum(1) / 3
    usual = np.where(features.bells.any(1), 3, 10) / len(asset_pairs(len(kurt))) ** 0.5
    sizes = jnp.exp(matmul(jnp.asarray(exponents, kurt.dtype), jnp.log(kurt)))
    return jnp.asarray(usual, kurt.dtype) / sizes
