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
from jaxtree.contracts.underlyings import Prices
from jaxtree.core.numerics import larger

Layers = list[Array]


class Trigger(NamedTuple):
    """A level beyond which the layers take other values: a barrier, or a one-touch's strike."""

    effect: str
    side: int
    asset: int
    level: Array
    cash: Array
    times: Array | None

    def is_hit(self, prices: Prices) -> Array:
        slack = 16 * jnp.finfo(self.level.dtype).eps * self.level  # for nodes meant to lie on it
        return self.side * (prices[self.asset] - self.level) >= -slack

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
        Trigger("in" if b.knocks_in else "out", b.side, b.asset, b.level, b.rebate, b.times)
        for b in sorted(option.barriers, key=lambda barrier: not barrier.knocks_in)
    ]
    if is_one_touch(option) and (strike := option.plain_threshold) is not None:
        found.insert(0, Trigger("touch", int(strike.side), 0, strike.strike, strike.cash, None))
    return found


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
    view: Prices | None = None,
) -> Layers:
    """The layers at nodes where the holder may exercise and then the triggers are checked.

    `view` is what a payoff on the path sees in place of the prices.
    """
    if exercisable is not False and not is_one_touch(option):
        best = larger(option.payoff.gain(view or prices), layers[0])
        layers = [
            best if exercisable is True else jnp.where(exercisable, best, layers[0]),
            *layers[1:],
        ]
    for trigger in triggers(option):
        armed = watched(trigger) & (exercisable if trigger.effect == "touch" else True)
        if armed is not False:
            layers = trigger.apply(layers, trigger.is_hit(prices) & armed)
    return layers


def always_watched(trigger: Trigger) -> bool:
    return trigger.times is None
