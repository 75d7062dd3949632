"""The normal density and distribution to 1e-11, from polynomials alone.

They take half the time of `exp` and `erfc`, which is most of what an exercise boundary costs.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev

from jaxtree.core.numerics import computed_once, normal_pdf, polynomial, smaller

_MOST_SQUARE, _SQUARINGS = 100.0, 6
"""The density is taken as flat beyond ten deviations, and as the 64th power of a polynomial."""


@jax.custom_jvp
def pdf(x: Array) -> Array:
    if x.dtype != jnp.float64:  # the squarings would multiply its rounding
        return normal_pdf(x)
    value = _polynomial(_root_of_density, 9, smaller(_MOST_SQUARE, x * x) * (2 / _MOST_SQUARE) - 1)
    for _ in range(_SQUARINGS):
        value *= value
    return value


@jax.custom_jvp
def cdf(x: Array) -> Array:
    """The density times Mills's ratio."""
    tail = pdf(x) * _polynomial(_mills_ratio, 15, 8 / (4 + jnp.abs(x)) - 1)
    return jnp.where(x < 0, tail, 1 - tail)


@pdf.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = computed_once(pdf(*primals))
    return value, -primals[0] * value * tangents[0]


@cdf.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return computed_once(cdf(*primals)), computed_once(pdf(*primals)) * tangents[0]


def _polynomial(function: Callable, degree: int, t: Array) -> Array:
    """That which agrees with `function` at Chebyshev's points, for `t` from -1 to 1."""
    return polynomial(_coefficients(function, degree), t)


@functools.cache
def _coefficients(function: Callable, degree: int) -> list[float]:
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(function, degree)).tolist()


def _root_of_density(t: np.ndarray) -> np.ndarray:
    return np.exp(-((t + 1) * _MOST_SQUARE / 2 + math.log(2 * math.pi)) / 2 / 2**_SQUARINGS)


def _mills_ratio(t: np.ndarray) -> np.ndarray:
    return np.sqrt(np.pi / 2) * np.vectorize(_erfcx)((8 / (t + 1) - 4) / np.sqrt(2))


def _erfcx(x: float) -> float:
    """exp(x²) erfc(x); far out, by Laplace's continued fraction. SciPy is slow to import."""
    if x < 10:
        return math.exp(x * x) * math.erfc(x)
    fraction = x
    for k in range(20, 0, -1):
        fraction = x + k / 2 / fraction
    return 1 / (math.sqrt(math.pi) * fraction)
