"""What the barriers do to sampled paths as they arrive at a stage.

A barrier does not end a path. It moves a share of the path's weight, by its chance of a hit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.statistics import Extreme
from jaxtree.contracts.triggers import Trigger
from jaxtree.core.numerics import entry, larger
from jaxtree.methods.monte_carlo.bridge import BrownianBridge, conditional_chance, level_in, touch
from jaxtree.methods.monte_carlo.diffusion_sampler import DiffusionSampler
from jaxtree.methods.monte_carlo.indicators import SmoothIndicator
from jaxtree.methods.monte_carlo.paths import Paths, Simulation, Weights, needs_policy, triggers
from jaxtree.methods.monte_carlo.samplers import Lanes, Sample

Hits = list[tuple[Trigger, Array]]


class KnockIn(NamedTuple):
    """One on dates: whether this stage is one of them, its hit, and the weight that waited."""

    trigger: Trigger
    checked: Array
    hit: Array
    waited: Weights


class BarrierCheck(NamedTuple):
    """A `step` to `stage`, from the prices at its `start`. Today has none."""

    simulation: Simulation
    stage: Array | int
    step: Sample
    start: Lanes | None

    def checked(self, paths: Paths) -> tuple[Paths, list[KnockIn]]:
        simulation, stage, outs, knock_ins = self.simulation, self.stage, [], []
        seen = (
            self.step.cum if simulation.option.schedule is None else self.step.prices
        )  # ex-dividend
        each = zip(
            triggers(simulation.option), simulation.watched, simulation.indicators, strict=True
        )
        for trigger, watched, indicator in each:
            if trigger.continuous:
                hit, early = self._touched(trigger, watched, indicator, paths, outs)
                if trigger.effect == "out":
                    outs.append((trigger, hit))
            else:
                now, level = entry(watched, stage), level_in(trigger.on, seen)
                hit, early = now * indicator.weight(stage, level, trigger.level, trigger.side), 0.0
                if trigger.effect == "in":
                    knock_ins.append(KnockIn(trigger, now, hit, paths.waiting))
            paths = self._after(trigger, paths, hit, early)
        return paths, knock_ins

    def _after(self, trigger: Trigger, paths: Paths, hit: Array, early: Array | float) -> Paths:
        if trigger.effect == "in":
            moved = hit * paths.waiting
            return paths._replace(live=paths.live + moved, waiting=paths.waiting - moved)
        now, before = (entry(self.simulation.sampler.log_discounts, self.stage - k) for k in (0, 1))
        ended = hit * paths.waiting if trigger.effect == "out" else 0.0
        amount = self._on_the_barrier(trigger, paths)
        amount = trigger.cash + self._touching_share(trigger) * (amount - trigger.cash)
        due = hit * paths.live * amount + ended * trigger.cash
        return paths._replace(
            live=paths.live * (1 - hit),
            waiting=paths.waiting - ended,
            paid=paths.paid + jnp.exp(now + early * (before - now)) * due,
            owed=None if paths.owed is None else paths.owed * (1 - hit),
        )

    def _touched(
        self, trigger: Trigger, watched: Array, indicator: SmoothIndicator, paths: Paths, outs: Hits
    ) -> tuple[Array, Array | float]:
        """The chance of a hit, and by what share of the step it comes before the stage."""
        sampler, step, now = self.simulation.sampler, self.step, entry(watched, self.stage)
        sure = trigger.is_hit(step.reached) | trigger.is_hit(step.cum) | trigger.is_hit(step.prices)
        sure = (sure & now).astype(step.prices.dtype)
        if self.start is None or not isinstance(sampler, DiffusionSampler):
            return sure, 0.0
        bridge = BrownianBridge.of(trigger.on, sampler, self.start, step)
        assert indicator.wider is not None
        earlier = entry(indicator.wider, self.stage)
        on_the_stage = now * bridge.ends_beyond(trigger.level, trigger.side, earlier)
        chance, share = touch(trigger, sampler, self.start, step)
        throughout = now & entry(watched, self.stage - 1)
        # With no variance a path is straight, and only its end or a jump can take it across.
        drops_across = trigger.is_hit(step.prices) & ~trigger.is_hit(step.reached)
        bridged = throughout & ((bridge.variance > 0) | drops_across)
        hit = jnp.where(bridged, larger(sure, chance), on_the_stage)
        if self._is_the_extremes(trigger) and trigger.start is None:  # which was drawn, and tells
            hit += throughout * jax.lax.stop_gradient(trigger.is_hit(paths.path) - hit)
        else:
            hit = _unless_out(hit, trigger, outs, sampler)
        return hit, throughout * (1 - share) * self._touching_share(trigger)

    def _touching_share(self, trigger: Trigger) -> Array | float:
        """Of a hit. The rest is an event's, which comes on the stage and allows no exercise."""
        sampler, step = self.simulation.sampler, self.step
        if step.unjumped is None or self.start is None or not trigger.continuous:
            return 1.0
        assert isinstance(sampler, DiffusionSampler)
        return jnp.where(trigger.is_hit(step.cum), touch(trigger, sampler, self.start, step)[0], 1)

    def _is_the_extremes(self, trigger: Trigger) -> bool:
        """Whether the trigger watches just what the payoff's continuous extreme does."""
        path = self.simulation.option.payoff.path
        same = isinstance(path, Extreme) and path.of is None and path.side == trigger.side
        return same and self.simulation.has_continuous_statistic and trigger.continuous

    def _on_the_barrier(self, trigger: Trigger, paths: Paths) -> Array:
        """What a hit pays. The holder of an American can exercise just before a knock-out."""
        simulation, prices, state, side = self.simulation, self.step.cum, paths.path, trigger.side
        american = needs_policy(simulation.option) and simulation.option.exercise.continuous
        if self.start is None or not (american and simulation.sampler.continuous):
            return trigger.cash
        if trigger.continuous:  # the prices are pulled back onto it
            ratio = trigger.level / trigger.level_of(prices)
            one = isinstance(trigger.on, int)
            prices = prices.at[trigger.on].multiply(ratio) if one else prices * ratio
        if self._is_the_extremes(trigger):
            state = [side * jnp.minimum(side * state[0], side * trigger.level)]
        amount = simulation.option.payoff.amount(simulation.view(self.stage, state, prices))
        allowed = entry(simulation.exercisable, self.stage)
        return jnp.where(allowed, larger(amount, trigger.cash), trigger.cash)


def _unless_out(hit: Array, trigger: Trigger, outs: Hits, sampler: DiffusionSampler) -> Array:
    """The chance of a touch among the paths that the knock-outs before it have spared."""
    for other, earlier in outs:
        if isinstance(trigger.on, int) and isinstance(other.on, int):
            correlation = (sampler.loadings[trigger.on] * sampler.loadings[other.on]).sum()
            hit = conditional_chance(hit, earlier, correlation * trigger.side * other.side)
    return hit
