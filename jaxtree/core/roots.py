"""Roots of many scalar equations at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array


class _State(NamedTuple):
    x: Array
    value: Array
    slope: Array
    low: Array
    high: Array
    last_move: Array
    done: Array
    steps: Array


def bracketed_newton(
    function: Callable[[Array], Array],
    low: Array,
    high: Array,
    guess: Array | float,
    tolerance: Array | float,
    max_steps: int = 80,
) -> tuple[Array, Array, Array]:
    """The root of an elementwise function that rises through 0, with its value and slope there.

    Newton steps that leave the bracket or fail to halve give way to bisection, element by element.
    Optimistix offers each of the two, but not the pair. The result is not differentiable.
    """
    eps = jnp.finfo(low.dtype).eps

    def step(s: _State) -> _State:
        value, slope = jax.jvp(function, (s.x,), (jnp.ones_like(s.x),))
        low, high = jnp.where(value < 0, s.x, s.low), jnp.where(value < 0, s.high, s.x)
        newton = s.x - value / slope
        trusted = (newton > low) & (newton < high) & (2 * jnp.abs(newton - s.x) < s.last_move)
        x = jnp.where(trusted, newton, (low + high) / 2)
        resolution = eps**0.75 * jnp.abs(s.x)
        done = (jnp.abs(value) <= tolerance) | (jnp.abs(newton - s.x) <= resolution)
        done |= s.done | (high - low <= resolution)
        last_move = jnp.where(trusted, 1.5 * jnp.abs(x - s.x), jnp.inf)
        return _State(
            jnp.where(done, s.x, x), value, slope, low, high, last_move, done, s.steps + 1
        )

    x = jnp.where((guess > low) & (guess < high), guess, (low + high) / 2)
    start = _State(x, x, x, low, high, high - low, jnp.zeros(x.shape, bool), jnp.asarray(0))
    end = jax.lax.while_loop(lambda s: ~s.done.all() & (s.steps < max_steps), step, start)
    return end.x, end.value, end.slope
