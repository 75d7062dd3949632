"""Dupire's (1994) forward equation, which carries the law of a martingale forwards in time.

    ∂C/∂T = ½ σ(K)² K² ∂²C/∂K²

for calls C struck at K. The unknown is each node's *flow* ∂C/∂T: its chance times its variance,
over the width of its two cells. While σ stays as it is, that obeys the same tridiagonal equation as
a value does backwards, so `tridiagonal.solve` serves. Arrays are (nodes, lanes).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.core.host import namespace
from jaxtree.core.numerics import larger
from jaxtree.core.solvers import tridiagonal
from jaxtree.core.solvers.tridiagonal import System

_LEAST_VARIANCE = 1e-12
"""A node without any would have no flow to tell its chance by."""


class Line(NamedTuple):
    """One over the gap to each neighbour, and level² over their sum. The two ends absorb."""

    before: Array
    after: Array
    weight: Array

    @classmethod
    def of(cls, levels: np.ndarray | Array) -> "Line":
        xp, gaps = namespace(levels), levels[1:] - levels[:-1]
        inner = 1 / gaps[:-1], 1 / gaps[1:], levels[1:-1] ** 2 / (gaps[:-1] + gaps[1:])
        return cls(*(xp.pad(array, ((1, 1), (0, 0))) for array in inner))


class Moved(NamedTuple):
    """The new chances, and what a call struck on each node has gained."""

    chances: Array
    gains: Array


def diffused(line: Line, chances: Array, variance: Array, steps: int) -> Moved:
    """After the log level has had this `variance` at each node, by steps of second order."""
    line, speeds, start = _begun(line, chances, variance)
    flows, gains = _flowed(line, speeds, start, steps)
    return _ended(line, speeds, chances, flows, gains)


def stepped(line: Line, chances: Array, variance: Array, steps: int) -> Moved:
    """`diffused`, as one step of a tree: no chance is negative, and the mean is kept.

    One implicit step is such a transition, whatever its variances (Andreasen and Huge, 2011). These
    are chosen so that it lands on the accurate law, wherever that is positive.
    """
    line, speeds, start = _begun(line, chances, variance)
    found = _flowed(line, speeds, start, steps)
    (flows, gains), fixed = jax.lax.stop_gradient(found), jax.lax.stop_gradient((line, start))
    usable = jnp.minimum(flows, gains) > jnp.finfo(flows.dtype).tiny ** 0.8
    keep = jnp.where(usable, flows / jnp.where(usable, gains, 1), 1)
    system = System(fixed[0].before, fixed[0].after, fixed[1], keep)
    sure = tridiagonal.solve(system, jax.lax.stop_gradient(speeds))
    ends = keep * sure + (found[0] - flows), sure + (found[1] - gains)  # with their derivatives
    return _ended(line, speeds, chances, *ends)


def _begun(line: Line, chances: Array, variance: Array) -> tuple[Line, Array, Array]:
    line = Line(*(jnp.asarray(array, chances.dtype) for array in line))
    speeds = larger(_LEAST_VARIANCE, variance) * line.weight
    return line, speeds, speeds * chances


def _flowed(line: Line, speeds: Array, flows: Array, steps: int) -> tuple[Array, Array]:
    """The flows at the end, and their mean over the time."""

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        stages = []

        def solved(right: Array, share: float, _: float) -> Array:
            system = System(line.before, line.after, right)
            stages.append(tridiagonal.solve(system, speeds * (share / steps)))
            return stages[-1]

        flows = tridiagonal.in_two_stages(solved, state[0])
        mean = stages[0] + tridiagonal.THETA * (stages[1] - stages[0])
        return (flows, state[1] + mean / steps), None

    return jax.lax.scan(step, (flows, jnp.zeros_like(flows)), length=steps)[0]


def _ended(line: Line, speeds: Array, chances: Array, flows: Array, gains: Array) -> Moved:
    first = chances[:1] + gains[1:2] * line.before[1:2]
    last = chances[-1:] + gains[-2:-1] * line.after[-2:-1]
    return Moved(jnp.concatenate([first, flows[1:-1] / speeds[1:-1], last]), gains)
