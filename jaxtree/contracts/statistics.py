"""Averages and extremes of the prices so far: what Asian and lookback options are written on."""

import abc
from collections.abc import Iterator
from types import ModuleType
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.contracts.paths import Fixing, Path, State
from jaxtree.contracts.underlyings import Prices, Underlying, level_of
from jaxtree.core.host import padded, rearranged
from jaxtree.core.numerics import divide, larger, smaller
from jaxtree.core.rules import Rule, enforce, on_host
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers, updated


class Statistic(Path, Underlying):
    """One number that sums up a level at its fixings. The state holds those from today on.

    Attributes:
        past, past_count: the statistic of the past fixings, and how many there were.
        counts: only in the standard form, whose fixings are in order: 0 for one that is padding.
    """

    side: ClassVar[int] = 0
    """1 for the highest level, -1 for the lowest, and 0 for an average."""

    fixings: Float[Array, "*batch dates"] | None
    of: Underlying | None
    floating: bool = eqx.field(static=True)
    past: Float[Array, "*batch"] | None
    past_count: Float[Array, "*batch"] | None
    counts: Float[Array, "*batch dates"] | None

    def __init__(
        self,
        fixings: Numbers | None = None,
        of: Underlying | None = None,
        floating: bool = False,
        *,
        past_fixings: Numbers | None = None,
    ) -> None:
        if not (of is None or isinstance(of, Underlying)) or isinstance(of, Path):
            raise TypeError(f"of is {of!r}: give Max(), Min(), Basket(weights) or None")
        self.fixings = None if fixings is None else as_numbers("fixings", fixings, 1)
        self.of, self.floating = of, bool(floating)
        self.past = self.past_count = self.counts = None
        if self.fixings is not None and not self.fixings.shape[-1]:
            raise ValueError("fixings is empty: give at least one time, or None for every period")
        past = as_numbers("past_fixings", [] if past_fixings is None else past_fixings, 1)
        if past.shape[-1]:
            known = on_host(past)
            possible = (known > 0) | (of is not None and self.may_be_negative)
            enforce([Rule("a past fixing", known, possible, "give a positive price")])
            self.past = rearranged(self._summary, past)
            self.past_count = as_numbers("past_fixings", past.shape[-1])

    @abc.abstractmethod
    def _summary(self, xp: ModuleType, levels: Array) -> Array: ...

    @abc.abstractmethod
    def of_state(self, state: State, fixing: Fixing) -> Array:
        """The statistic of the fixings from today on, if there has been one."""

    @abc.abstractmethod
    def _with_past(self, state: State, fixing: Fixing) -> Array: ...

    @property
    def may_be_negative(self) -> bool:
        return True

    @property
    def dates(self) -> Float[Array, "*batch dates"] | None:
        return self.fixings

    @property
    def weights(self) -> Float[Array, "*batch dates"] | None:
        return self.counts

    def rules(self) -> Iterator[Rule]:
        if self.fixings is not None:
            remedy = "give years from now, and the prices of earlier ones as past_fixings"
            yield Rule("fixing time", self.fixings, self.fixings >= 0, remedy)

    def past_or(self, otherwise: float) -> tuple[Array | float, Array | float]:
        """The statistic of the past fixings, or `otherwise` if there are none, and their count."""
        if self.past is None or self.past_count is None:
            return otherwise, 0.0
        return self.past, self.past_count

    def standard(self, pad: bool) -> "Statistic":
        if self.fixings is None or not pad:
            return self
        counts = np.ones((1, self.fixings.shape[-1]), self.fixings.dtype)
        return updated(self, fixings=padded(np.sort(self.fixings)), counts=padded(counts, 0))

    def times_and_counts(self, maturity: Array, pieces: int) -> tuple[Array, Array]:
        """The fixing times in order and their counts, of shape (dates, options).

        Continuous watching becomes the middles of so many even `pieces` of the life.
        """
        if self.fixings is None:
            middles = (np.arange(pieces)[:, None] + 0.5) / pieces
            times = jnp.asarray(middles, maturity.dtype) * maturity
            return times, jnp.ones((pieces, 1), maturity.dtype)
        times = self.fixings if self.counts is not None else jnp.sort(self.fixings)
        counts = jnp.ones_like(times) if self.counts is None else self.counts
        return jnp.where(times > 0, times, 0.0).T, counts.T

    def level(self, prices: Prices) -> Array:
        return prices[0]  # a method passes the `view`

    def view(self, state: State, prices: Prices, fixing: Fixing) -> Prices:
        """Before the first fixing, the statistic is the level itself."""
        level = level_of(self.of, prices)
        if self.past is not None:
            statistic = self._with_past(state, fixing)
        else:
            statistic = _once_fixed(fixing, self.of_state(state, fixing), level)
        return [level - statistic if self.floating else statistic]


def _once_fixed(fixing: Fixing, then: Array, before: Array) -> Array:
    if isinstance(fixing.so_far, float | int):
        return then if fixing.so_far else before
    return jnp.where(fixing.so_far > 0, then, before)


class Average(Statistic):
    """The average so far, for `on`: `Call(100, on=Average(times))` is an Asian call.

    Args:
        fixings: times in years, shape (..., dates). None means the end of every period of a
            `ScenarioMarket`, and elsewhere the whole life, continuously.
        of: what is averaged if there are several assets, such as `Basket(weights)`.
        floating: the level is the price less the average, so strike 0 is an average-strike option.
        past_fixings: prices already fixed, shape (..., dates). Each counts as one fixing.
        geometric: average the logs.
    """

    geometric: bool = eqx.field(static=True)

    def __init__(
        self,
        fixings: Numbers | None = None,
        of: Underlying | None = None,
        floating: bool = False,
        *,
        past_fixings: Numbers | None = None,
        geometric: bool = False,
    ) -> None:
        self.geometric = bool(geometric)
        super().__init__(fixings, of, floating, past_fixings=past_fixings)

    @property
    def linear(self) -> bool:
        return not self.geometric

    @property
    def may_be_negative(self) -> bool:
        return not self.geometric

    def check_without_periods(self) -> None:
        if self.fixings is None and self.past is not None:
            raise ValueError(
                "the average has past_fixings, each of which counts as one fixing, and no times: "
                "give the fixings to come, of which there must be at least one"
            )

    def start(self, prices: Prices, fixing: Fixing) -> State:
        return [fixing.weight * self._term(level_of(self.of, prices))]

    def update(self, state: State, prices: Prices, fixing: Fixing) -> State:
        return [state[0] + self.start(prices, fixing)[0]]

    def of_state(self, state: State, fixing: Fixing) -> Array:
        return self._mean(state[0], fixing.so_far)

    def _summary(self, xp: ModuleType, levels: Array) -> Array:
        return xp.exp(xp.log(levels).mean(-1)) if self.geometric else levels.mean(-1)

    def _with_past(self, state: State, fixing: Fixing) -> Array:
        assert self.past is not None and self.past_count is not None
        earlier = self._term(self.past) * self.past_count
        return self._mean(earlier + state[0], self.past_count + fixing.so_far)

    def _term(self, level: Array) -> Array:
        return jnp.log(larger(1e-30, level)) if self.geometric else level

    def _mean(self, terms: Array, count: Array | float) -> Array:
        mean = terms * (1 / (count or 1) if isinstance(count, float | int) else divide(1.0, count))
        return jnp.exp(mean) if self.geometric else mean


class Extreme(Statistic):
    def pick(self, a: Array, b: Array) -> Array:
        return larger(a, b) if self.side > 0 else smaller(a, b)

    def start(self, prices: Prices, fixing: Fixing) -> State:
        return [level_of(self.of, prices)]

    def update(self, state: State, prices: Prices, fixing: Fixing) -> State:
        level = level_of(self.of, prices)
        if self.fixings is None:
            return [self.pick(state[0], level)]
        best = jnp.where(fixing.weight > 0, self.pick(state[0], level), state[0])
        return [jnp.where(fixing.so_far > fixing.weight, best, level)]

    def of_state(self, state: State, fixing: Fixing) -> Array:
        return state[0]

    def pivot(self, strike: Array) -> Array | None:
        """The extreme from today on at which the payoff has a kink, whatever the price is."""
        if self.past is None:
            return None if self.floating else strike
        return self.past if self.floating else self.pick(self.past, strike)

    def _summary(self, xp: ModuleType, levels: Array) -> Array:
        return levels.max(-1) if self.side > 0 else levels.min(-1)

    def _with_past(self, state: State, fixing: Fixing) -> Array:
        assert self.past is not None
        both = self.pick(self.past, state[0])
        return both if self.fixings is None else _once_fixed(fixing, both, self.past)


class RunningMax(Extreme):
    """The highest level so far, for `on`. With no `fixings`, today's counts too.

    `Call(strike, on=RunningMax())` is a fixed-strike lookback, and
    `Put(0, on=RunningMax(floating=True))` a floating-strike one. The arguments are `Average`'s; of
    the `past_fixings`, the highest is enough.
    """

    side: ClassVar[int] = 1


class RunningMin(Extreme):
    """The lowest level so far: the counterpart of `RunningMax`."""

    side: ClassVar[int] = -1
