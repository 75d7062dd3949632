"""Backward induction on a pair grid, for one option, from each stage to the one before."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.contracts.triggers import Layers, Trigger
from jaxtree.core import smoothing
from jaxtree.core.batches import anywhere
from jaxtree.core.numerics import divide, larger, root, total
from jaxtree.markets.one_asset import OneAsset, PriceMap
from jaxtree.methods import induction
from jaxtree.methods.finite_difference.adi import Axis, Column, Plane, Values, exercised
from jaxtree.methods.timeline import Timeline

_OFFSETS = (np.arange(8) - 3.5) / 4
"""Where a payoff is sampled along each axis, in cells from a node."""


class _State(NamedTuple):
    """`push` is per year; see `exercised`."""

    layers: Layers
    push: Values


def walled_assets(trigger: Trigger) -> list[int] | None:
    """The assets of which any one touches it by its own price; None if it is not of that kind."""
    if isinstance(trigger.on, int):
        return [trigger.on]
    return [0, 1] if trigger.on.extremum == trigger.side else None


class Rollback(NamedTuple):
    """`levels` are each asset's; see `PriceMap`. A stage takes `substeps` steps."""

    option: Option
    legs: list[OneAsset]
    correlation: Array
    levels: list[Column]
    timeline: Timeline
    substeps: int

    def today(self) -> Layers:
        """The layers just after today's own exercise and checks."""
        stages = jnp.arange(1, len(self.timeline.times))
        watched = [self.timeline.watched(trigger) for trigger in self.option.triggers]
        flags = self.timeline.exercisable(self.option), watched

        def back(state: _State, stage: Array) -> _State:
            exercisable, now = jax.tree.map(lambda flag: flag[stage], flags)
            state = state._replace(layers=self._on_stage(stage, state.layers, exercisable, now))
            start, end = self.timeline.times[stage - 1, None], self.timeline.times[stage, None]
            length = (end - start) / self.substeps

            def step(state: _State, done: Array) -> tuple[_State, None]:
                return self._step(state, end - (done + 1) * length, end - done * length), None

            counts = jnp.arange(self.substeps, dtype=end.dtype)
            return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), state, counts)[0]

        @jax.checkpoint
        def turn(state: _State, stage: Array) -> tuple[_State, None]:
            busy = anywhere(stage <= self.timeline.last)
            return jax.lax.cond(busy, back, lambda state, _: state, state, stage), None

        layers = self._at_maturity()
        start = _State(layers, jnp.zeros_like(layers[0]))
        return jax.lax.scan(turn, start, stages, reverse=True)[0].layers

    def _frames(self, time: Array, paid_before: Array | float) -> list[PriceMap]:
        return [leg.price_map(time, paid_before, self.option.maturity) for leg in self.legs]

    def _prices(self, frames: list[PriceMap]) -> list[Array]:
        pairs = zip(frames, self.levels, strict=True)
        first, second = (frame.prices(own) for frame, own in pairs)
        return [first, second.T]

    def _at_maturity(self) -> Layers:
        """The payoff's mean around each node leaves an error that extrapolation removes."""
        payoff, frames = self.option.payoff, self._frames(self.option.maturity, jnp.inf)
        prices, dtype = self._prices(frames), self.option.maturity.dtype
        cells = [_steepest_change(own) for own in prices]
        offsets, weights = (jnp.asarray(a, dtype) for a in (_OFFSETS, (1 - abs(_OFFSETS)) / 4))

        def amount(points: list[Array]) -> Array:
            if (threshold := payoff.threshold) is None:
                return payoff.amount(points)
            beyond = threshold.side * (threshold.level(points) - threshold.strike)
            if threshold.jumps:
                return threshold.cash * smoothing.step(beyond, spacing)
            return smoothing.averaged_positive_part(beyond, spacing)

        def add(sums: Values, sample: tuple[Array, Array]) -> tuple[Values, None]:
            first = prices[0] + sample[0] * cells[0]
            second = prices[1] + offsets[:, None, None] * cells[1]
            amounts = amount([larger(0.0, first), larger(0.0, second)])
            return sums + sample[1] * (weights[:, None, None] * amounts).sum(0), None

        zero = jnp.zeros((prices[0].size, prices[1].size), dtype)
        spacing: Any = (
            payoff.threshold and _steepest_change(payoff.threshold.level(prices) + zero) / 4
        )
        mean, _ = jax.lax.scan(jax.checkpoint(add), zero, (offsets, weights))
        money = jnp.exp(frames[0].log_discount)
        return [money * layer for layer in induction.at_maturity(self.option, mean)]

    def _on_stage(
        self, stage: Array, layers: Layers, exercisable: Array, watched: list[Array]
    ) -> Layers:
        """Exercise and checks on dates, at the prices before any dividend."""
        option, (times, last, slack) = self.option, self.timeline
        time, maturity = times[stage, None], option.maturity
        frames = self._frames(time, time - slack)
        prices, money = self._prices(frames), jnp.exp(frames[0].log_discount)
        drops = [leg.pays_between(time - slack, time + slack, maturity) for leg in self.legs]
        drops, after = drops[0] | drops[1], self._prices(self._frames(time, time + slack))

        def checked(layers: Layers, trigger: Trigger, prices: list[Array], now: Array) -> Layers:
            beyond, cash = trigger.side * (trigger.level_of(prices) - trigger.level), trigger.cash
            if option.exercise.continuous and trigger.effect == "out":  # just before the hit
                cash = larger(jnp.where(exercisable, gain, 0.0), cash)
            hit = smoothing.step(beyond, _steepest_change(beyond)) * now
            return trigger._replace(cash=money * cash).apply(layers, hit)

        gain = option.payoff.gain(prices) if option.exercise.early else 0.0
        triggers = list(zip(option.triggers, watched, strict=True))
        for trigger, now in triggers:  # a dividend may cross a barrier
            if trigger.continuous and any(leg.dividends for leg in self.legs):
                layers = checked(layers, trigger, after, now & drops)
        if option.exercise.early:
            excess = money * gain - layers[0]
            best = layers[0] + smoothing.averaged_positive_part(excess, _steepest_change(excess))
            allowed = exercisable & (drops | ((stage < last) & (not option.exercise.continuous)))
            layers = [jnp.where(allowed, best, layers[0]), *layers[1:]]
        for trigger, now in triggers:
            if trigger.start is not None:  # before its watch begins, no step has it as a wall
                now &= ~trigger.open_at(time - 2 * slack)
            if trigger.start is not None or not trigger.continuous:
                layers = checked(layers, trigger, prices, now)
        return layers

    def _step(self, state: _State, start: Array, end: Array) -> _State:
        option, middle = self.option, (start + end) / 2
        frames, early = self._frames(middle, middle), self._frames(start, middle)
        walls = option.continuous_triggers
        outs = [trigger for trigger in walls if trigger.effect == "out"]
        plane, is_open = self._plane(start, end, frames, outs), option.exercise.open_at(middle)
        money, prices = jnp.exp(frames[0].log_discount), self._prices(frames)

        live = state.layers[0]
        for trigger in outs:  # beyond it, the value is that of the moment before the hit
            hit, cash = trigger.is_hit(prices) & trigger.open_at(middle), trigger.cash
            if option.exercise.continuous:
                cash = larger(jnp.where(is_open, option.payoff.gain(_on(trigger, prices)), 0), cash)
            live = jnp.where(hit, money * cash, live)
        push = state.push * (end - start)
        held, added = plane.stepped(live, push if option.exercise.continuous else 0.0), 0 * push
        if option.exercise.continuous:
            gain = jnp.exp(early[0].log_discount) * option.payoff.gain(self._prices(early))
            held, added = exercised(held, jnp.where(is_open & ~plane.pinned, gain, -1e30), push)
        layers = [held]
        if len(state.layers) > 1:  # what waiting for a knock-in costs is 0 on every barrier
            plane = self._plane(start, end, frames, walls)
            cost = jnp.where(plane.pinned, 0.0, state.layers[0] - state.layers[1])
            cost = plane.stepped(cost, push) + jnp.where(plane.pinned, 0.0, added - push)
            layers.append(held - cost)
        return _State(layers, divide(added, end - start))

    def _plane(
        self, start: Array, end: Array, frames: list[PriceMap], walls: list[Trigger]
    ) -> Plane:
        def axis(asset: int) -> Axis:
            frame, own = frames[asset], self.levels[asset]
            distances = [
                jnp.where(
                    trigger.open_at((start + end) / 2),
                    trigger.side * (frame.level(trigger.level) - own),
                    1e30,
                )
                for trigger in walls
                if asset in (walled_assets(trigger) or [])
            ]
            net = larger(0.0, own - frame.floor)
            return Axis.of(
                own, net**2 * self.legs[asset].local_variance(start, end, net), distances
            )

        return Plane(axis(0), axis(1), self.correlation)


def _on(trigger: Trigger, prices: list[Array]) -> list[Array]:
    """The prices, pulled back onto the trigger."""
    side, watched = trigger.side, walled_assets(trigger) or []
    return [
        side * jnp.minimum(side * own, side * trigger.level) if asset in watched else own
        for asset, own in enumerate(prices)
    ]


def _steepest_change(values: Array) -> Array:
    return root(total(smoothing.change(values, axis) ** 2 for axis in (0, 1)))
