"""Reference copulas, whose co-moments settle what four moments and a correlation leave open."""

import abc
import functools
from statistics import NormalDist

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.calibration.moments.cubic import cubic, fit_cubic
from jaxtree.calibration.moments.features import asset_pairs, pair_features
from jaxtree.core.host import on_device
from jaxtree.core.numerics import matmul, normal_rule, root
from jaxtree.core.rules import is_traced
from jaxtree.core.types import Numbers
from jaxtree.markets.moments import Moments

_LINK_STEPS = 6
"""The correlation is nearly the link itself, so each step removes most of the miss."""

Sample = tuple[Array, Array, Array]
"""Two variables with normal margins, and the weight of each point."""


class Copula(eqx.Module):
    """A way for each pair of assets to depend on each other, at any strength."""

    @abc.abstractmethod
    def pair(self, first: Array, second: Array, link: Array) -> Sample:
        """A quadrature rule for two assets. The dependence rises with `link`, from -1 to 1."""

    def check(self, assets: int) -> None:
        """Raise if it is not for this many assets."""

    def co_moments(self, m: Moments) -> Float[Array, "pairs features"]:
        """The means of `pair_features` for each pair.

        Each margin is the cubic of a normal with its four moments, and the link is set so that the
        pair has its correlation.
        """

        def of_pair(first: Array, second: Array) -> Array:
            # The cubics hardly change with the link, so it is found with those of the first guess.
            corr = m.corr[first, second]
            *scores, weights = self.pair(first, second, corr)
            assets = jnp.stack([first, second])
            shapes = jax.vmap(fit_cubic, (0, None, 0, 0))(
                jnp.stack(scores), weights, m.skew[assets], m.kurt[assets]
            )

            def shaped(link: Array) -> Array:
                return jax.vmap(cubic)(shapes, jnp.stack(self.pair(first, second, link)[:2]))

            def closer(link: Array, _: None) -> tuple[Array, None]:
                return jnp.clip(link + corr - matmul(weights, shaped(link).prod(0)), -1, 1), None

            link, _ = jax.lax.scan(closer, corr, length=_LINK_STEPS)
            return matmul(weights, pair_features(min(2, m.assets))(shaped(link).T))

        return jax.vmap(of_pair)(*jnp.asarray(asset_pairs(m.assets).T))


def _linked(x: Array, noise: Array, link: Array) -> Array:
    return link * x + root(1 - link**2) * noise


def _normal_pairs(points: int, dtype: np.dtype) -> Sample:
    nodes, weights = normal_rule(points)
    x, noise = (jnp.asarray(grid.ravel(), dtype) for grid in np.meshgrid(nodes, nodes))
    return x, noise, jnp.asarray(np.outer(weights, weights).ravel(), dtype)


class GaussianCopula(Copula):
    """The dependence of a multivariate normal."""

    def pair(self, first: Array, second: Array, link: Array) -> Sample:
        x, noise, weights = _normal_pairs(20, link.dtype)
        return x, _linked(x, noise, link), weights


class StudentCopula(Copula):
    """The dependence of a multivariate t with `df` degrees of freedom: extremes come together."""

    df: float = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not (isinstance(self.df, int | float) and 1 <= self.df < np.inf):
            raise ValueError(f"df is {self.df!r}: give a Python number of 1 or more")

    def pair(self, first: Array, second: Array, link: Array) -> Sample:
        x, noise, weights = _normal_pairs(16, link.dtype)
        scales, probs, t, z = (jnp.asarray(a, link.dtype) for a in _student_tables(self.df))

        def scores(normal: Array) -> Array:
            return jnp.interp(jnp.arcsinh(jnp.outer(scales, normal).ravel()), t, z)

        return scores(x), scores(_linked(x, noise, link)), jnp.outer(probs, weights).ravel()


@functools.cache
def _student_tables(df: float) -> tuple[np.ndarray, ...]:
    """A rule for √(df / χ²), and the normal score against the arcsinh of a t variable."""
    from scipy import special  # slow to import

    nodes, weights = normal_rule(20)
    scales = np.sqrt(df / 2 / special.gammaincinv(df / 2, special.ndtr(nodes)))
    z = np.linspace(0, 7.5, 1501)
    t = np.arcsinh(-special.stdtrit(df, special.ndtr(-z)))
    return scales, weights, np.r_[-t[:0:-1], t], np.r_[-z[:0:-1], z]


class HistoricalCopula(Copula):
    """The dependence in past `returns`, of shape (observations, assets). Only their ranks count."""

    scores: Float[Array, "assets observations"]

    def __init__(self, returns: Numbers) -> None:
        if is_traced(returns) or np.ndim(returns) != 2 or len(data := np.asarray(returns)) < 24:
            raise ValueError(
                "returns must be concrete, with shape (24 or more observations, assets)"
            )
        if not np.isfinite(data).all():
            raise ValueError("returns has gaps: keep the dates on which every asset has a return")
        scores = np.vectorize(NormalDist().inv_cdf)((data.argsort(0).argsort(0) + 0.5) / len(data))
        self.scores = on_device((scores / scores.std(0)).T)

    def check(self, assets: int) -> None:
        if len(self.scores) != assets:
            raise ValueError(f"the history has {len(self.scores)} assets and the moments {assets}")

    def pair(self, first: Array, second: Array, link: Array) -> Sample:
        x, y = self.scores[first].astype(link.dtype), self.scores[second].astype(link.dtype)
        noise = y - (x * y).mean() * x
        noise /= jnp.maximum(root((noise**2).mean()), 1e-6)
        return x, _linked(x, noise, link), jnp.full_like(x, 1 / len(x))
