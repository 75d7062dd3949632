"""Polynomials through a few neighbouring nodes."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.core.numerics import total

POINTS = 6
"""Those of `polynomial_at`, whose second derivative is then of fourth order."""


def polynomial_at(
    x: Float[Array, " lanes"],
    nodes: Float[Array, "nodes lanes"],
    values: Float[Array, "nodes lanes"],
    first: Array,
) -> Array:
    """At `x`, the polynomial through the `POINTS` nodes from index `first` on, in Newton's form."""
    chosen = jnp.clip(first, 0, len(nodes) - POINTS) + jnp.arange(POINTS)[:, None]
    nodes, values = (jnp.take_along_axis(a, chosen, 0, mode="clip") for a in (nodes, values))
    unit = nodes[1] - nodes[0]
    x, nodes = (x - nodes[0]) / unit, (nodes - nodes[0]) / unit
    leading = [values[0]]
    for order in range(1, POINTS):
        values = (values[1:] - values[:-1]) / (nodes[order:] - nodes[:-order])
        leading.append(values[0])
    result = leading.pop()
    for order in reversed(range(POINTS - 1)):
        result = leading[order] + (x - nodes[order]) * result
    return result


def cubic_at(values: Array, places: Array, axis: int) -> Array:
    """The values at fractional indices along `axis`. Beyond an end, they are those of the end."""
    count = values.shape[axis]
    places = jnp.clip(places, 0, count - 1)
    second = jnp.clip(jnp.floor(jax.lax.stop_gradient(places)), 1, count - 3)
    t, index = places - second, second.astype(jnp.int32)
    weights = (
        -t * (t - 1) * (t - 2) / 6,
        (t + 1) * (t - 1) * (t - 2) / 2,
        -(t + 1) * t * (t - 2) / 2,
        (t + 1) * t * (t - 1) / 6,
    )
    return total(
        weight * jnp.take_along_axis(values, index + offset, axis, mode="promise_in_bounds")
        for offset, weight in enumerate(weights, -1)
    )
