"""The jumps that come at random within a step. Arrays have shape (1, lanes).

Their sizes are quantiles, and so have derivatives. Their number has none, so the intensity enters
by a likelihood ratio (Glasserman, 2004, section 7.3).
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.core.hashing import mixed
from jaxtree.core.loops import if_any
from jaxtree.core.numerics import normal_cdf
from jaxtree.core.rules import Rule
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.jumps import RandomJumps

_MOST = 8
"""In one step. If one is expected, more come once in a million."""

_FEWEST = 0.1
"""A path is given so many on average at least, and then counts for less. Else rare jumps would
leave the derivative in their intensity to a few paths, or to none."""


def jump_rules(market: Diffusing, step: Array) -> Iterator[Rule]:
    for leg in market.each_asset if market.has_random_variance else []:
        if leg.random_jumps is not None:
            expected, remedy = (
                leg.random_jumps.intensity * step,
                "give steps for 1 or fewer in each",
            )
            yield Rule("the mean number of jumps in a step", expected, expected <= 1, remedy)


def jumped(
    jumps: RandomJumps, length: Array, life: Array | None, shocks: list[Array]
) -> tuple[Array, Array]:
    """What they multiply the net level by, and the likelihood of their number.

    Without the `life` of a path, they come at their own rate however rare they are.
    """
    least = 0.0 if life is None else _FEWEST / (life + 1e-9)
    rate = jax.lax.stop_gradient(jnp.maximum(jumps.intensity, least))
    expected, drawn = jumps.intensity * length, jax.lax.stop_gradient(rate * length + 1e-30)
    luck, first = (normal_cdf(shock) for shock in shocks)
    bits = [jax.lax.bitcast_convert_type(s.astype(jnp.float32), jnp.uint32) for s in shocks]

    def add(state: tuple[Array, Array], count: Array, comes: Array) -> tuple[Array, Array]:
        later = ((mixed(bits[0], bits[1], count) >> 9).astype(first.dtype) + 0.5) / 2**23
        size = jumps.quantile(jnp.clip(jnp.where(count == 1, first, later), 1e-7, 1 - 1e-7))
        return state[0] + comes * size, state[1] * jnp.where(comes, expected / drawn, 1)

    def turn(carry: tuple, count: Array) -> tuple[tuple, None]:
        """`chance` is that of one fewer than `count`, and `beyond` that of no fewer than that."""
        state, chance, beyond = carry
        comes = luck < beyond - chance
        state = if_any(comes, add, lambda state, *_: state, state, count, comes)
        return (state, chance * drawn / count, beyond - chance), None

    state = 0 * first, jnp.exp(drawn - expected) + 0 * first
    start, counts = (
        (state, jnp.exp(-drawn), 1 + 0 * drawn),
        jnp.arange(1, _MOST + 1, dtype=jnp.int32),
    )
    logs, likelihood = jax.lax.scan(turn, start, counts)[0][0]
    return jnp.exp(logs), likelihood
