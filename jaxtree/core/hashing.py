"""Seeds and tags of 32 bits that depend on nothing but the numbers they are made of."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

_GOLDEN = np.uint32(0x9E3779B9)
"""2³² over the golden ratio, whose multiples stay far apart (Knuth, 1973, section 6.4)."""


def scramble(x: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """A bijection that spreads every bit over all: MurmurHash3's finaliser."""
    x = (x ^ (x >> 16)) * jnp.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * jnp.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def salt(number: Array | int) -> UInt32[Array, "*shape"]:
    """What a count from 0 adds to a seed before it is scrambled."""
    return (jnp.asarray(number).astype(jnp.uint32) + 1) * _GOLDEN


def mixed(seed: Array, *numbers: Array | int) -> Array:
    """Another seed for each combination of numbers."""
    for number in numbers:
        seed = scramble(seed + salt(number))
    return seed
