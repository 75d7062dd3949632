"""The law of an event's jump, from the quotes of the first expiry after it.

A local volatility could fit those alone. So it is held at that of the calm periods nearby, and the
jump's move, separation and up probability fit what is then missing.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.calibration.surface.smile import ExpirySlice, Logs, Marginal
from jaxtree.core.compilation.programs import program
from jaxtree.markets.events import JumpLaw

Shape = Float[np.ndarray, "3"]
"""The move, the separation and the up probability."""

_BOUNDS = np.array([[0, 0, 0.15], [0.9, 1, 0.85]])
_USUAL, _STDS = np.array([0, 0, 0.5]), np.array([np.inf, 0.7, 0.1])
"""A prior for the quotes that say little of the shape, such as those of a far expiry."""


def near_the_money(strikes: np.ndarray, deviation: float) -> np.ndarray:
    """What each quote counts for. Another period's wings say little of this one's."""
    scores = abs(np.log(np.maximum(strikes, 1e-9))) / deviation
    return np.exp(-np.minimum(np.maximum(scores - scores.min(), 0) ** 4, 50) / 2)


def fit_jump(smile: ExpirySlice, before: Marginal, logs: Logs | np.ndarray, move: float) -> Shape:
    """From a first guess of the `move`. The events of one period share a law."""
    from scipy.optimize import least_squares

    known: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
    used, noise = np.asarray(smile.weight) > 0.01 * np.max(smile.weight), 1.0

    def linearised(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        if (key := shape.tobytes()) not in known:
            known[key] = jax.tree.map(np.asarray, _misses(smile, before, logs, shape))
        slopes, misses = (part[used] / noise for part in known[key])
        return np.vstack([slopes, np.diag(1 / _STDS)]), np.append(misses, (shape - _USUAL) / _STDS)

    shape = np.array([np.clip(move, 0.005, 0.8), 0.7, 0.5])
    for _ in range(2):  # misses that no jump mends are alike, and so weigh less than their number
        shape = least_squares(
            lambda shape: linearised(shape)[1],
            shape,
            lambda shape: linearised(shape)[0],  # type: ignore[arg-type]
            tuple(_BOUNDS),
            loss="soft_l1",
            x_scale=np.array([shape[0] + 0.01, 3, 3]),  # type: ignore[arg-type]
            ftol=1e-4,
            max_nfev=30,
        ).x
        noise *= max(1.0, 2 * np.median(abs(linearised(shape)[1])))
    return shape


def with_law(smile: ExpirySlice, shape: Shape | Array) -> ExpirySlice:
    assert smile.jumps is not None
    is_event = np.arange(len(smile.jumps.lengths)) % 2
    move, separation, up_prob = shape[0] * is_event, shape[1], shape[2] + 0 * is_event
    return smile._replace(jumps=smile.jumps._replace(law=JumpLaw.of(move, separation, up_prob)))  # type: ignore[arg-type]


@program
def _misses(smile: ExpirySlice, before: Marginal, logs: Any, shape: Any) -> tuple[Array, Array]:
    def residuals(shape: Array) -> tuple[Array, Array]:
        found = with_law(smile, shape).residuals(before, logs)[:, 0]
        return found, found

    return jax.jacfwd(residuals, has_aux=True)(jnp.asarray(shape))
