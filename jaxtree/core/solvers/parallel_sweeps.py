"""The two sweeps of a tridiagonal solve as associative scans, after Stone (1973).

Each node applies a map to what its neighbour hands on. Maps of one kind compose to another of that
kind, so n nodes take about 2 log₄ n wide steps in the place of n narrow ones (Blelloch, 1990). The
first axis runs over the nodes; see `tridiagonal.py` for the names.
"""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxtree.core.numerics import larger

Couplings = tuple[Array, Array]
"""What a node's two neighbours count for in its equation, if not `before` and `after`."""

_BLOCK = 4
"""Nodes whose maps are composed in one step. Twice as many save a fifth of the launches, and take
twice as long to compile."""


class _Elimination(NamedTuple):
    """From one node's `loose` x and `known` y to a later one's:

        x ↦ (a x + b) / (c x + d),        y ↦ (e x + f + g y) / (c x + d).

    For a diffusion none of a, b, c, d and g is negative, so composing them cancels no digits.
    """

    a: Array
    b: Array
    c: Array
    d: Array
    e: Array
    f: Array
    g: Array

    def at(self, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, y = state
        inverse = 1 / (self.c * x + self.d)
        return (self.a * x + self.b) * inverse, (self.e * x + self.f + self.g * y) * inverse

    def then(self, later: "_Elimination") -> "_Elimination":
        a, b, c, d, e, f, g = self
        return _Elimination(
            later.a * a + later.b * c,
            later.a * b + later.b * d,
            later.c * a + later.d * c,
            later.c * b + later.d * d,
            later.e * a + later.f * c + later.g * e,
            later.e * b + later.f * d + later.g * f,
            later.g * g,
        ).normalised()

    def normalised(self) -> "_Elimination":
        """The same map. Without this, the product of a few pivots would overflow."""
        scale = 1 / (abs(self.c) + abs(self.d))
        return _Elimination(*(scale * own for own in self))


class _Substitution(NamedTuple):
    """x ↦ known + share × x, held within the `bounds` if there are any.

    A floor alone would do but for a strong drift, whose negative share turns one into a ceiling.
    """

    known: Array
    share: Array
    bounds: tuple[Array, Array] | None

    def at(self, x: Array) -> Array:
        value = self.known + self.share * x
        return value if self.bounds is None else jnp.clip(value, *self.bounds)

    def then(self, later: "_Substitution") -> "_Substitution":
        bounds = None
        if self.bounds is not None:
            ends = [later.at(bound) for bound in self.bounds]
            bounds = jnp.minimum(*ends), jnp.maximum(*ends)
        known = later.known + later.share * self.known
        return _Substitution(known, later.share * self.share, bounds)


_Maps = TypeVar("_Maps", _Elimination, _Substitution)


def eliminated(
    before: Array, after: Array, right: Array, keep: Array | None, couplings: Couplings | None
) -> tuple[Array, Array]:
    """Each node is worth `known + share ×` the next one: the shares, and what is known."""
    before, after, keep = jnp.broadcast_arrays(before, after, 1 if keep is None else keep)
    lower, upper = couplings or (before, after)
    zero = jnp.zeros_like(right)
    rows = _Elimination(before, keep, before, keep + after, zero, right, lower).normalised()
    loose, known = _handed_to_each(rows, (jnp.zeros_like(before[:1]), zero[:1]))
    inverse = 1 / (keep + before * loose + after)
    return upper * inverse, (right + lower * known) * inverse


def substituted(shares: Array, known: Array, floor: Array | None) -> Array:
    """The values from the last node back, each of them at least its floor."""
    bounds = None
    if floor is not None:
        known, floor = jnp.broadcast_arrays(known, floor)
        far = jnp.finfo(known.dtype).max ** 0.8  # a share of 0 times infinity would be NaN
        bounds = larger(floor, -far), jnp.full_like(known, far)
    rows = jax.tree.map(lambda array: array[::-1], _Substitution(known, shares, bounds))
    return rows.at(_handed_to_each(rows, jnp.zeros_like(known[:1])))[::-1]


def _handed_to_each(maps: _Maps, first: PyTree) -> PyTree:
    """What each map is applied to, if the first gets `first`, and each other the last result.

    Blocks of maps are composed, what each block gets is found in the same way, and its own maps
    then take that on. With `lax.associative_scan`, XLA fuses across those steps, and takes four to
    eight times as long to compile more launches.
    """
    nodes, apart = len(maps[0]), jax.lax.optimization_barrier

    def in_blocks(array: Array) -> Array:
        ends = [(0, -nodes % _BLOCK)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, ends, constant_values=1).reshape(-1, _BLOCK, *array.shape[1:])

    def joined(*arrays: Array) -> Array:
        whole = jnp.stack(jnp.broadcast_arrays(*arrays), 1)
        return whole.reshape(-1, *whole.shape[2:])[:nodes]

    blocks = jax.tree.map(in_blocks, maps)
    places = [jax.tree.map(lambda array, i=i: array[:, i], blocks) for i in range(_BLOCK)]
    handed = [first]
    if nodes > _BLOCK:
        composed = functools.reduce(lambda so_far, later: so_far.then(later), places)
        handed = [apart(_handed_to_each(apart(composed), first))]
    for own in places[: min(nodes, _BLOCK) - 1]:
        handed.append(own.at(handed[-1]))
    return jax.tree.map(joined, *handed)
