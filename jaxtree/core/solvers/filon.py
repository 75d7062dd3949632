"""Integrals of exp(i k u) g(u) over panels, for any frequency k, after Filon (1928).

On each panel, g is replaced by the polynomial p through its values at Gauss's nodes, and

    ∫ p(t) exp(i a t) dt    from -1 to 1

is exact: by parts if a is large, and by Taylor's series if not. Both are polynomials, in 1 / a or
in a, whose coefficients every frequency shares. Arrays have shape (panels, lanes). A complex
number is a pair of reals, since XLA would not vectorise its own.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import legendre

from jaxtree.core.numerics import computed_once, einsum, polynomial, total

Pair = Sequence[Array]

NODES, _WEIGHTS = legendre.leggauss(16)

_FAST, _TERMS = 4.0, 30
"""Beyond this a, integration by parts rounds well. Up to it, so many terms of the series do."""


def integrals(values: Pair, speeds: Array, phases: Array) -> tuple[Array, Array]:
    """The real part of exp(i phase) ∫ p(t) exp(i speed t) dt, and the size of p's last terms.

    The `values` lead with an axis of nodes.
    """
    to_terms, to_coefficients = (jnp.asarray(matrix, speeds.dtype) for matrix in _matrices())
    # In two products, since one would round badly.
    terms = [einsum("tn,npl->tpl", to_terms, part) for part in values]
    coefficients = (einsum("kt,tpl->kpl", to_coefficients, part) for part in terms)
    series, at_end, at_start = zip(
        *(jnp.split(part, [_TERMS, _TERMS + len(NODES)]) for part in coefficients), strict=True
    )

    is_fast = abs(speeds) > _FAST
    inverse = computed_once(1 / jnp.where(is_fast, speeds, _FAST))
    (cos, sin), (own_cos, own_sin) = cos_and_sin(phases), cos_and_sin(speeds)
    end, start = _in_powers_of_i(at_end, inverse), _in_powers_of_i(at_start, inverse)
    slow = _in_powers_of_i(series, jnp.where(is_fast, 0, speeds))
    fast = (
        inverse * (own_cos * (end[1] - start[1]) + own_sin * (end[0] + start[0])),
        inverse * (own_sin * (end[1] + start[1]) - own_cos * (end[0] - start[0])),
    )
    real, imaginary = (jnp.where(is_fast, *both) for both in zip(fast, slow, strict=True))
    return computed_once(cos * real - sin * imaginary), total(
        abs(part[n]) for part in terms for n in (-2, -1)
    )


@functools.cache
def _matrices() -> tuple[np.ndarray, np.ndarray]:
    """From values to Legendre's terms, and from those to p's moments and derivatives at ±1."""
    orders = np.arange(len(NODES))
    to_terms = (orders[:, None] + 0.5) * legendre.legvander(NODES, orders[-1]).T * _WEIGHTS
    points, weights = legendre.leggauss(_TERMS)
    powers = np.array([weights * points**n / math.factorial(n) for n in range(_TERMS)])
    derivatives = [
        [legendre.legval(end, legendre.legder(np.eye(len(NODES)), n)) for n in orders]
        for end in (1, -1)
    ]
    return to_terms, np.vstack([powers @ legendre.legvander(points, orders[-1]), *derivatives])


def _in_powers_of_i(coefficients: Pair, x: Array) -> Pair:
    """Σ cₙ (ix)ⁿ."""
    even, odd = (
        [polynomial(list(part[first::2]), -(x**2)) for part in coefficients] for first in (0, 1)
    )
    return even[0] - x * odd[1], even[1] + x * odd[0]


@jax.custom_jvp
def cos_and_sin(x: Array) -> tuple[Array, Array]:
    """By polynomials of half the angle. On a CPU, XLA calls a library for each element."""
    half = (x - 2 * math.pi * jnp.floor(x / (2 * math.pi) + 0.5)) / 2
    cos, sin = (
        polynomial([1 / math.factorial(n) for n in range(first, 20, 2)], -(half**2))
        for first in (0, 1)
    )
    sin *= half
    return computed_once((cos - sin) * (cos + sin)), computed_once(2 * sin * cos)


@cos_and_sin.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    cos, sin = cos_and_sin(*primals)
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])
