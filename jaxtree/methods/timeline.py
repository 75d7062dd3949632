"""The stages in the life of one option, and what happens at each."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtree.contracts.option import Option
from jaxtree.contracts.paths import Fixing
from jaxtree.contracts.triggers import Trigger

ByStage = Float[Array, " stages"]

SAME_TIME = 1e-6
"""Times closer than this share of the life are one time."""


class Timeline(NamedTuple):
    """Stage 0 is today, and stage `last` the maturity. Those after it are padding."""

    times: ByStage
    last: Array
    slack: Array

    @classmethod
    def through(cls, lists: list[Array], maturity: Array, even_steps: int) -> "Timeline":
        """Even steps, cut further at each date. The lists have shape (1, dates)."""
        slack = SAME_TIME * maturity
        even = maturity * (jnp.arange(1, even_steps + 1, dtype=maturity.dtype) / even_steps)
        times = jnp.concatenate([*(dates[0] for dates in lists), even])
        times = jnp.where(times > slack, jnp.where(times < maturity - slack, times, maturity), 0.0)
        times = jnp.sort(times)
        fresh = jnp.diff(times, prepend=0) > slack
        times = jnp.where(fresh, times, maturity)[jnp.argsort(~fresh)]
        return cls(jnp.pad(times, (1, 0)), fresh.sum(), slack)

    @property
    def used(self) -> Bool[Array, " stages"]:
        return jnp.arange(len(self.times)) <= self.last

    def falls(self, dates: Array) -> Bool[Array, "dates stages"]:
        nearest = jnp.abs(dates[0][:, None] - self.times).argmin(1)
        return nearest[:, None] == jnp.arange(len(self.times))

    def tally(self, dates: Array, weights: Array | None = None) -> ByStage:
        """How many of the dates fall on each stage."""
        falls = self.falls(dates)
        return (falls * (1 if weights is None else weights[0][:, None])).sum(0).astype(dates.dtype)

    def exercisable(self, option: Option) -> Bool[Array, " stages"]:
        exercise = option.exercise
        if exercise.continuous or exercise.dates is None:
            return self.used & exercise.open_at(self.times + self.slack)
        return self.tally(exercise.dates) > 0

    def watched(self, trigger: Trigger) -> Bool[Array, " stages"]:
        if trigger.times is not None:
            return self.tally(trigger.times) > 0
        return self.used & (
            trigger.open_at(self.times + self.slack) | trigger.open_at(self.times - self.slack)
        )

    def fixings(self, option: Option) -> Fixing:
        """Without dates, each step counts as one."""
        path, weights = option.payoff.path, (self.times > 0) * self.used.astype(self.times.dtype)
        if path is not None and path.dates is not None:
            weights = self.tally(path.dates, path.weights)
        return Fixing(self.times, weights, jnp.cumsum(weights))
