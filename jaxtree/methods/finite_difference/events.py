"""An event's jump on a line of nodes: backwards for values, and forwards for chances.

The move to either peak is an interpolation. The normal noise around it is a diffusion that takes no
time, so that kinks are as well resolved as in any other. Arrays have shape (nodes, lanes).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.core.numerics import divide, total
from jaxtree.core.smoothing import neighbours
from jaxtree.core.solvers import tridiagonal
from jaxtree.core.solvers.tridiagonal import System
from jaxtree.markets.events import JumpLaw
from jaxtree.methods.finite_difference.boundaries import Gaps

_STEPS = 12
"""Of the noise. They miss a call at the money by 1e-4 of its price."""


def before_jump(values: Array, net_levels: Array, law: JumpLaw) -> Array:
    """The values just before, from those just after. A level of 0 or less stays where it is."""
    rates, moving = Gaps.of(net_levels).rates, jnp.maximum(net_levels, 0)
    speeds = jnp.broadcast_to(moving**2 * law.variance / _STEPS, values.shape)

    def solved(right: Array, share: float, _: float) -> Array:
        return tridiagonal.solve(System(speeds * rates[0], speeds * rates[1], right), share)

    def step(values: Array, _: None) -> tuple[Array, None]:
        return tridiagonal.in_two_stages(solved, values), None

    values = jax.lax.scan(step, values, length=_STEPS)[0]
    below, above = neighbours(values, 0)
    bends = rates[0] * (below - values) + rates[1] * (above - values)
    landings = ((p, net_levels + (factor - 1) * moving) for p, factor in law.peaks)
    return total(p * _spline_at(points, net_levels, values, bends) for p, points in landings)


def _spline_at(points: Array, nodes: Array, values: Array, bends: Array) -> Array:
    """Cubics with half these second derivatives at the nodes, and straight lines beyond them."""
    points, nodes, values, bends = jnp.broadcast_arrays(points, nodes, values, bends)
    cell = _cells(*jax.lax.stop_gradient((points, nodes)))
    (left, right), (low, high), (first, second) = (
        [jnp.take_along_axis(table, cell + k, 0, mode="clip") for k in (0, 1)]
        for table in (nodes, values, bends)
    )
    share = divide(points - left, right - left)
    inner = jnp.where((share >= 0) & (share <= 1), share, 0.0)
    sag = inner * (1 - inner) * ((2 - inner) * first + (1 + inner) * second) / 3
    return low + share * (high - low) - (right - left) ** 2 * sag


def _cells(points: Array, nodes: Array) -> Array:
    """The index that each point lies after. The nodes may fall, and may repeat their two ends."""
    side = jnp.sign(nodes[-1] - nodes[0])
    points, nodes = side * points, side * nodes
    cell = jnp.broadcast_to((nodes[1:] == nodes[0]).sum(0, dtype=jnp.int32), points.shape)
    last = (nodes < nodes[-1]).sum(0, dtype=jnp.int32) - 1
    for power in reversed(range((len(nodes) - 2).bit_length())):  # a bisection without a loop
        trial = jnp.minimum(cell + 2**power, last)
        cell = jnp.where(jnp.take_along_axis(nodes, trial, 0, mode="clip") <= points, trial, cell)
    return cell


def at_the_peaks(chances: Array, levels: np.ndarray, law: JumpLaw) -> Array:
    """The chances before the noise. Each lands on two nodes, which keeps the mean and the signs."""
    nodes, landed = jnp.asarray(levels[:, 0], chances.dtype), 0 * chances
    for prob, factor in law.peaks:
        mass, points = jnp.broadcast_arrays(prob * chances, nodes[:, None] * factor)
        points, lanes = jnp.clip(points, nodes[0], nodes[-1]), np.arange(mass.shape[1])
        cell = jnp.searchsorted(nodes[1:-1], points, "right", method="scan_unrolled")
        upper = mass * (points - nodes[cell]) / (nodes[cell + 1] - nodes[cell])
        landed += (
            jnp.zeros_like(mass).at[cell, lanes].add(mass - upper).at[cell + 1, lanes].add(upper)
        )
    return landed
