"""Paths through a scenario tree. Arrays have shape (assets, lanes)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array

from jaxtree.core.batches import with_node_axes
from jaxtree.core.numerics import larger
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.methods.monte_carlo.samplers import Sample, Sampler
from jaxtree.methods.scenario_tree.moves import Moves, Node
from jaxtree.methods.timeline import ByStage


class ScenarioSampler(Sampler):
    """Draws a branch of each period's subtree. A higher shock takes one with higher returns."""

    continuous: ClassVar[bool] = False
    moves: Moves
    log_discounts: ByStage

    def __init__(self, market: ScenarioMarket, times: ByStage) -> None:
        self.moves, self.log_discounts = Moves(with_node_axes(market)), -market.rate * times

    @property
    def factors(self) -> int:
        return 1

    def today(self, lanes: int) -> Sample:
        node = jax.tree.map(lambda array: jnp.broadcast_to(array, (1, lanes)), self.moves.root())
        prices = jnp.concatenate(node.prices)
        return Sample(node, prices, prices, None, 0 * prices)

    def step(self, stage: Array, state: Node, shocks: Array, own: None) -> Sample:
        if self.moves.alike:
            try:
                return self._step(stage - 1, state, shocks)
            except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
                pass  # a rule of the user's needs the stage as a Python integer
        each = [lambda *a, k=k: self._step(k, *a) for k in range(self.moves.market.periods)]
        return jax.lax.switch(stage - 1, each, state, shocks)

    def _step(self, period: Array | int, node: Node, shocks: Array) -> Sample:
        branches, law = self.moves.branches(period, node), self.moves.conditional(period, node)
        order = jnp.argsort(jax.lax.stop_gradient(sum(branches.score)), axis=0)
        probs = jnp.take_along_axis(jax.lax.stop_gradient(branches.prob), order, axis=0)
        edges = ndtri(jnp.clip(jnp.cumsum(probs, 0)[:-1], 0, 1))
        rank = (shocks > edges).sum(0, keepdims=True)
        drawn = jnp.take_along_axis(order, rank, axis=0, mode="clip")
        branch = jax.tree.map(lambda a: jnp.take_along_axis(a, drawn, 0, mode="clip")[0], branches)

        child = self.moves.child(period, node, law, branch)
        child = jax.tree.map(lambda array: jnp.broadcast_to(array, shocks.shape), child)
        prices, chance = jnp.concatenate(child.prices), larger(1e-30, branch.prob[0])
        likelihood = chance / jax.lax.stop_gradient(chance)
        innovations = [
            price * (likelihood * score - (branches.prob * scores).sum(0))
            for price, score, scores in zip(node.prices, branch.score, branches.score, strict=True)
        ]
        return Sample(child, prices, prices, None, jnp.concatenate(innovations), likelihood)
