"""Implicit steps of a diffusion on a line of nodes, for many independent lines at once.

The first axis runs over the nodes, and the others are vector lanes. JAX's `tridiagonal_solve` takes
one line at a time, which is ten times slower on a CPU, and has no place for an obstacle.

A CPU sweeps from node to node. Any other device takes all nodes at once (`parallel_sweeps.py`).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxtree.core.devices import chosen_target, on_cpu
from jaxtree.core.loops import as_one_kernel
from jaxtree.core.numerics import dense, divide, larger
from jaxtree.core.smoothing import neighbours
from jaxtree.core.solvers import parallel_sweeps
from jaxtree.core.solvers.parallel_sweeps import Couplings

THETA = 1 - 0.5**0.5
"""The share of a step that each implicit solve spans in a scheme of two stages that is L-stable."""


class System(NamedTuple):
    """`keep * v + before * (v - v[i - 1]) + after * (v - v[i + 1]) = right` at each node i.

    None of the coefficients is negative, and `before` and `after` are 0 where they lead nowhere.
    `keep` is None for 1.
    """

    before: Array
    after: Array
    right: Array
    keep: Array | None = None

    def scaled(self, scale: Array) -> "System":
        return self._replace(before=scale * self.before, after=scale * self.after)

    def flipped(self) -> "System":
        before, after, right, keep = jax.tree.map(lambda array: array[::-1], self)
        return System(after, before, right, keep)

    @property
    def transposed_couplings(self) -> Couplings:
        """Those of the transposed system, which has the same pivots. Finding them from its own
        coefficients would take subtractions."""
        zero = jnp.zeros_like(self.after[:1])
        return jnp.concatenate([zero, self.after[:-1]]), jnp.concatenate([self.before[1:], zero])

    def left(self, values: Array) -> Array:
        below, above = neighbours(values, 0)
        return (
            self.keep_or_one * values
            + self.before * (values - below)
            + self.after * (values - above)
        )

    @property
    def keep_or_one(self) -> Array | int:
        return 1 if self.keep is None else self.keep


@jax.custom_jvp
def solve(
    system: System, scale: Array, floor: Array | None = None, both_ends: Array | None = None
) -> Array:
    """The values, by Thomas's algorithm in a form that never subtracts, and so suits float32.

    `scale` multiplies `before` and `after`. A derivative in it is much cheaper than one in them.

    With a `floor`, they are those of optimal stopping, provided that the nodes that rest on the
    floor are the last ones (Brennan and Schwartz, 1977). With `both_ends`, they may lie anywhere.
    """
    system = system.scaled(scale)
    if both_ends is None or floor is None:
        return _solve(system, floor)
    if on_cpu():
        values = _solve(system, floor)

        def from_the_other_end() -> Array:
            return larger(_solve(system.flipped(), floor[::-1])[::-1], values)

        return jax.lax.cond(both_ends, from_the_other_end, lambda: values)
    ends = (system, floor), (system.flipped(), floor[::-1])
    side_by_side = jax.tree.map(lambda *arrays: jnp.stack(arrays, 1), *ends)
    values, others = jnp.unstack(_solve(*side_by_side), axis=1)
    return jnp.where(both_ends, larger(others[::-1], values), values)


@functools.partial(solve.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Nodes on the floor follow it, and the others their own equations."""
    (system, scale, floor, _), values = primals, solve(*primals)
    only_scaled = all(isinstance(t, SymbolicZero) for t in tangents[0][:2]) and system.keep is None
    change, scale_change, floor_change = jax.tree.map(dense, tangents[:3])

    def residual(system: System, scale: Array) -> Array:
        return system.right - system.scaled(scale).left(values)

    if only_scaled:  # the moves make up the difference between the two sides
        right = change.right + scale_change * divide(values - system.right, scale)
    else:
        _, right = jax.jvp(residual, (system, scale), (change, scale_change))
    system = system.scaled(scale)
    if floor is not None:
        free, pull = _beside_floor(system, values, floor)
        keep = free * system.keep_or_one + pull
        system = System(free * system.before, free * system.after, system.right, keep)
        right = free * right + pull * floor_change
    couplings = system.transposed_couplings
    return values, jax.lax.custom_linear_solve(
        system.left,
        right,
        solve=lambda _, right: _solve(system._replace(right=right), None),
        transpose_solve=lambda _, right: _solve(system._replace(right=right), None, couplings),
    )


def _beside_floor(system: System, values: Array, floor: Array) -> tuple[Array, Array]:
    """The weights of a node's own equation and of its floor, in a derivative of the values.

    By smooth pasting, a derivative meets that of the floor on the exercise boundary. Taking that
    to lie on a node would leave an error of first order, which jumps as the boundary passes one.
    The values leave the floor as a parabola, which tells how many cells away it really is.
    """
    coupling = (system.before + system.after) / 2
    excess = coupling * (values - floor) - (system.left(values) - system.right)
    shortfall = system.keep_or_one * floor - system.right
    cells = jnp.clip(0.5 + divide(excess, shortfall), 0, 1)
    cells = jnp.where(shortfall > 0, cells, (excess > 0) | (coupling == 0))
    return cells, jnp.where(cells > 0, (1 - cells) * coupling, 1.0)


def in_two_stages(solved: Callable[[Array, float, float], Array], values: Array) -> Array:
    """A step of Alexander (1977): it is of second order, damps kinks, and needs no earlier step.

    `solved(right, share, reached)` is an implicit step that is `share` as long as this one, and
    ends when the share `reached` of this one is done.
    """
    first = solved(values, THETA, THETA)
    return solved(values + (1 / THETA - 1) * (first - values), THETA, 1.0)


def reliance(system: System) -> Array:
    """By how much each node's value would rise, were that of the next node held 1 higher."""
    if on_cpu():
        return _eliminated(system, None)[0]
    return parallel_sweeps.eliminated(*system, None)[0]


def substituted(shares: Array, known: Array) -> Array:
    """The values, where each is `known + share ×` the next one."""
    return (_substituted if on_cpu() else parallel_sweeps.substituted)(shares, known, None)


def _solve(system: System, floor: Array | None, couplings: Couplings | None = None) -> Array:
    arrays, structure = jax.tree.flatten((system, floor, couplings))

    def sweeps(*arrays: Array) -> Array:
        system, floor, couplings = structure.unflatten(arrays)
        return _substituted(*_eliminated(system, couplings), floor)

    def node_by_node() -> Array:
        return as_one_kernel(sweeps, *arrays)

    def at_once() -> Array:
        return _in_parallel(system, floor, couplings)

    if chosen_target() is None:  # outside the verbs, as in a fitted surface's own functions
        return jax.lax.platform_dependent(cpu=node_by_node, default=at_once)
    return node_by_node() if on_cpu() else at_once()


@jax.jit  # it takes long to trace
def _in_parallel(system: System, floor: Array | None, couplings: Couplings | None) -> Array:
    """Without barriers, XLA would repeat the work before a sweep in each of its first kernels."""
    system, floor = jax.lax.optimization_barrier((system, floor))
    shares, known = jax.lax.optimization_barrier(parallel_sweeps.eliminated(*system, couplings))
    return parallel_sweeps.substituted(shares, known, floor)


def _eliminated(system: System, couplings: Couplings | None) -> tuple[Array, Array]:
    """Each node is worth `known + share ×` the next one: the shares, and what is known."""

    def eliminate(state: tuple[Array, Array], rows: tuple) -> tuple[tuple[Array, Array], tuple]:
        (loose, known), (row, couplings) = state, rows  # the node before has a share of 1 - loose
        lower, upper = couplings or (row.before, row.after)
        kept = row.keep_or_one + row.before * loose
        inverse = 1 / (kept + row.after)
        known = (row.right + lower * known) * inverse
        return (kept * inverse, known), (upper * inverse, known)

    start = jnp.zeros_like(system.before[0]), jnp.zeros_like(system.right[0])
    return jax.lax.scan(eliminate, start, (system, couplings))[1]


def _substituted(shares: Array, known: Array, floor: Array | None) -> Array:
    def substitute(following: Array, row: tuple) -> tuple[Array, Array]:
        share, known, floor = row
        value = known + share * following
        value = value if floor is None else larger(floor, value)
        return value, value

    rows = shares, known, floor
    return jax.lax.scan(substitute, jnp.zeros_like(known[0]), rows, reverse=True)[1]
