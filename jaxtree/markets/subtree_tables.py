"""Many subtrees, of which each node of a scenario tree takes one (Kaut and Wallace, 3.1 and 5)."""

import abc
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxtree.core.functions import NodeFunction, at_each_node
from jaxtree.core.hashing import scramble
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers, updated
from jaxtree.markets.dependence import Past
from jaxtree.markets.subtree import Branches, Subtree


class SubtreeTable(Branches):
    """Subtrees with the same means and deviations, and a way to choose among them."""

    returns: Float[Array, "*batch entries branches assets"]
    probs: Float[Array, "*batch entries branches"]
    compounding: str = eqx.field(static=True)

    def __init__(self, subtrees: Subtree) -> None:
        if not isinstance(subtrees, Subtree) or subtrees.returns.ndim < 3:
            raise TypeError(
                "give a batch of subtrees, with returns of shape (entries, branches, assets)"
            )
        self.returns, self.compounding = subtrees.returns, subtrees.compounding
        self.probs = jnp.broadcast_to(subtrees.probs, subtrees.returns.shape[:-1])

    @abc.abstractmethod
    def choose(self, past: Past, tag: UInt32[Array, "*nodes"]) -> Array:
        """The entry for each node. `tag` is a hash of the branches that led to it."""


class SubtreePool(SubtreeTable):
    """Each node draws one of a batch of equivalent subtrees; see `fit_pool`.

    A draw depends on the key and the node's path alone, so not on slices or devices.
    """

    seed: UInt32[Array, ""]

    def __init__(self, subtrees: Subtree, key: PRNGKeyArray) -> None:
        super().__init__(subtrees)
        self.seed = jax.random.bits(key, (), jnp.uint32)

    def choose(self, past: Past, tag: UInt32[Array, "*nodes"]) -> Array:
        return (scramble(tag ^ self.seed) % self.returns.shape[-3]).astype(jnp.int32)


class SubtreeGrid(SubtreeTable):
    """Each node takes the subtree at the grid point nearest to what a rule wants; see `fit_grid`.

    Args:
        subtrees: one for each grid point, with the last of `axes` running fastest.
        axes: a name and the points of each axis.
        rule: from one node's `Past` to a dictionary with a number for each axis.
    """

    axes: dict[str, Array]
    names: tuple[str, ...] = eqx.field(static=True)
    rule: NodeFunction

    def __init__(
        self, subtrees: Subtree, axes: Mapping[str, Numbers], rule: Callable[[Past], Mapping]
    ) -> None:
        super().__init__(subtrees)
        self.axes = {name: as_numbers(name, points, 1) for name, points in axes.items()}
        self.names, self.rule = tuple(axes), NodeFunction(rule)

    def recorded(self, prices: jax.ShapeDtypeStruct, periods: int) -> "SubtreeGrid":
        calls = ((past,) for past in Past.outlines(prices, periods))
        return updated(self, rule=self.rule.recorded_for(*calls))

    def choose(self, past: Past, tag: UInt32[Array, "*nodes"]) -> Array:
        def at_node(*known: Array) -> Any:
            wanted, index = self.rule(Past(past.stage, *known)), 0
            if set(wanted) != set(self.names) or any(jnp.size(v) != 1 for v in wanted.values()):
                raise ValueError(f"the rule must return one number for each of {self.names}")
            for name in self.names:
                points = self.axes[name]
                index = index * len(points) + jnp.abs(points - wanted[name]).argmin()
            return index

        return at_each_node(at_node, *past[1:])
