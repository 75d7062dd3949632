"""Roots of many scalar equations at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.core.numerics import divide

_MOST_STEPS = 100


class Root(NamedTuple):
    """`x`, and the function's value and slope at the last point tried, which is next to it."""

    x: Array
    value: Array
    slope: Array


class _State(NamedTuple):
    root: Root
    previous: Array
    low: Array
    high: Array
    moves: tuple[Array, Array]
    done: Array
    steps: Array


def bracketed_secant(
    function: Callable[[Array], Array],
    bracket: tuple[Array, Array],
    guess: Array,
    slope: Array,
    tolerance: Array | float,
) -> Root:
    """The root of an elementwise function that rises through 0, to a step of `tolerance`.

    Secant steps that leave the bracket or fail to halve give way to bisection, element by element.
    Optimistix offers open and bracketed solvers, but not the pair. The ends are never evaluated, so
    without a root `x` runs into one. See `implicit_root` for derivatives.
    """

    def step(s: _State) -> _State:
        x = s.root.x
        value = function(x)
        secant = divide(value - s.root.value, x - s.previous)
        slope = jnp.where(s.steps == 0, s.root.slope, secant)
        low, high = jnp.where(value < 0, x, s.low), jnp.where(value < 0, s.high, x)
        move = -value / slope
        trusted = (x + move >= low) & (x + move <= high) & (2 * jnp.abs(move) < s.moves[0])
        trusted &= jnp.isfinite(slope)
        move = jnp.where(value == 0, 0.0, jnp.where(trusted, move, (low + high) / 2 - x))
        done = (jnp.abs(move) <= tolerance) & (s.steps > 0) | (value == 0)
        new = _State(
            Root(x + move, value, slope), x, low, high, (s.moves[1], jnp.abs(move)), done, s.steps
        )
        new = jax.tree.map(lambda old, new: jnp.where(s.done, old, new), s[:-1], new[:-1])
        return _State(*new, steps=s.steps + 1)  # type: ignore[misc]

    low, high, guess, slope = jnp.broadcast_arrays(*bracket, guess, slope)
    x = jnp.where((guess > low) & (guess < high), guess, (low + high) / 2)
    far = jnp.full_like(x, jnp.inf)
    start = _State(
        Root(x, x, slope),
        x,
        low,
        high,
        (far, far),
        low >= high,
        jnp.asarray(0),
    )
    return jax.lax.while_loop(lambda s: ~s.done.all() & (s.steps < _MOST_STEPS), step, start).root


def implicit_root(function: Callable[[Array], Array], x: Array) -> Array:
    """`x`, a root of an elementwise function, differentiable in what the function closes over."""

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        return divide(right, linear(jnp.ones_like(right)))

    return jax.lax.custom_root(function, jax.lax.stop_gradient(x), lambda _, x: x, solve_linear)
