"""Richardson extrapolation, and the error estimate that comes from the same prices."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array


def extrapolate(values: Array, steps: Sequence[int], order: float) -> Array:
    """The limit of a fine and a coarse value whose errors fall as `steps ** -order`."""
    if len(values) == 1 or steps[0] == steps[1]:
        return values[0]
    return values[0] + (values[0] - values[1]) / ((steps[0] / steps[1]) ** order - 1)


def second_order_estimate(values: Sequence[Array], doubt: float = 1 / 12) -> tuple[Array, Array]:
    """The limit of values on grids that halve in turn, and with three of them its likely error.

    Two extrapolations can agree by chance, so the share `doubt` of the last change is added.
    """
    change, coarse_change = values[0] - values[1], values[-2] - values[-1]
    return values[0] + change / 3, jnp.abs(4 * change - coarse_change) / 8 + doubt * jnp.abs(change)


def estimate_error(values: Array, steps: Sequence[int], order: float, extrapolated: bool) -> Array:
    """The likely error of the finest of three values, or of its extrapolation.

    Two extrapolations can agree by chance, so a part of the correction itself is added.
    """
    limit, coarse_limit = (extrapolate(values[i : i + 2], steps[i : i + 2], order) for i in (0, 1))
    doubt = 0.25 if extrapolated else 1
    return jnp.abs(limit - coarse_limit) + doubt * jnp.abs(limit - values[0])
