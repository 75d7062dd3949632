"""Normal numbers from Sobol's points, with the hashed Owen scrambling of Burley (2020).

A point depends on its index and a seed alone, so chunks and devices can draw theirs in any order.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

MOST_BITS = 20
"""One scrambling has up to 2²⁰ points."""

_SOBOL_DIMENSIONS = 1024
"""Later dimensions matter little. They get random directions, which are as good as chance."""

_SPREADS = (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6)
"""The multipliers of Laine and Karras's hash, as Burley gives them."""
_MASKS = (0x55555555, 0x33333333, 0x0F0F0F0F, 0x00FF00FF, 0x0000FFFF)
"""Every other bit, pair, nibble, byte and half."""


def _reversed_bits(x: Array | np.ndarray) -> Array | np.ndarray:
    for power, mask in enumerate(map(np.uint32, _MASKS)):
        x = ((x >> (1 << power)) & mask) | ((x & mask) << (1 << power))
    return x


@functools.lru_cache(16)
def directions(dimensions: int, bits: int) -> np.ndarray:
    """Joe and Kuo's (2008), from SciPy, with the first binary digit in the lowest bit."""
    from scipy.stats import qmc  # slow to import, and a cached program does without it

    table = np.random.default_rng(0).integers(2**32, size=(dimensions, bits), dtype=np.uint32)
    sobol = qmc.Sobol(min(dimensions, _SOBOL_DIMENSIONS), scramble=False, bits=32)
    for bit in range(bits):  # SciPy counts in Gray's code, which only reorders each block
        sobol.fast_forward(2**bit - sobol.num_generated)
        table[: sobol.d, bit] = _reversed_bits((sobol.random(1)[0] * 2.0**32).astype(np.uint32))
    return table


def normals(
    table: UInt32[Array, "dimensions bits"],
    seeds: UInt32[Array, "dimensions 1"],
    indices: UInt32[Array, " lanes"],
) -> Float[Array, "dimensions lanes"]:
    """In float32, whose inverse of the normal is several times faster and reaches 5.4."""
    x = seeds * 0
    for bit in range(table.shape[1]):
        x ^= table[:, bit, None] & -((indices >> bit) & 1)
    x += seeds
    for spread in _SPREADS:
        x ^= x * np.uint32(spread)
    cell = (_reversed_bits(x) >> 8).astype(jnp.int32)
    return np.float32(2**0.5) * jax.lax.erf_inv((2 * cell + 1 - 2**24).astype(jnp.float32) / 2**24)
