"""How the paths of a market move from one stage to the next. Arrays have shape (assets, lanes)."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PyTree

from jaxtree.core.batches import with_node_axes
from jaxtree.core.numerics import divide, entry, larger, matmul, root
from jaxtree.core.solvers import factors
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.events import JumpLaw
from jaxtree.markets.one_asset import OneAsset, PriceMap
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.methods.monte_carlo.transitions import Transitions, transitions_of
from jaxtree.methods.scenario_tree.moves import Moves, Node
from jaxtree.methods.timeline import ByStage

Lanes = Float[Array, "assets #lanes"]


class Sample(NamedTuple):
    """Where a step leads.

    Attributes:
        cum, prices: before and after the dividends of the new stage.
        deviations: of the log prices over the step; None where nothing lies between two stages.
        innovations: martingale increments that move with the prices, for control variates.
        likelihood: 1, with the derivatives of the chance of this step.
        unjumped: before the events of the new stage, if the market has any.
    """

    state: PyTree
    cum: Lanes
    prices: Lanes
    deviations: Lanes | None
    innovations: Lanes
    likelihood: Array | float = 1.0
    unjumped: Lanes | None = None

    @property
    def reached(self) -> Lanes:
        """Where the prices have diffused to."""
        return self.cum if self.unjumped is None else self.unjumped


class Sampler(eqx.Module):
    continuous: ClassVar[bool]
    log_discounts: eqx.AbstractVar[ByStage]

    @property
    def by_step(self) -> PyTree:
        """Large arrays that lead with the steps, so that a step's gradient touches only its own."""
        return None

    @property
    @abc.abstractmethod
    def factors(self) -> int:
        """How many normal numbers a step takes."""

    @abc.abstractmethod
    def today(self, lanes: int) -> Sample: ...

    @abc.abstractmethod
    def step(self, stage: Array, state: PyTree, shocks: Array, own: PyTree) -> Sample:
        """To `stage`, from the one before. `own` is this step's part of `by_step`."""


class DiffusionSampler(Sampler):
    """Moves each asset's level (see `PriceMap`), by its own `Transitions`."""

    continuous: ClassVar[bool] = True
    legs: list[OneAsset]
    transitions: list[Transitions]
    variances: Float[Array, "stages assets"]
    loadings: Float[Array, "assets assets"]
    times: ByStage
    price_maps: tuple[PriceMap, PriceMap]
    log_discounts: ByStage
    jumps: JumpLaw | None
    """Each of its numbers has the shape (stages, assets)."""

    def __init__(
        self, market: Diffusing, times: ByStage, slack: Array, weights: Array | None
    ) -> None:
        """With the `weights` of a basket, the first factor is the one that moves it most."""
        self.legs, self.times = market.legs, times
        self.variances = market.variances(times[:, None])[:, 0]
        self.jumps, diffused = None, self.variances
        if market.has_events:
            self.jumps, jumped = _jumps(self.legs, times, slack)
            diffused = self.variances - jumped
        self.transitions = transitions_of(self.legs, times, diffused)
        self.loadings = factors.spectral(market.correlation[0])
        if weights is not None and weights.shape[-1] == market.assets:
            exposures = (weights * market.spots * root(self.variances[-1]))[0]
            along = jax.lax.stop_gradient(matmul(exposures, self.loadings))
            turn = factors.turned_towards(jnp.eye(market.assets, dtype=times.dtype), along)
            self.loadings = matmul(self.loadings, turn)

        def price_maps(paid_before: Array) -> PriceMap:
            each = [
                leg.price_map(times[:, None], paid_before[:, None], times[-1:]) for leg in self.legs
            ]
            shapes = [(len(times), len(leg.spot)) for leg in self.legs]
            columns = zip(*each, strict=True)
            return PriceMap(*(jnp.hstack(list(map(jnp.broadcast_to, c, shapes))) for c in columns))

        self.price_maps = price_maps(times - slack), price_maps(times + slack + 1e-30)
        self.log_discounts = self.price_maps[0].log_discount[:, 0]

    @property
    def factors(self) -> int:
        """A jump takes two more for each asset: one for its peak, and one for its noise."""
        return len(self.loadings) * (1 if self.jumps is None else 3)

    @property
    def pays(self) -> bool:
        return any(leg.dividends is not None for leg in self.legs)

    def today(self, lanes: int) -> Sample:
        spots = jnp.concatenate([leg.spot for leg in self.legs])[:, None]
        levels = jnp.broadcast_to(spots, (len(spots), lanes))
        return Sample(levels, *self._prices(0, levels), 0 * spots, 0 * levels)

    @property
    def by_step(self) -> list[Transitions]:
        return self.transitions

    def step(self, stage: Array, state: Lanes, shocks: Array, own: list[Transitions]) -> Sample:
        price_map = self._price_map(0, stage)
        shocks, draws = shocks[: len(state)], shocks[len(state) :]
        scores = matmul(self.loadings, shocks) if len(state) > 1 else shocks
        net = larger(0.0, state - price_map.floor) if self.pays else state
        if len(own) == 1:
            levels, deviations = own[0].moved(net, scores)
        else:
            parts = [k.moved(*(a[np.array(k.assets)] for a in (net, scores))) for k in own]
            order = np.argsort([asset for kind in own for asset in kind.assets])
            columns = zip(*(jnp.broadcast_arrays(*part) for part in parts), strict=True)
            levels, deviations = (jnp.concatenate(column)[order] for column in columns)
        moved = levels
        if self.pays:
            levels += state - net
            deviations *= divide(state - price_map.floor, state - price_map.offset)
        if self.jumps is None:
            return Sample(levels, *self._prices(stage, levels), deviations, levels - state)
        factors, likelihood = _drawn(
            JumpLaw(*(entry(t, stage)[:, None] for t in self.jumps)), draws
        )
        unjumped, levels = self._prices(stage, levels)[0], levels + moved * (factors - 1)
        innovations = likelihood * (levels - state)
        prices = self._prices(stage, levels)
        return Sample(levels, *prices, deviations, innovations, likelihood, unjumped)

    def variance_along(self, exposures: Lanes) -> Array:
        """That of the sum of the assets' scores, each times its exposure."""
        return (matmul(self.loadings.T, exposures) ** 2).sum(0)

    def _price_map(self, paid: int, stage: Array | int) -> PriceMap:
        return PriceMap(*(entry(table, stage)[:, None] for table in self.price_maps[paid]))

    def _prices(self, stage: Array | int, levels: Lanes) -> tuple[Lanes, Lanes]:
        if self.pays:
            cum, ex = (self._price_map(paid, stage).prices(levels) for paid in (0, 1))
            return cum, ex
        prices = entry(jnp.exp(self.price_maps[0].log_scale), stage)[:, None] * levels
        return prices, prices


def _jumps(legs: list[OneAsset], times: ByStage, slack: Array) -> tuple[JumpLaw, Array]:
    """Each stage's laws, and the variance of the events so far."""
    ends = jnp.minimum(times + slack, times[-1])[:, None]
    starts, columns = jnp.concatenate([ends[:1], ends[:-1]]), []
    for leg in legs:
        law = JumpLaw.of(0 * ends, 0 * ends, 0.5 + 0 * ends)
        if (events := leg.event_jumps) is not None:
            law = events.law(events.within(starts, ends))
        columns.append([*law, leg.jump_variance(times[:, None]) + 0 * ends])
    *law, variances = map(jnp.hstack, zip(*columns, strict=True))
    return JumpLaw(*law), variances


def _drawn(law: JumpLaw, draws: Array) -> tuple[Lanes, Array]:
    """What the net levels are multiplied by, and the likelihood of their peaks."""
    peak, noise = jnp.split(draws, 2)
    is_up, deviation = peak < ndtri(jax.lax.stop_gradient(law.up_prob)), root(law.variance)
    chance, factor = (jnp.where(is_up, *both) for both in zip(*law.peaks, strict=True))
    likelihood = (chance / jax.lax.stop_gradient(chance)).prod(0)
    return factor * jnp.exp(deviation * (noise - deviation / 2)), likelihood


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
