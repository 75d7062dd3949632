"""Roots of many scalar equations at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.core.host import namespace
from jaxtree.core.numerics import divide

_MOST_STEPS = 100
"""A guard: bisection alone would reach the last digit in about half as many."""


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

    `function` gets NaN for finished elements. With NumPy arrays the loop runs on the host.
    """

    xp = namespace(bracket, guess)

    def step(s: _State) -> _State:
        x = s.root.x
        value = function(xp.where(s.done, np.nan, x))
        secant = divide(value - s.root.value, x - s.previous)
        slope = xp.where(s.steps == 0, s.root.slope, secant)
        low, high = xp.where(value < 0, x, s.low), xp.where(value < 0, s.high, x)
        move = -value / slope
        trusted = (x + move >= low) & (x + move <= high) & (2 * xp.abs(move) < s.moves[0])
        trusted &= xp.isfinite(slope)
        move = xp.where(value == 0, 0.0, xp.where(trusted, move, (low + high) / 2 - x))
        done = (xp.abs(move) <= tolerance) & (s.steps > 0) | (value == 0)
        new = _State(
            Root(x + move, value, slope), x, low, high, (s.moves[1], xp.abs(move)), done, s.steps
        )
        new = jax.tree.map(lambda old, new: xp.where(s.done, old, new), s[:-1], new[:-1])
        return _State(*new, steps=s.steps + 1)

    low, high, guess, slope = xp.broadcast_arrays(*bracket, guess, slope)
    x = xp.where((guess > low) & (guess < high), guess, (low + high) / 2)
    far = xp.full_like(x, xp.inf)
    state = _State(
        Root(x, x, slope),
        x,
        low,
        high,
        (far, far),
        low >= high,
        xp.asarray(0),
    )

    def unfinished(s: _State) -> Array:
        return ~s.done.all() & (s.steps < _MOST_STEPS)

    if xp is jnp:
        return jax.lax.while_loop(unfinished, step, state).root
    while unfinished(state):
        state = step(state)
    return state.root


def implicit_root(function: Callable[[Array], Array], x: Array) -> Array:
    """`x`, a root of an elementwise function, differentiable in what the function closes over."""

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        return divide(right, linear(jnp.ones_like(right)))

    return jax.lax.custom_root(function, jax.lax.stop_gradient(x), lambda _, x: x, solve_linear)
