"""Working on concrete numbers in NumPy. Each eager JAX operation compiles, for each new shape."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, ArrayLike, PyTree

from jaxtree.core.rules import is_traced

SHORTEST_LIST = 16
"""Lists of dates are padded to so many at least, so that most contracts compile alike."""


def namespace(*values: PyTree) -> ModuleType:
    """`jax.numpy` if any of the values holds a JAX array, and else NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def unless_traced(array: Array) -> Any:
    """The array in NumPy if it is concrete, so that arithmetic on it compiles nothing."""
    return array if is_traced(array) else np.asarray(array)


def on_device(array: ArrayLike, weak: bool = False) -> Array:
    """A copy that is concrete even under `jit`. A `weak` one adapts its dtype as a scalar does."""
    with eval_context():
        placed = jax.device_put(np.array(array))
    if not weak:
        return placed
    weak_type = jax.typeof(placed).update(weak_type=True)
    return type(placed)(weak_type, placed.sharding, [placed], committed=False)


def rearranged(function: Callable[[ModuleType, Any], Array], array: Array) -> Array:
    """`function(xp, array)`, where `xp` is NumPy for a concrete array and else `jax.numpy`."""
    if is_traced(array):
        return function(jnp, array)
    return on_device(function(np, np.asarray(array)), array.weak_type)


def broadcast(array: Array, shape: tuple[int, ...]) -> Array:
    if array.shape == shape:
        return array
    return rearranged(lambda xp, array: xp.broadcast_to(array, shape), array)


def counted(*lists: Array) -> int:
    """How many dates the lists cost. A short one counts alike, whether it is padded yet or not."""
    return sum(max(SHORTEST_LIST, dates.shape[-1]) for dates in lists)


def padded(entries: Array | np.ndarray, fill: float | None = None) -> np.ndarray:
    """The last axis at one of a few lengths: 16, 64, 128, 256 and so on. None repeats its end."""
    count = entries.shape[-1]
    wanted = SHORTEST_LIST if count <= SHORTEST_LIST else max(64, 1 << (count - 1).bit_length())
    extra = entries[..., -1:] if fill is None else np.full(1, fill, entries.dtype)
    extra = np.broadcast_to(extra, (*entries.shape[:-1], wanted - count if count else 0))
    return np.concatenate([entries, extra], axis=-1)
