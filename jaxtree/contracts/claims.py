"""A contract as backward induction sees it: layers of values, and the triggers between them.

Layer 0 is the live option. If there are knock-ins, layer 1 is the option that still waits for one.
Today's value is that of the last layer.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.contracts.underlyings import Prices, Underlying
from jaxtree.core.numerics import larger, leeway

Layers = list[Array]


class Trigger(NamedTuple):
    """A level beyond which the layers take other values: a barrier, or a one-touch's strike."""

    effect: str
    side: int
    on: int | Underlying
    level: Array
    cash: Array
    times: Array | None
    start: Array | None = None
    end: Array | None = None

    def open_at(self, time: Array) -> Array | bool:
        """Whether `time` lies in the window in which it is watched."""
        slack = 8 * jnp.finfo(self.level.dtype).eps
        begun = self.start is None or time >= self.start * (1 - slack)
        return begun & (self.end is None or time <= self.end * (1 + slack))

    @property
    def watched_today(self) -> Array | bool:
        if self.times is not None:
            return (self.times <= 0).any(-1)
        return self.start is None or self.start <= 0

    def level_of(self, prices: Prices) -> Array:
        """What is watched: one asset's price, or a function of them all."""
        return prices[self.on] if isinstance(self.on, int) else self.on.level(prices)

    def is_hit(self, prices: Prices) -> Array:
        return self.side * (self.level_of(prices) - self.level) >= -leeway(self.level)

    def outcome(self, layers: Layers) -> Layers:
        """What the layers are worth once it is hit."""
        if self.effect == "in":
            return [layers[0]] * len(layers)
        return [
            self.cash,
            *(layers[1:] if self.effect == "touch" else [self.cash] * len(layers[1:])),
        ]

    def apply(self, layers: Layers, hit: Array) -> Layers:
        """The layers after a check. `hit` is a mask, or the probability of a hit."""
        pairs = zip(layers, self.outcome(layers), strict=True)
        if hit.dtype == bool:
            return [jnp.where(hit, after, before) for before, after in pairs]
        return [before + hit * (after - before) for before, after in pairs]


def is_one_touch(option: Option) -> bool:
    threshold = option.plain_threshold
    return option.exercise.continuous and threshold is not None and threshold.jumps


def triggers(option: Option) -> list[Trigger]:
    """In the order in which to apply them, so that a knock-out has the last word."""
    found = [
        Trigger(
            "in" if b.knocks_in else "out",
            b.side,
            b.asset if b.on is None else b.on,
            b.level,
            b.rebate,
            b.times,
            b.start,
            b.end,
        )
        for b in sorted(option.barriers, key=lambda barrier: not barrier.knocks_in)
    ]
    return [touch_of(option), *found] if is_one_touch(option) else found


def touch_of(option: Option) -> Trigger:
    """The strike of an American digital."""
    payoff, dates = option.payoff.threshold, option.exercise.dates
    assert payoff is not None
    start, on = None if dates is None else dates[..., 0], 0 if payoff.on is None else payoff.on
    return Trigger("touch", int(payoff.side), on, payoff.strike, payoff.cash, None, start)


def dates_of(option: Option) -> list[Array]:
    """Every list of times at which a right, a schedule or a barrier begins, ends or applies."""
    dates = option.exercise.dates, option.schedule and option.schedule.times
    return [times for times in dates if times is not None] + option.barrier_dates


def first_after_today(dates: list[Array], maturity: Array) -> Array:
    firsts = (jnp.where(times > 0, times, jnp.inf).min(-1) for times in dates)
    return functools.reduce(jnp.minimum, firsts, maturity)


def just_before(
    option: Option, trigger: Trigger, layers: Layers, price: Array, exercisable: Array | bool
) -> Layers:
    """The layers as the trigger is about to be hit. One can exercise just before a knock-out."""
    live, *rest = trigger.outcome(layers)
    if trigger.effect == "out" and exercisable is not False and not is_one_touch(option):
        live = jnp.where(exercisable, larger(option.payoff.amount([price]), live), live)
    return [live, *rest]


def at_maturity(option: Option, amount: Array) -> Layers:
    """The layers at maturity, before any trigger is checked. Of several rebates, one is paid."""
    rebates = [barrier.rebate for barrier in option.barriers if barrier.knocks_in]
    if not rebates:
        return [amount]
    return jnp.broadcast_arrays(amount, functools.reduce(larger, rebates))


def settle(
    option: Option,
    layers: Layers,
    prices: Prices,
    exercisable: Array | bool,
    watched: Callable[[Trigger], Array | bool],
    gain: Array | None = None,
    hit: Callable[[Trigger], Array] | None = None,
) -> Layers:
    """The layers at nodes where the holder may exercise and then the triggers are checked.

    `gain` is what exercise pays, if not the payoff of these prices. `hit` gives a trigger's weight
    at each node, if it is not simply hit or not.
    """
    if exercisable is not False and not is_one_touch(option):
        best = larger(option.payoff.gain(prices) if gain is None else gain, layers[0])
        layers = [
            best if exercisable is True else jnp.where(exercisable, best, layers[0]),
            *layers[1:],
        ]
    for trigger in triggers(option):
        armed = watched(trigger) & (exercisable if trigger.effect == "touch" else True)
        if armed is not False:
            layers = trigger.apply(
                layers, trigger.is_hit(prices) & armed if hit is None else hit(trigger) * armed
            )
    return layers


def walls(option: Option) -> list[Trigger]:
    """The triggers that are always watched, and so bound where a price can go."""
    return [trigger for trigger in triggers(option) if always_watched(trigger)]


def always_watched(trigger: Trigger) -> bool:
    """Whether it is watched continuously, if only within its window."""
    return trigger.times is None
