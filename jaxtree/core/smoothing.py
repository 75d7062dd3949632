"""Kinks and jumps that fall between the nodes of an even grid.

A sum over nodes misses the integral of a kinked function by an amount that swings with the kink's
place between two nodes: the sawtooth. These versions add the Euler-Maclaurin terms that cancel it.
"""

from collections.abc import Iterable, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.core.numerics import divide, larger, root, total


def positive_part(gain: Array, slope: Array) -> Array:
    """`max(gain, 0)`, where `gain` changes by `slope` from one node to the next."""
    return averaged_positive_part(gain, slope) - jnp.abs(slope) * _hat(gain, slope) / 12


def averaged_positive_part(gain: Array, slope: Array) -> Array:
    """Its mean over the two cells around a node: never less, and with an even error of slope²."""
    return larger(0.0, gain) + jnp.abs(slope) * _hat(gain, slope) ** 3 / 6


def _hat(gain: Array, slope: Array) -> Array:
    return larger(0.0, 1 - divide(jnp.abs(gain), jnp.abs(slope)))


def step(beyond: Array, spacing: Array) -> Array:
    """`beyond >= 0` as a weight, for nodes that lie `spacing` apart."""
    u = divide(beyond, spacing)
    cells = jnp.where(u >= 0, u, -u)
    tail = (16 * larger(0.0, 1 - cells) ** 2 - larger(0.0, 2 - cells) ** 2) / 24
    return jnp.where(spacing > 0, jnp.where(u >= 0, 1 - tail, tail), beyond >= 0)


def step_density(u: Array) -> Array:
    """The slope of `step`, for a spacing of 1."""
    own, next_one = (larger(0.0, 1 - jnp.abs(x)) for x in (u, jnp.abs(u) - 1))
    return (14 * own - next_one) / 12


def change(values: Array, axis: int = 0) -> Array:
    """How much the values change from one node to the next along `axis`."""
    below, above = neighbours(values, axis)
    return jnp.abs(above - below) / 2


def lesser_change(values: Array, axis: int) -> Array:
    """`change` towards the neighbour that differs less, so that a jump does not count."""
    below, above = neighbours(values, axis)
    return jnp.minimum(jnp.abs(values - below), jnp.abs(above - values))


def steepest_change(values: Array, axes: Iterable[int], along: Sequence[Array] = ()) -> Array:
    """`change` in the steepest direction. `along` may say of each axis whether it counts."""
    changes = [change(values, axis) for axis in axes]
    if along:
        changes = [jnp.where(counts, own, 0.0) for own, counts in zip(changes, along, strict=True)]
    if len(changes) < 2:
        return changes[0] if changes else jnp.zeros_like(values)
    return root(total(own**2 for own in changes))


def neighbours(values: Array, axis: int = -1) -> tuple[Array, Array]:
    """The values one node down and one node up along `axis`; each end stands in for itself."""
    last = values.shape[axis] - 1
    values = jnp.moveaxis(values, axis, 0)
    below = jnp.concatenate([values[:1], values[:last]])
    above = jnp.concatenate([values[1:], values[last:]])
    return jnp.moveaxis(below, 0, axis), jnp.moveaxis(above, 0, axis)
