"""How a node of a scenario tree leads to its children. Node arrays have shape (options, nodes)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.paths import State
from jaxtree.contracts.underlyings import Prices
from jaxtree.core.hashing import salt, scramble
from jaxtree.core.numerics import divide, larger, root
from jaxtree.markets.dependence import Past, PerAsset
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.markets.subtree import Subtree
from jaxtree.markets.subtree_tables import SubtreeTable

Stage = Any
"""A Python integer, or a traced one where the periods are `alike`."""


class Node(NamedTuple):
    """XLA drops whatever part of it a traversal does not use."""

    prices: Prices
    last_return: PerAsset
    last_mean: PerAsset
    last_std: PerAsset
    tag: Array
    path: State


class Branch(NamedTuple):
    """`score` is the standardised return, and `salt` what the branch adds to a tag."""

    prob: Array
    returns: PerAsset
    growth: PerAsset
    score: PerAsset
    salt: Array


class _Period(NamedTuple):
    """The arrays of `branches` lead with the branches, and for a table end with its entries."""

    branches: Branch
    mean: PerAsset
    std: PerAsset
    inverse_std: PerAsset


class Moves(eqx.Module):
    market: ScenarioMarket
    periods: list[_Period]
    """One for each period, or one for all."""

    def __init__(self, market: ScenarioMarket) -> None:
        self.market = market
        laws = market.subtree if isinstance(market.subtree, tuple) else [market.subtree]
        distinct = {id(law): _period(law) for law in laws}
        self.periods = [distinct[id(law)] for law in laws]

    @property
    def alike(self) -> bool:
        """Whether the periods differ in their numbers at most, so that a stage may be traced."""
        laws = self.market.subtrees
        kinds = {(type(law), law.compounding, law.returns.shape, law.probs.shape) for law in laws}
        return len(self.periods) == 1 or (len(kinds) == 1 and isinstance(laws[0], Subtree))

    @property
    def independent(self) -> bool:
        """Whether every node of a stage has the same branches."""
        plain = all(isinstance(law, Subtree) for law in self.market.subtrees)
        return plain and not self.market.dependence

    @property
    def widths(self) -> list[int]:
        return [subtree.branches for subtree in self.market.subtrees]

    def root(self) -> Node:
        prices, (_, mean, std, _) = list(jnp.unstack(self.market.spot, axis=-1)), self.periods[0]
        return Node(prices, mean, mean, std, jnp.zeros((1, 1), jnp.uint32), [])

    def conditional(self, stage: Stage, node: Node) -> tuple[PerAsset, PerAsset]:
        """The mean and deviation of the return in the period after `stage`."""
        _, mean, std, _ = self.period(stage)
        for rule in self.market.dependence:
            mean, std = rule.conditional(self._past(stage, node), mean, std)
        return mean, std

    def branches(self, stage: Stage, node: Node) -> Branch:
        """Arrays that lead with the branches."""
        branches, subtree = self.period(stage).branches, self._law(stage)
        if not isinstance(subtree, SubtreeTable):
            return branches
        entry = subtree.choose(self._past(stage, node), node.tag)[None]

        def chosen(table: Array) -> Array:
            return jnp.take_along_axis(table[:, :, 0], entry, axis=-1, mode="clip")

        per_asset = ([chosen(table) for table in part] for part in branches[1:4])
        return Branch(chosen(branches.prob), *per_asset, salt=branches.salt)

    def child(
        self, stage: Stage, node: Node, law: tuple[PerAsset, PerAsset], branch: Branch
    ) -> Node:
        """Along one branch, or along all at once. `law` is what `conditional` gave for the node."""
        (mean, std), returns, growth = law, branch.returns, branch.growth
        if self.market.dependence:
            returns = [m + s * z for m, s, z in zip(mean, std, branch.score, strict=True)]
            discrete = self._law(stage).compounding == "discrete"
            growth = [larger(1e-12, 1 + r) if discrete else jnp.exp(r) for r in returns]
        prices = [price * factor for price, factor in zip(node.prices, growth, strict=True)]
        return Node(prices, returns, mean, std, scramble(node.tag + branch.salt), node.path)

    def _law(self, stage: Stage) -> Subtree | SubtreeTable:
        return self.market.subtrees[stage if isinstance(stage, int) else 0]

    def period(self, stage: Stage) -> _Period:
        if len(self.periods) == 1:
            return self.periods[0]
        if isinstance(stage, int):
            return self.periods[stage]
        return jax.tree.map(lambda *arrays: jnp.stack(arrays)[stage], *self.periods)

    def _past(self, stage: Stage, node: Node) -> Past:
        _, mean, _, inverse = self.period(stage - (stage > 0))
        score = [(r - m) * k for r, m, k in zip(node.last_return, mean, inverse, strict=True)]
        return Past(stage, node.prices, node.last_return, node.last_mean, node.last_std, score)


def _period(subtree: Subtree | SubtreeTable) -> _Period:
    returns, probs = jnp.moveaxis(subtree.returns, -2, 0), jnp.moveaxis(subtree.probs, -1, 0)
    mean = (probs[..., None] * returns).sum(0)
    std = root((probs[..., None] * (returns - mean) ** 2).sum(0))
    growth = jnp.moveaxis(subtree.growth, -2, 0)
    score = divide(returns - mean, std)
    if isinstance(subtree, SubtreeTable):
        mean, std = mean.mean(-2), std.mean(-2)
    salts = salt(jnp.arange(len(probs)))[:, None, None]
    returns, growth, score, mean, std, inverse = (
        list(jnp.unstack(array, axis=-1))
        for array in (returns, growth, score, mean, std, divide(1.0, std))
    )
    return _Period(Branch(probs, returns, growth, score, salts), mean, std, inverse)
