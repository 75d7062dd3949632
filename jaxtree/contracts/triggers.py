"""Barriers and one-touches as a method sees them: levels that switch between layers of values.

Layer 0 is the live option. If there are knock-ins, layer 1 is the option that still waits for one.
Today's value is that of the last layer.
"""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.barriers import Barrier
from jaxtree.contracts.underlyings import Prices, Underlying
from jaxtree.core.numerics import leeway

Layers = list[Array]


class Trigger(NamedTuple):
    """A level beyond which the layers take other values: a barrier, or a one-touch's strike."""

    effect: Literal["in", "out", "touch"]
    side: int
    on: int | Underlying
    level: Array
    cash: Array
    times: Array | None
    start: Array | None = None
    end: Array | None = None

    @classmethod
    def of(cls, barrier: Barrier) -> "Trigger":
        effect = "in" if barrier.knocks_in else "out"
        on = barrier.asset if barrier.on is None else barrier.on
        watched = barrier.times, barrier.start, barrier.end
        return cls(effect, barrier.side, on, barrier.level, barrier.rebate, *watched)

    @property
    def continuous(self) -> bool:
        """Whether it is watched at every moment, if only within its window."""
        return self.times is None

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

    def levels_by_asset(self, assets: int) -> dict[int, Array] | None:
        """The price at which each asset reaches it, if it is on one, the best or the worst."""
        if isinstance(self.on, int):
            return {self.on: self.level}
        if not self.on.extremum:
            return None
        if (references := self.on.references(assets)) is None:
            return dict.fromkeys(range(assets), self.level)
        return {i: self.level * references[..., i % references.shape[-1]] for i in range(assets)}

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
