"""The numbers of a market that a fit moves, as one vector.

One that must be positive is held as its log, and any other over a unit, so that a change of 1 is a
large one in each.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.calibration.models.shapes import BentSubtree
from jaxtree.core.numerics import replaced
from jaxtree.core.values import Bounds, Value, ranks, rebuilt
from jaxtree.markets.curves import Curve
from jaxtree.markets.market import Market
from jaxtree.markets.subtree import Subtree

Free = str | Iterable[str] | Mapping[str, tuple[float, float] | None] | None

_CARRY: Bounds = {
    "spot": (1e-12, math.inf),
    "rate": (-1, 1),
    "div_yield": (-1, 5),
    "amounts": (0, math.inf),
    "moves": (0, 0.99),
}
"""The ranges of what is no model's own, and so is fitted only if it is named."""

_DATES = ("times", "breaks")


class Unknown(NamedTuple):
    """A leaf of the market. Of a matrix of correlations, only the entries above the diagonal."""

    name: str
    place: int
    shape: tuple[int, ...]
    lower: float
    upper: float

    @property
    def is_matrix(self) -> bool:
        return self.name.split(".")[-1] == "corr" and len(self.shape) > 1

    @property
    def size(self) -> int:
        return self.entries(np.empty(self.shape)).size

    def entries(self, leaf: Any) -> Any:
        return (leaf[..., *np.triu_indices(self.shape[-1], 1)] if self.is_matrix else leaf).ravel()

    def leaf(self, entries: Array, diagonal: float = 1.0) -> Array:
        if not self.is_matrix:
            return entries.reshape(self.shape)
        rows, columns = np.triu_indices(self.shape[-1], 1)
        entries = entries.reshape(*self.shape[:-2], -1)
        matrix = jnp.full(self.shape, diagonal, entries.dtype)
        return matrix.at[..., rows, columns].set(entries).at[..., columns, rows].set(entries)


class Unknowns(eqx.Module):
    """`model` is the start, with each subtree `BentSubtree`."""

    model: Any
    free: tuple[Unknown, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, start: Market, free: Free) -> "Unknowns":
        model = rebuilt(
            start, lambda part: BentSubtree.of(part) if isinstance(part, Subtree) else part
        )
        leaves = [
            (Unknown(name, place, np.shape(leaf), *map(float, bounds)), is_own)
            for place, (name, leaf, bounds, is_own) in enumerate(_leaves(model))
        ]
        if free is None:
            found = [unknown for unknown, is_own in leaves if is_own]
        else:
            found = _named([unknown for unknown, _ in leaves], free)
        if not (found := [unknown for unknown in found if unknown.size]):
            raise ValueError(f"nothing in the {type(start).__name__} is free: name it with free=")
        return cls(model, tuple(found))

    @property
    def start(self) -> Array:
        return self._encoded(jnp.clip(self._given, *self._ranges))

    @property
    def bounds(self) -> tuple[Array, Array]:
        lower, upper = (self._encoded(ends + 0 * self._given) for ends in self._ranges)
        return lower, upper

    def numbers(self, x: Array) -> Array:
        return jnp.where(self._is_log, jnp.exp(jnp.where(self._is_log, x, 0)), x * self._units)

    def by_name(self, entries: Array, diagonal: float = 1.0) -> dict[str, Array]:
        parts = jnp.split(entries, np.cumsum([own.size for own in self.free])[:-1])
        pairs = zip(self.free, parts, strict=True)
        return {own.name: own.leaf(part, diagonal) for own, part in pairs}

    def market(self, x: Array) -> Market:
        leaves, structure = jax.tree.flatten(self.model)
        fitted = self.by_name(self.numbers(x))
        model = structure.unflatten(replaced(leaves, {u.place: fitted[u.name] for u in self.free}))
        return rebuilt(
            model, lambda part: part.subtree() if isinstance(part, BentSubtree) else part
        )

    @property
    def _given(self) -> Array:
        leaves = jax.lax.stop_gradient(jax.tree.leaves(self.model))
        return jnp.concatenate([own.entries(jnp.asarray(leaves[own.place])) for own in self.free])

    @property
    def _ranges(self) -> Array:
        ranges = np.repeat([own[-2:] for own in self.free], [own.size for own in self.free], 0).T
        return jnp.asarray(ranges, self._given.dtype)

    @property
    def _is_log(self) -> Array:
        return self._ranges[0] > 0

    @property
    def _units(self) -> Array:
        """Half of a range that is narrow, and else the start's size."""
        lower, upper = self._ranges
        return jnp.minimum((upper - lower) / 2, jnp.maximum(abs(self._given), 0.5))

    def _encoded(self, numbers: Array) -> Array:
        logs = jnp.log(jnp.where(self._is_log, numbers, 1))
        return jnp.where(self._is_log, logs, numbers / self._units)


def _leaves(
    tree: Any, path: str = "", bounds: tuple = (-math.inf, math.inf), is_own: bool = False
) -> Iterator[tuple[str, Any, tuple, bool]]:
    """Each leaf's name and range, and whether it is a model's own. A curve goes by its values."""
    if isinstance(tree, Curve):
        yield f"{path}.times", tree.times, (0, math.inf), False
        yield path, tree.values, bounds, is_own
    elif isinstance(tree, Value):
        for name in ranks(type(tree)):
            own = name in tree.fit_bounds or (_is_users(tree) and _is_parameter(name))
            ends = tree.fit_bounds.get(name, _CARRY.get(name, (-math.inf, math.inf)))
            yield from _leaves(getattr(tree, name), f"{path}.{name}".lstrip("."), ends, own)
    else:  # such as a tuple of markets, or a user's network
        is_flat = isinstance(tree, jax.Array | np.ndarray)
        parts = jax.tree.leaves_with_path(tree, is_leaf=lambda part: isinstance(part, Value))
        for keys, part in parts:
            name = (
                path
                if is_flat
                else f"{path}.{jax.tree_util.keystr(keys, simple=True, separator='.')}"
            )
            if isinstance(part, Value):
                yield from _leaves(part, name)
            else:
                yield name, part, bounds, is_own and eqx.is_inexact_array(part)


def _is_users(value: Value) -> bool:
    return not type(value).__module__.startswith("jaxtree.")


def _is_parameter(name: str) -> bool:
    return not (name in _CARRY or name in _DATES or name.startswith("_"))


def _named(leaves: list[Unknown], free: Free) -> list[Unknown]:
    """A name takes every leaf that has it in its path, but no dates unless it ends in them."""
    names = [free] if isinstance(free, str) else free or ()
    ranges = names if isinstance(names, Mapping) else dict.fromkeys(names)
    found = {}
    for name, ends in ranges.items():
        chosen = [
            own
            for own in leaves
            if f".{name}." in f".{own.name}."
            and (not own.name.endswith(_DATES) or name.endswith(_DATES))
            and (".template." not in own.name or name in ("returns", "probs"))
        ]
        if not chosen:
            hint = "; dividends must start above 0" if name in ("dividends", "amounts") else ""
            known = (own.name for own in leaves if "._" not in f".{own.name}")
            raise ValueError(f"free has {name!r}: choose from {', '.join(known)}{hint}")
        if ends is not None and not (len(ends) == 2 and ends[0] < ends[1]):
            raise ValueError(f"the bounds of {name} are {ends}: give (least, most)")
        for own in chosen:
            found[own.place] = own if ends is None else Unknown(*own[:3], *map(float, ends))
    return [found[place] for place in sorted(found)]
