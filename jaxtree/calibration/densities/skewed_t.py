"""The two skewed t laws that Schyns, Crama and Hübner set against the implied density.

Both are one family in other parameters: a generalised t, stretched by 1 + lam above its mode and
by 1 - lam below. Its moments are beta functions, and its tails incomplete ones. To fit it:

1. Find the tails, the skew parameter lam and perhaps the peak that give the skewness and
   kurtosis, by least squares. Neither depends on place or scale.
2. Set the mode and the width so that the mean and the deviation are exact.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, gammaln
from jaxtyping import Array
from scipy.optimize import least_squares

from jaxtree.calibration.densities.density import Density, Shape, location_and_scale
from jaxtree.core.precision import in_float64, untraced
from jaxtree.core.rules import Rule, enforce, on_host
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers
from jaxtree.markets.moments import Moments

MOST_DEGREES = 200.0
"""The cap on the degrees of freedom of a fit, which a kurtosis below 3 would send to infinity."""


class _TwoPiece(Density):
    """The density ∝ (1 + |y|ᵏ)^(-(n + 1) / k), with y = (x - mode) / (width × (1 ± lam))."""

    mode: Array
    width: Array
    k: Array
    n: Array
    lam: Array

    @property
    def lean(self) -> Array:
        """The name of `lam` up to release 0.2.0."""
        return self.lam

    def __check_init__(self) -> None:
        width, k, n, lam = on_host((self.width, self.k, self.n, self.lam))
        rules = [
            ("k", k, k > 0),
            ("the degrees of freedom", n, n > 2),
            ("the scale", width, width > 0),
        ]
        rules.append(("the skew parameter", lam, abs(lam) < 1))
        enforce(Rule(*rule, "it is outside the law's range") for rule in rules)

    def _distance(self, x: Numbers) -> tuple[Array, Array]:
        """The side of the mode that x is on, as ±1, and |y|ᵏ."""
        gap = as_numbers("x", x) - self.mode
        side = jnp.where(gap < 0, -1, 1)
        return side, (jnp.abs(gap) / (self.width * (1 + side * self.lam))) ** self.k

    def _beyond(self, power: int, x: Numbers) -> tuple[Array, Array]:
        """The side of x, and E[|X - mode|^power] over the tail that starts at x."""
        side, y = self._distance(x)
        share = betainc((self.n - power) / self.k, (power + 1) / self.k, 1 / (1 + y))
        whole_side = self.width**power * _half_moment(power, self.k, self.n, side * self.lam)
        return side, whole_side * share

    def pdf(self, x: Numbers) -> Array:
        log_kernel = -(self.n + 1) / self.k * jnp.log1p(self._distance(x)[1])
        return self.k / (2 * self.width) * jnp.exp(log_kernel - _log_beta(0, self.k, self.n))

    def cdf(self, x: Numbers) -> Array:
        @jax.custom_jvp  # the derivative of `betainc` is 0 × inf at the mode
        def value(x: Array) -> Array:
            side, tail = self._beyond(0, x)
            return jnp.where(side < 0, tail, 1 - tail)

        value.defjvps(lambda dx, _, x: dx * self.pdf(x))
        return value(as_numbers("x", x))

    def partial_mean(self, x: Numbers) -> Array:
        side, tail = self._beyond(1, x)
        return self.mode * self.cdf(x) + jnp.where(side < 0, 0, self.shape()[0] - self.mode) - tail

    def shape(self) -> Shape:
        mean, std, skew, kurt = _standard_shape(self.k, self.n, self.lam)
        skew, kurt = jnp.where(self.n > 3, skew, jnp.nan), jnp.where(self.n > 4, kurt, jnp.inf)
        return self.mode + self.width * mean, self.width * std, skew, kurt


class SkewedT(_TwoPiece):
    """Fernández and Steel's (1998) t: stretched by `gamma` above the mode, by 1/gamma below."""

    def __init__(self, mode: Numbers, scale: Numbers, nu: Numbers, gamma: Numbers) -> None:
        self.mode, self.n = as_numbers("mode", mode), as_numbers("nu", nu)
        gamma = as_numbers("gamma", gamma)
        self.k, self.lam = jnp.full_like(self.n, 2), (gamma**2 - 1) / (gamma**2 + 1)
        self.width = as_numbers("scale", scale) * jnp.sqrt(self.n) * (gamma + 1 / gamma) / 2

    @staticmethod
    @in_float64
    @untraced()
    def fit(moments: Moments, spot: float | None = None) -> "SkewedT":
        """The law of one asset's return, or with a `spot` that of its price.

        Mean and deviation are exact; skewness and kurtosis come as near as the family allows.
        """
        mode, width, _, n, lam = _fit(moments, spot, lambda free: 2.0)
        gamma = math.sqrt((1 + lam) / (1 - lam))
        return SkewedT(mode, 2 * width / (math.sqrt(n) * (gamma + 1 / gamma)), n, gamma)


class SkewedGeneralisedT(_TwoPiece):
    """Theodossiou's (1998) law: `k` shapes the peak, `n` the tails, and `lam` in (-1, 1) skews."""

    def __init__(self, mode: Numbers, std: Numbers, k: Numbers, n: Numbers, lam: Numbers) -> None:
        self.mode, self.lam = as_numbers("mode", mode), as_numbers("lam", lam)
        self.k, self.n = as_numbers("k", k), as_numbers("n", n)
        self.width = as_numbers("std", std) / _standard_shape(self.k, self.n, self.lam)[1]

    @staticmethod
    @in_float64
    @untraced()
    def fit(moments: Moments, spot: float | None = None) -> "SkewedGeneralisedT":
        """As `SkewedT.fit`. Of the laws that match, this is the one with `k` nearest to 2."""
        mode, _, k, n, lam = _fit(moments, spot, lambda free: 2 * math.exp(free))
        return SkewedGeneralisedT(mode, location_and_scale(moments, spot)[1], k, n, lam)


def _log_beta(power: int | Array, k: Array, n: Array) -> Array:
    return gammaln((power + 1) / k) + gammaln((n - power) / k) - gammaln((n + 1) / k)


def _half_moment(power: int | Array, k: Array, n: Array, lam: Array) -> Array:
    """E[X^power; X > 0] at mode 0 and width 1. With -lam, it is that of the lower side."""
    return (1 + lam) ** (power + 1) / 2 * jnp.exp(_log_beta(power, k, n) - _log_beta(0, k, n))


@jax.jit
def _standard_shape(k: Array, n: Array, lam: Array) -> Shape:
    """At mode 0 and width 1."""
    powers = jnp.arange(1, 5)
    raw = _half_moment(powers, k, n, lam) + (-1) ** powers * _half_moment(powers, k, n, -lam)
    mean, second, third, fourth = raw
    variance = second - mean**2
    skew = (third - 3 * mean * variance - mean**3) / variance**1.5
    kurt = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / variance**2
    return mean, jnp.sqrt(variance), skew, kurt


def _fit(
    moments: Moments, spot: float | None, peak: Callable[[float], float]
) -> tuple[float, float, float, float, float]:
    """Mode, width, k, n and lam. The unknowns are k's free parameter, 1/n and lam."""
    mean, std = map(float, location_and_scale(moments, spot))
    target = np.array([moments.skew[0], moments.kurt[0]])

    def residuals(x: np.ndarray) -> np.ndarray:
        shape = np.array(_standard_shape(float(peak(x[0])), float(1 / x[1]), float(x[2])))
        return np.append(shape[2:] - target, 1e-4 * x[0])  # of equal fits, k nearest to 2

    # The kurtosis is finite only for n > 4.
    bounds = [-1.5, 1 / MOST_DEGREES, -0.99], [2.0, 1 / 4.001, 0.99]
    free, inverse, lam = least_squares(residuals, [0, 0.1, 0], bounds=bounds, gtol=1e-13).x.tolist()
    offset, deviation, _, _ = map(float, _standard_shape(peak(free), 1 / inverse, lam))
    return mean - offset * std / deviation, std / deviation, peak(free), 1 / inverse, lam
