"""Richardson extrapolation, and the error estimate that comes from the same prices."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array


def extrapolate(values: Array, steps: Sequence[int], order: float) -> Array:
    """The limit of a fine and a coarse value whose errors fall as `steps ** -order`."""
    if len(values) == 1 or steps[0] == steps[1]:
        return values[0]
    return values[0] + (values[0] - values[1]) / ((steps[0] / steps[1]) ** order - 1)


def second_order_limit(fine: Array, coarse: Array) -> Array:
    return fine + (fine - coarse) / 3


def second_order_error(values: Sequence[Array], doubt: float) -> Array:
    """The likely error of that limit, from the values on three grids that halve in turn.

    Two extrapolations can agree by chance, so the share `doubt` of the last change is added.
    """
    change, coarse_change = values[0] - values[1], values[-2] - values[-1]
    return jnp.abs(4 * change - coarse_change) / 8 + doubt * jnp.abs(change)


def estimate_error(values: Array, steps: Sequence[int], order: float, extrapolated: bool) -> Array:
    """The likely error of the finest of three values, or of its extrapolation.

    Two extrapolations can agree by chance, so a part of the correction itself is added.
    """
    limit, coarse_limit = (extrapolate(values[i : i + 2], steps[i : i + 2], order) for i in (0, 1))
    doubt = 0.25 if extrapolated else 1
    return jnp.abs(limit - coarse_limit) + doubt * jnp.abs(limit - values[0])
