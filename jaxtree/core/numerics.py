"""Small numerical helpers that are fast under XLA and keep gradients finite."""

import functools
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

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
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    a, b = primals
    return larger(a, b), _share_ties(a > b, a == b, *tangents)


@smaller.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    a, b = primals
    return smaller(a, b), _share_ties(a < b, a == b, *tangents)


def total(terms: Iterable[Array]) -> Array:
    """An unrolled sum, which XLA fuses with its terms where a reduction would not be."""
    return functools.reduce(operator.add, terms)
