"""What every continuous law of one variable offers."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array

from jaxtree.core.compilation.programs import program
from jaxtree.core.notebooks import Figure, Frames, as_frames, drawn
from jaxtree.core.numerics import normal_cdf, normal_pdf
from jaxtree.core.printing import shown
from jaxtree.core.solvers.roots import bracketed_secant, implicit_root
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers
from jaxtree.markets.moments import Moments

Shape = tuple[Array, Array, Array, Array]
"""Mean, standard deviation, skewness and kurtosis."""

QUANTILES = (0.001, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.999)
"""Those that are reported."""


class Density(eqx.Module):
    """A continuous law, usually of the price at an expiry. Its methods take arrays of any shape."""

    @abc.abstractmethod
    def pdf(self, x: Numbers) -> Array: ...

    @abc.abstractmethod
    def cdf(self, x: Numbers) -> Array: ...

    @abc.abstractmethod
    def partial_mean(self, x: Numbers) -> Array:
        """E[X; X ≤ x]."""

    @abc.abstractmethod
    def shape(self) -> Shape:
        """Mean, standard deviation, skewness and kurtosis of X."""

    @property
    def quoted(self) -> tuple[Array, Array] | None:
        """The range that quotes pin down. The tails beyond it are extrapolated."""
        return None

    def moments(self, spot: Numbers | None = None) -> Moments:
        """The moments of the return X / spot - 1, or without a spot those of X itself."""
        return Moments(*_shape_of_return(self, None if spot is None else as_numbers("spot", spot)))

    def quantile(self, p: Numbers) -> Array:
        """The inverse of `cdf`; NaN unless 0 < p < 1."""
        return _quantile(self, as_numbers("p", p))

    def with_mean(self, mean: Numbers) -> "Density":
        """The same shape at another mean: the paper's step from risk-neutral to real-world."""
        return Shifted(self, as_numbers("mean", mean) - self.shape()[0])

    @property
    def tables(self) -> Frames:
        """The `quantiles`, each with whether it is `extrapolated` beyond the quotes."""
        return as_frames(quantiles=quantile_rows(self))

    def plot(self, title: str | None = None) -> Figure:
        """See `plots.density`."""
        return drawn("density", self, title)

    def __repr__(self) -> str:
        return shown(self)


@program
def _shape_of_return(density: Density, spot: Array | None) -> Shape:
    mean, std, skew, kurt = density.shape()
    return (mean, std, skew, kurt) if spot is None else (mean / spot - 1, std / spot, skew, kurt)


@program
def expected_puts(density: Density, strikes: Array) -> Array:
    """E[max(strike - X, 0)] for each strike."""
    return strikes * density.cdf(strikes) - density.partial_mean(strikes)


def quantiles(density: Density, probs: Numbers) -> np.ndarray:
    """`density.quantile` on the host, through one program however many are asked for."""
    probs = np.asarray(probs, float)
    whole = np.pad(probs, (0, -len(probs) % 512), constant_values=0.5)
    return np.asarray(density.quantile(whole))[: len(probs)]


def quantile_rows(density: Density) -> list[dict[str, float | bool]]:
    low, high = map(float, density.quoted or (-np.inf, np.inf))
    return [
        {"probability": p, "price": level, "extrapolated": not low <= level <= high}
        for p, level in zip(QUANTILES, quantiles(density, QUANTILES).tolist(), strict=True)
    ]


@program
def _quantile(density: Density, p: Array) -> Array:
    inside = (p > 0) & (p < 1)
    fixed = jax.lax.stop_gradient(density)
    mean, std, _, _ = fixed.shape()
    p = jnp.where(inside, p, 0.5).astype(mean.dtype)
    q, eps = jax.lax.stop_gradient(p), jnp.finfo(p.dtype).eps
    bracket = mean - std * jnp.sqrt(1 / q), mean + std * jnp.sqrt(1 / (1 - q))  # Cantelli's

    def excess(x: Array) -> Array:
        """In normal scores, where the tails too are nearly straight."""
        return ndtri(jnp.clip(fixed.cdf(x), 0, 1)) - ndtri(q)

    found = bracketed_secant(excess, bracket, mean + std * ndtri(q), 1 / std, eps**0.7 * std)
    x = implicit_root(lambda x: density.cdf(x) - p, found.x)
    return jnp.where(inside, x, jnp.nan)


def shape_of(x: Array, weights: Array) -> Shape:
    """The shape of the law with these `weights` at the points `x`, such as a quadrature rule's."""
    mean = (weights * x).sum()
    std = jnp.sqrt((weights * (x - mean) ** 2).sum())
    z = (x - mean) / std
    return mean, std, (weights * z**3).sum(), (weights * z**4).sum()


def gauss_legendre(low: Array, high: Array, count: int = 96) -> tuple[Array, Array]:
    nodes, weights = (jnp.asarray(a, low.dtype) for a in np.polynomial.legendre.leggauss(count))
    return low + (high - low) * (nodes + 1) / 2, (high - low) * weights / 2


class Shifted(Density):
    """The law of X + `shift`, where X has the law `base`."""

    base: Density
    shift: Array

    def pdf(self, x: Numbers) -> Array:
        return self.base.pdf(as_numbers("x", x) - self.shift)

    def cdf(self, x: Numbers) -> Array:
        return self.base.cdf(as_numbers("x", x) - self.shift)

    def partial_mean(self, x: Numbers) -> Array:
        return self.base.partial_mean(as_numbers("x", x) - self.shift) + self.shift * self.cdf(x)

    def shape(self) -> Shape:
        mean, std, skew, kurt = self.base.shape()
        return mean + self.shift, std, skew, kurt

    @property
    def quoted(self) -> tuple[Array, Array] | None:
        ends = self.base.quoted
        return None if ends is None else (ends[0] + self.shift, ends[1] + self.shift)


class Normal(Density):
    """The normal law, the paper's first rival to the implied density."""

    mean: Array
    std: Array

    def __init__(self, mean: Numbers, std: Numbers) -> None:
        self.mean, self.std = as_numbers("mean", mean), as_numbers("std", std)

    @classmethod
    def fit(cls, moments: Moments, spot: float | None = None) -> "Normal":
        """The law of one asset's return, or with a `spot` that of its price."""
        return cls(*location_and_scale(moments, spot))

    def pdf(self, x: Numbers) -> Array:
        return normal_pdf((as_numbers("x", x) - self.mean) / self.std) / self.std

    def cdf(self, x: Numbers) -> Array:
        return normal_cdf((as_numbers("x", x) - self.mean) / self.std)

    def partial_mean(self, x: Numbers) -> Array:
        return self.mean * self.cdf(x) - self.std**2 * self.pdf(x)

    def shape(self) -> Shape:
        return self.mean, self.std, jnp.zeros_like(self.std), jnp.full_like(self.std, 3)


def location_and_scale(moments: Moments, spot: float | None) -> tuple[Array, Array]:
    """The mean and deviation of one asset's return, or with a `spot` those of its price."""
    if moments.mean.shape != (1,) or (spot is not None and moments.compounding != "discrete"):
        raise ValueError("give the moments of one asset, and for a law of prices discrete ones")
    mean, std = moments.mean[0], moments.std[0]
    return (mean, std) if spot is None else (spot * (1 + mean), spot * std)
