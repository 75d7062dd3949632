"""A market's paths by themselves, with no contract. The shocks are independent normal numbers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtree.core.loops import if_any
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.market import Market
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.methods.monte_carlo.diffusion_sampler import DiffusionSampler
from jaxtree.methods.monte_carlo.scenario_sampler import ScenarioSampler
from jaxtree.methods.scenario_tree.stages import ON_STAGE, even_times
from jaxtree.methods.timeline import Timeline


class SampledPaths(NamedTuple):
    """What `simulate` gives. All the paths are equally likely.

    Attributes:
        prices: after any dividend of that time.
        variances: per year, of each asset that has a stochastic one; else None.
        discounts: today's value of 1 that is paid at each time.
        weights: 1, with the derivatives of each path's chance. Multiply a payoff by them before
            its mean, or a gradient misses how many jumps come and which branch is taken.
    """

    prices: Float[Array, "*batch paths times assets"]
    variances: Float[Array, "*batch paths times stochastic"] | None
    discounts: Float[Array, "*batch times"]
    weights: Float[Array, "*batch paths"]


class _Reached(NamedTuple):
    state: PyTree
    prices: Float[Array, "assets paths"]
    weights: Float[Array, " paths"]


def sample_paths(
    market: Market, times: Float[Array, " times"], paths: int, steps: int, key: PRNGKeyArray
) -> SampledPaths:
    """For a tile of one market. It takes so many even steps, cut further at each date."""
    life = times.max()
    if isinstance(market, ScenarioMarket):
        stages = even_times(life[None], market.periods)[0]
        timeline = Timeline(stages, market.periods * (life > 0), ON_STAGE * stages[1])
        sampler = ScenarioSampler(market, stages)
    else:
        assert isinstance(market, Diffusing)
        timeline = Timeline.through([times[None], *market.path_dates], life, steps)
        sampler = DiffusionSampler(market, timeline.times, timeline.slack, None, unweighted=True)

    @jax.checkpoint
    def advance(last: _Reached, stage: Array, own: PyTree) -> _Reached:
        shocks = jax.random.normal(jax.random.fold_in(key, stage), (sampler.factors, paths), "f4")
        step = sampler.step(stage, last.state, shocks.astype(times.dtype), own)
        return _Reached(step.state, step.prices, last.weights * step.likelihood)

    def seen(reached: _Reached) -> tuple[Array, Array | None]:
        variances = sampler.variances_of(reached.state)
        return reached.prices, jnp.stack(variances) if variances else None

    def turn(last: _Reached, this: tuple) -> tuple[_Reached, tuple]:
        reached = if_any(this[0] <= timeline.last, advance, lambda own, *_: own, last, *this)
        return reached, seen(reached)

    today = sampler.today(paths)
    first = _Reached(today.state, today.prices, jnp.ones(paths, times.dtype))
    turns = jnp.arange(1, len(timeline.times), dtype=jnp.int32), sampler.by_step
    last, later = jax.lax.scan(turn, first, turns)
    wanted = timeline.falls(times[None]).argmax(1)

    def on_dates(now: Array, then: Array) -> Array:
        return jnp.concatenate([now[None], then])[wanted].transpose(2, 0, 1)

    prices, variances = jax.tree.map(on_dates, seen(first), later)
    return SampledPaths(prices, variances, jnp.exp(sampler.log_discounts[wanted]), last.weights)
