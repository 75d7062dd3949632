"""The dates at which a rollback stops, and the time steps between two. Arrays are (options,)."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtree.core.adjoint import repeat_while
from jaxtree.core.numerics import computed_once, root

State = TypeVar("State")

GROUP = 8
"""The most time steps that an accelerator takes before it asks whether more are needed."""


class Date(NamedTuple):
    """A moment of the life. Nothing happens to an option of the tile that is not `active`."""

    time: Array
    maturity: Array
    active: Array

    @property
    def slack(self) -> Array:
        """Times that differ by less are one time."""
        return max(1e-8, 8 * float(jnp.finfo(self.time.dtype).eps)) * self.maturity + 1e-30

    @property
    def before(self) -> Array:
        return self.time - self.slack

    @property
    def after(self) -> Array:
        return self.time + self.slack

    def matches(self, times: Float[Array, "#options dates"]) -> Bool[Array, "dates options"]:
        gaps = jnp.abs(jnp.minimum(times.T, self.maturity) - self.time)
        return self.active & (gaps <= self.slack)

    def is_among(self, times: Float[Array, "#options dates"]) -> Array:
        return self.matches(times).any(0)


class Interval(NamedTuple):
    """From `start` to the date `end`, with no date between. `kink` is the next step condition."""

    start: Array
    end: Date
    kink: Array

    @property
    def length(self) -> Array:
        return self.end.time - self.start

    @property
    def middle(self) -> Array:
        return (self.start + self.end.time) / 2


class TimeSteps(NamedTuple):
    """An interval that is the whole life has `per_life` × `refinement` steps."""

    per_life: int
    least: int
    refinement: float

    @property
    def most(self) -> int:
        return math.ceil(max(self.per_life, self.least) * self.refinement)

    def group(self, dates: int) -> int:
        """No more than one of so many even intervals needs, since the others would be idle."""
        usual = max(math.ceil(self.per_life / max(1, dates) ** 0.5), self.least)
        return min(GROUP, math.ceil(usual * self.refinement))

    def coarsened(self, halvings: int) -> "TimeSteps":
        return self._replace(refinement=self.refinement / 2**halvings)

    def over(self, share: Array) -> Array:
        """For errors of one size, steps go in proportion to the root of an interval's share."""
        steps = jnp.maximum(jnp.ceil(self.per_life * root(share) - 1e-3), self.least)
        return jax.lax.stop_gradient(jnp.where(share > 0, jnp.ceil(steps * self.refinement), 0))


def elapsed(done: Array, steps: Array, grading: Array | float) -> Array:
    """The share of an interval that is behind, from its end, once so many steps are done.

    Steps start short and grow, since that is how a kink spreads. A `grading` of 0 gives even ones,
    and 1 steps that grow as the odd numbers.
    """
    even = jnp.clip(done / jnp.maximum(steps, 1), 0, 1)
    return computed_once(even * (1 - grading + grading * even))


def march(
    step: Callable[[State, Array], State],
    state: State,
    steps: Array,
    most: int,
    reversible: bool,
    one_kernel: bool = False,
    group: int = GROUP,
) -> State:
    """`step(state, done)`, until every option has done its `steps`."""

    def counted(both: tuple[State, Array]) -> tuple[State, Array]:
        return step(both[0], jax.lax.stop_gradient(both[1])), both[1] + 1

    def busy(both: tuple[State, Array]) -> Array:
        return both[1] < longest

    longest, start = steps.max(), (state, jnp.zeros((), steps.dtype))
    return repeat_while(busy, counted, start, most, reversible, one_kernel, group)[0]
