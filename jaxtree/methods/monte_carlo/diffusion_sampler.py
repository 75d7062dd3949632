"""Paths of assets that diffuse, and perhaps jump. Arrays have shape (assets, lanes)."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxtree.core.numerics import divide, entry, larger, matmul, root
from jaxtree.core.solvers import factors
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.events import JumpLaw
from jaxtree.markets.one_asset import OneAsset, PriceMap
from jaxtree.methods.monte_carlo import jump_steps, variance_steps
from jaxtree.methods.monte_carlo.samplers import Lanes, Sample, Sampler
from jaxtree.methods.monte_carlo.transitions import Transitions, transitions_of
from jaxtree.methods.timeline import ByStage


class _MarketState(NamedTuple):
    levels: Lanes
    variances: dict[int, Array]
    """Of each asset that has a stochastic one."""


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
    unweighted: bool = eqx.field(static=True)

    def __init__(
        self,
        market: Diffusing,
        times: ByStage,
        slack: Array,
        weights: Array | None,
        unweighted: bool = False,
    ) -> None:
        """With the `weights` of a basket, the first factor is the one that moves it most.

        Unless paths are `unweighted`, rare jumps come more often, and count for less.
        """
        self.unweighted = unweighted
        self.legs, self.times = market.legs, times
        self.variances = market.variances(times[:, None])[:, 0]
        self.jumps, diffused = None, self.variances
        if market.has_events:
            self.jumps = _jumps(self.legs, times, slack)
        if market.has_events or market.has_random_variance:
            column = times[:, None]
            diffused -= jnp.hstack([leg.jump_variance(column) + 0 * column for leg in self.legs])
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
        """Beside each asset's own: two for its events, two for its jumps, one for its variance."""
        jumping = sum(leg.random_jumps is not None for leg in self.legs)
        varying = sum(leg.variance_process is not None for leg in self.legs)
        return len(self.loadings) * (1 if self.jumps is None else 3) + 2 * jumping + varying

    @property
    def pays(self) -> bool:
        return any(leg.dividends is not None for leg in self.legs)

    def today(self, lanes: int) -> Sample:
        spots = jnp.concatenate([leg.spot for leg in self.legs])[:, None]
        levels = jnp.broadcast_to(spots, (len(spots), lanes))
        variances = {
            asset: jnp.broadcast_to(process.v0, (1, lanes))
            for asset, leg in enumerate(self.legs)
            if (process := leg.variance_process) is not None
        }
        return Sample(
            _MarketState(levels, variances), *self._prices(0, levels), 0 * spots, 0 * levels
        )

    def variances_of(self, state: _MarketState) -> list[Array]:
        return [variance[0] for variance in state.variances.values()]

    @property
    def by_step(self) -> list[Transitions]:
        return self.transitions

    def step(
        self, stage: Array, state: _MarketState, shocks: Array, own: list[Transitions]
    ) -> Sample:
        price_map, before, assets = self._price_map(0, stage), state.levels, len(state.levels)
        scores = matmul(self.loadings, shocks[:assets]) if assets > 1 else shocks[:1]
        draws = (shocks[k : k + 1] for k in range(assets, len(shocks)))
        net = larger(0.0, before - price_map.floor) if self.pays else before
        start, end = (entry(self.times, stage - k)[None] for k in (1, 0))
        moved, deviations, variances = self._diffused(start, end, net, state, scores, draws, own)
        if self.pays:
            deviations *= divide(before - price_map.floor, before - price_map.offset)

        def prices(net_levels: Lanes) -> tuple[Lanes, Lanes]:
            return self._prices(stage, net_levels + (before - net) if self.pays else net_levels)

        likelihood, unjumped, before_events = 1.0, None, None
        if any(leg.random_jumps is not None for leg in self.legs):
            drifts, factors, likelihood = self._at_random(end - start, draws)
            unjumped, moved = prices(moved * drifts)[0], moved * drifts * factors
            before_events = prices(moved)[0]
        if self.jumps is not None:
            law = JumpLaw(*(entry(table, stage)[:, None] for table in self.jumps))
            factors, chance = _drawn(law, jnp.concatenate(list(draws)))
            before_events, likelihood = prices(moved)[0], likelihood * chance
            unjumped, moved = before_events if unjumped is None else unjumped, moved * factors
        state = _MarketState(moved + (before - net) if self.pays else moved, variances)
        innovations = likelihood * (state.levels - before)
        return Sample(
            state, *prices(moved), deviations, innovations, likelihood, unjumped, before_events
        )

    def _diffused(
        self,
        start: Array,
        end: Array,
        net: Lanes,
        state: _MarketState,
        scores: Lanes,
        draws: Iterator[Array],
        own: list[Transitions],
    ) -> tuple[Lanes, Lanes, dict[int, Array]]:
        """The net levels, the deviations of their logs, and the stochastic variances."""
        if len(own) == 1 and not state.variances:
            return *own[0].moved(net, scores), {}
        parts = [kind.moved(*(a[np.array(kind.assets)] for a in (net, scores))) for kind in own]
        variances = {}
        for i, variance in state.variances.items():
            shocks = [scores[i : i + 1], next(draws)]
            levels, deviation, variances[i] = variance_steps.stepped(
                self.legs[i], start, end, net[i : i + 1], variance, shocks
            )
            parts.append((levels, deviation))
        order = np.argsort([*(asset for kind in own for asset in kind.assets), *variances])
        columns = zip(*(jnp.broadcast_arrays(*part) for part in parts), strict=True)
        levels, deviations = (jnp.concatenate(column)[order] for column in columns)
        return levels, deviations, variances

    def _at_random(self, length: Array, draws: Iterator[Array]) -> tuple[Lanes, Lanes, Array]:
        """What the drift against jumps multiplies the net levels by, what they do, their chance."""
        rows = []
        for jumps in (leg.random_jumps for leg in self.legs):
            if jumps is None:
                rows.append([jnp.ones((1, 1), length.dtype)] * 3)
                continue
            life = None if self.unweighted else self.times[-1:]
            found = jump_steps.jumped(jumps, length, life, [next(draws), next(draws)])
            rows.append([jnp.exp(-jumps.drift * length)[None], *found])
        columns = (jnp.concatenate(jnp.broadcast_arrays(*own)) for own in zip(*rows, strict=True))
        drifts, factors, likelihoods = columns
        return drifts, factors, likelihoods.prod(0)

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


def _jumps(legs: list[OneAsset], times: ByStage, slack: Array) -> JumpLaw:
    """Each stage's laws."""
    ends = jnp.minimum(times + slack, times[-1])[:, None]
    starts, columns = jnp.concatenate([ends[:1], ends[:-1]]), []
    for leg in legs:
        law = JumpLaw.of(0 * ends, 0 * ends, 0.5 + 0 * ends)
        if (events := leg.event_jumps) is not None:
            law = events.law(events.within(starts, ends))
        columns.append(law)
    return JumpLaw(*map(jnp.hstack, zip(*columns, strict=True)))


def _drawn(law: JumpLaw, draws: Array) -> tuple[Lanes, Array]:
    """What the net levels are multiplied by, and the likelihood of their peaks."""
    peak, noise = jnp.split(draws, 2)
    is_up, deviation = peak < ndtri(jax.lax.stop_gradient(law.up_prob)), root(law.variance)
    chance, factor = (jnp.where(is_up, *both) for both in zip(*law.peaks, strict=True))
    likelihood = (chance / jax.lax.stop_gradient(chance)).prod(0)
    return factor * jnp.exp(deviation * (noise - deviation / 2)), likelihood
