"""Small numerical helpers that are fast under XLA and keep gradients finite."""

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad
from jaxtyping import Array, ArrayLike, PyTree

from jaxtree.core.host import namespace

# Accelerators round matrix products to fewer bits unless asked not to.
matmul = functools.partial(jnp.matmul, precision="highest")
einsum = functools.partial(jnp.einsum, precision="highest")


@jax.custom_jvp
def larger(a: ArrayLike, b: ArrayLike) -> Array:
    """`jnp.maximum` in one CPU instruction, not four. Only a NaN in `b` carries through."""
    return jnp.where(jnp.greater(a, b), a, b)


@jax.custom_jvp
def smaller(a: ArrayLike, b: ArrayLike) -> Array:
    """The counterpart of `larger`."""
    return jnp.where(jnp.less(a, b), a, b)


def _share_ties(first_wins: Array, tie: Array, da: Array, db: Array) -> Array:
    return jnp.where(tie, (da + db) / 2, jnp.where(first_wins, da, db))


@larger.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    a, b = primals
    return larger(a, b), _share_ties(a > b, a == b, *tangents)


@smaller.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    a, b = primals
    return smaller(a, b), _share_ties(a < b, a == b, *tangents)


def dense(tangent: Array | SymbolicZero) -> Array | np.ndarray:
    """A tangent as an array, also if JAX knows it to be 0."""
    if not isinstance(tangent, SymbolicZero):
        return tangent
    shaped = cast(ShapedArray, tangent.aval)
    return (np if shaped.dtype == jax.dtypes.float0 else jnp).zeros(shaped.shape, shaped.dtype)


def is_moved(tangent: Any) -> bool:
    """In a primitive's rule: whether this tangent or cotangent may be other than 0."""
    return not isinstance(tangent, ad.Zero) and tangent.dtype != jax.dtypes.float0


def replaced(arrays: Sequence[Array], others: dict[int, Array]) -> list[Array]:
    return [others.get(i, array) for i, array in enumerate(arrays)]


def power_below(number: int) -> int:
    """The highest power of 2 up to `number`, or 1. Such lanes leave no remainder to a vector."""
    return 1 << max(1, number).bit_length() - 1


def total(terms: Iterable[Array]) -> Array:
    """An unrolled sum, which XLA fuses with its terms where a reduction would not be."""
    return functools.reduce(operator.add, terms)


@jax.custom_jvp
def computed_once(x: Array) -> Array:
    """`x`. XLA copies a long chain of cheap operations into each of its users, but no division.

    The divisor is always 1, which XLA does not see and LLVM does, so the division costs nothing.
    """
    return x / jnp.where(x.real < x.real, x, 1)


computed_once.defjvps(lambda dx, *_: dx)


def entry(table: Array | float, index: Array | int) -> Array:
    """`table[index]`. A lookup that is fused into a kernel would keep it from being vectorised."""
    found = jnp.asarray(table)[index]
    if isinstance(index, int):
        return found
    if found.dtype == bool:
        return computed_once(found.astype(jnp.float32)) > 0
    return computed_once(found)


def fetched(tree: PyTree, carried: Array) -> PyTree:
    """What a scan looks up for one turn, held apart from its kernels as by `entry`.

    A gradient would hoist that out of the loop, so this depends on a number that the loop carries.
    """
    carried = jax.lax.stop_gradient(carried)
    one = jnp.where(carried == carried, 1, carried)
    return jax.tree.map(lambda x: x / one if jnp.issubdtype(x.dtype, jnp.floating) else x, tree)


def divide(top: ArrayLike, bottom: Array) -> Array:
    """`top / bottom`, and 0 where `bottom` is too small for the gradient to be finite."""
    xp = namespace(top, bottom)
    usable = xp.abs(bottom) > xp.finfo(bottom.dtype).tiny ** 0.4
    return xp.where(usable, top / xp.where(usable, bottom, 1.0), 0.0)


def root(square: Array) -> Array:
    """The square root, with a value and a gradient of 0 at and below 0."""
    xp = namespace(square)
    return xp.where(square > 0, xp.sqrt(xp.where(square > 0, square, 1.0)), 0.0)


def leeway(level: Array) -> Array:
    """By how much a price that is meant to lie on `level` may miss it through rounding."""
    return 16 * jnp.finfo(level.dtype).eps * abs(level)


def capped_exp(exponent: Array) -> Array:
    """`exp` for far nodes, which carry no weight but whose products must not overflow."""
    return jnp.exp(smaller(0.4 * math.log(jnp.finfo(exponent.dtype).max), exponent))


def polynomial(terms: list, x: Array) -> Array:
    """By Estrin's scheme, which takes the terms in pairs. Each of Horner's steps would wait."""
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms, x = [low + high * x for low, high in pairs] + terms[len(terms) // 2 * 2 :], x * x
    return terms[0]


def mean_decay(x: Array) -> Array:
    """(1 - exp(-x)) / x, for a real or complex x, with its derivatives at 0."""
    xp = namespace(x)
    is_small = x.real**2 + x.imag**2 < float(xp.finfo(x.dtype).eps) ** (1 / 4)
    large, series = xp.where(is_small, 1, x), 1
    for order in range(8, 1, -1):
        series = 1 - xp.where(is_small, x, 0) * series * (1 / order)
    return xp.where(is_small, series, (1 - xp.exp(-large)) / large)


def normal_cdf(x: Array) -> Array:
    """Accurate in the lower tail, and one special function where `ndtr` evaluates two."""
    return computed_once(jax.lax.erfc(-x * math.sqrt(0.5)) / 2)


def normal_pdf(x: Array) -> Array:
    return jnp.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


def log_cosh(x: Array) -> Array:
    return jnp.log1p(2 * jnp.sinh(x / 2) ** 2)


def log_binomials(n: int) -> np.ndarray:
    """The log of each binomial coefficient of `n` over the largest."""
    ups = np.arange(1, n + 1)
    steps, middle = np.log((n + 1 - ups) / ups), n // 2
    below = -np.cumsum(steps[:middle][::-1])[::-1]  # summed outwards, to keep the middle exact
    return np.concatenate([below, [0.0], np.cumsum(steps[middle:])])


GAUSS_HERMITE_POINTS = 21
"""Up to this many points, an even grid is too coarse to reach the tails of a normal."""


def normal_rule(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a standard normal. With many points, an even grid suits kinks best."""
    if points <= GAUSS_HERMITE_POINTS:
        nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    else:
        nodes = np.linspace(-1, 1, points) * min(7.0, 5 + points / 200)
        weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()
