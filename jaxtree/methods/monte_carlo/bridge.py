"""The Brownian bridge from a to b with variance v, which is what a level does between two stages.

P(maximum ≥ h) = exp(-2 (h - a) (h - b) / v)
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.triggers import Trigger
from jaxtree.contracts.underlyings import Underlying
from jaxtree.core import smoothing
from jaxtree.core.numerics import computed_once, divide, larger, normal_cdf, root, smaller, total
from jaxtree.methods.monte_carlo.diffusion_sampler import DiffusionSampler
from jaxtree.methods.monte_carlo.samplers import Lanes, Sample

SOFTNESS = 0.2
"""A jump is spread over this many deviations of its level, which gives paths a derivative there.
The weights are of fourth order, so a price moves by about 4e-5 of the jump."""


class BrownianBridge(NamedTuple):
    """A level as a Brownian bridge between its two ends; in logs, if it is sure to be positive."""

    start: Array
    end: Array
    variance: Array
    in_logs: bool

    @classmethod
    def of(
        cls, on: Underlying | int | None, sampler: DiffusionSampler, start: Lanes, step: Sample
    ) -> "BrownianBridge":
        """`on` may be the index of an asset. A function of several is taken as linear."""
        assert step.deviations is not None
        if not isinstance(on, Underlying):
            asset = 0 if on is None else on
            return cls(
                _log(start[asset]), _log(step.reached[asset]), step.deviations[asset] ** 2, True
            )

        def level(prices: Lanes) -> Array:
            return _log(level_in(on, prices)) if on.extremum else level_in(on, prices)

        def variance(prices: Lanes) -> Array:
            slopes = jax.grad(lambda prices: level(prices).sum())(prices)
            return sampler.variance_along(slopes * prices * step.deviations)

        both = (variance(start) + variance(step.reached)) / 2
        return cls(level(start), level(step.reached), both, on.extremum != 0)

    def touches(self, level: Array, side: int) -> tuple[Array, Array]:
        """The chance that it reaches `level`, and what share of the step that then takes."""
        before, after = (side * (self._scaled(level) - end) for end in (self.start, self.end))
        before = larger(0.0, before)
        exponent = 2 * before * larger(0.0, after) / larger(1e-15, self.variance)
        # The mean share is `before` times Mills's ratio of `both`, here by Boyd's (1959) bound.
        both = before + jnp.abs(after)
        mills = (jnp.pi - 1) * both + jnp.sqrt(both**2 + 2 * jnp.pi * self.variance + 1e-30)
        return jnp.exp(-exponent), jnp.pi * before / mills

    def ends_beyond(self, level: Array, side: int, earlier: Array) -> Array:
        """With no variance of its own, the softness is an `earlier` deviation's. It is then kept
        within half the drift, so that the checks of two steps do not overlap."""
        drift = jax.lax.stop_gradient(jnp.abs(self.end - self.start))
        still = smaller(earlier, drift / (4 * SOFTNESS))
        deviation = jnp.where(self.variance > 0, root(self.variance), still)
        return soft_step(side * (self.end - self._scaled(level)), deviation)

    def extreme(self, side: int, shock: Array) -> Array:
        """A draw of its highest or lowest value."""
        reach = (self.end - self.start) ** 2 - 2 * self.variance * _log(normal_cdf(shock))
        extreme = (self.start + self.end + side * root(reach)) / 2
        return jnp.exp(extreme) if self.in_logs else extreme

    def _scaled(self, level: Array) -> Array:
        return _log(level) if self.in_logs else level


def touch(
    trigger: Trigger, sampler: DiffusionSampler, start: Lanes, step: Sample
) -> tuple[Array, Array]:
    """`BrownianBridge.touches` for a trigger. The worst or best price touches if any asset does."""
    on, assets = trigger.on, len(start)
    if not isinstance(on, Underlying) or on.extremum != trigger.side or assets == 1:
        return BrownianBridge.of(on, sampler, start, step).touches(trigger.level, trigger.side)
    assert step.deviations is not None
    ends = (_log(compared(on, prices)) for prices in (start, step.reached))
    each = BrownianBridge(*ends, step.deviations**2, True)  # type: ignore[call-arg]
    chances, shares = each.touches(trigger.level, trigger.side)
    of_their_sum = sampler.variance_along(jnp.ones((assets, 1), start.dtype))
    correlation = (of_their_sum / assets - 1) / (assets - 1)
    apart = 1 - functools.reduce(operator.mul, 1 - chances)
    chance = apart + _comonotonic_share(correlation) * (chances.max(0) - apart)
    return chance, divide((chances * shares).sum(0), chances.sum(0))


def compared(on: Underlying, prices: Lanes) -> Lanes:
    """What an extreme is the highest or lowest of."""
    references = on.references(len(prices))
    return prices if references is None else prices * (1 / references.T)


def level_in(on: Underlying | int, prices: Lanes) -> Array:
    """Without taking the prices apart, since XLA is slow to join their gradients again."""
    if isinstance(on, int):
        return prices[on]
    if on.extremum:
        return on.extremum * _highest(on.extremum * compared(on, prices))
    return on.level(prices)


@jax.custom_jvp
def _highest(values: Lanes) -> Array:
    """XLA's own reduction of a few rows takes many times as long."""
    return computed_once(functools.reduce(larger, values)) if len(values) <= 16 else values.max(0)


@_highest.defjvp
def _(primals: tuple[Lanes], tangents: tuple[Lanes]) -> tuple[Array, Array]:
    highest = _highest(*primals)
    leads = (primals[0] == highest).astype(highest.dtype)
    return highest, (leads * tangents[0]).sum(0) / total(leads)


def conditional_chance(chance: Array, earlier: Array, correlation: Array) -> Array:
    """The chance of one barrier's touch, given that another's of chance `earlier` did not come."""
    both = chance * earlier + _comonotonic_share(correlation) * (
        smaller(chance, earlier) - chance * earlier
    )
    return jnp.where(earlier < 1 - 1e-6, divide(chance - both, 1 - earlier), chance)


def _comonotonic_share(correlation: Array) -> Array:
    """How far two touches go from independent to simultaneous: exact for even chances."""
    return jnp.arcsin(jnp.clip(correlation, 0, 1 - 1e-6)) * (2 / jnp.pi)


def local_spread(beyond: Array) -> Array:
    """The deviation of the lanes, or less if they are denser than that near 0."""
    spread = root(beyond.var())
    for _ in range(2):
        near = (jnp.abs(beyond) < spread / 4).mean(dtype=beyond.dtype)
        spread *= jnp.minimum(1, 0.2 / (near + 1e-9))  # a normal has a fifth of its mass there
    return jax.lax.stop_gradient(spread)


def soft_step(beyond: Array, deviation: Array) -> Array:
    """`beyond >= 0`, where `beyond` has just had a random move of this size."""
    return smoothing.step(beyond, SOFTNESS * deviation)


def _log(price: Array) -> Array:
    return jnp.log(smaller(1e30, larger(1e-30, price)))
