"""Payoffs that depend on the path, through a state that is carried down a tree."""

import abc
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.contracts.underlyings import Prices, Underlying, level_of
from jaxtree.core.functions import NodeFunction, at_each_node
from jaxtree.core.numerics import divide, larger, smaller
from jaxtree.core.rules import Rule
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, as_numbers

State = list[Array]


class Fixing(NamedTuple):
    """What a stage counts for: `weight` fixings fall on it, and `so_far` up to it."""

    time: Array
    weight: Array | float
    so_far: Array | float


class Path(Value):
    """A summary of the prices so far."""

    linear: ClassVar[bool] = False
    """Whether it is a weighted sum, so that a fixing between stages can be interpolated."""

    @property
    def dates(self) -> Float[Array, "*batch dates"] | None:
        """The fixing times, or None for the end of every period."""
        return None

    @abc.abstractmethod
    def start(self, prices: Prices, fixing: Fixing) -> State: ...

    @abc.abstractmethod
    def update(self, state: State, prices: Prices, fixing: Fixing) -> State: ...

    @abc.abstractmethod
    def view(self, state: State, prices: Prices, fixing: Fixing) -> Prices:
        """What the payoff is given in place of the prices."""


class _Statistic(Path, Underlying):
    fixings: Float[Array, "*batch dates"] | None
    of: Underlying | None
    floating: bool = eqx.field(static=True)

    def __init__(self, fixings: Numbers | None, of: Underlying | None, floating: bool) -> None:
        if not (of is None or isinstance(of, Underlying)) or isinstance(of, Path):
            raise TypeError(f"of is {of!r}: give Max(), Min(), Basket(weights) or None")
        self.fixings = None if fixings is None else as_numbers("fixings", fixings, 1)
        self.of, self.floating = of, bool(floating)
        if self.fixings is not None and not self.fixings.shape[-1]:
            raise ValueError("fixings is empty: give at least one time, or None for every period")

    @property
    def dates(self) -> Float[Array, "*batch dates"] | None:
        return self.fixings

    def rules(self) -> Iterator[Rule]:
        if self.fixings is not None:
            yield Rule("fixing time", self.fixings, self.fixings >= 0, "give years from now")

    def level(self, prices: Prices) -> Array:
        return prices[0]  # a tree passes the `view`

    def _view(self, statistic: Array, prices: Prices) -> Prices:
        return [level_of(self.of, prices) - statistic if self.floating else statistic]


class Average(_Statistic):
    """The arithmetic average so far, for `on`: `Call(100, on=Average(times))` is an Asian call.

    Args:
        fixings: times in years, shape (..., dates); None for the end of every period.
        of: what is averaged if there are several assets, such as `Basket(weights)`.
        floating: the level is the price less the average, so strike 0 is an average-strike option.
    """

    linear: ClassVar[bool] = True

    def __init__(
        self, fixings: Numbers | None = None, of: Underlying | None = None, floating: bool = False
    ) -> None:
        super().__init__(fixings, of, floating)

    def start(self, prices: Prices, fixing: Fixing) -> State:
        return [fixing.weight * level_of(self.of, prices)]

    def update(self, state: State, prices: Prices, fixing: Fixing) -> State:
        return [state[0] + fixing.weight * level_of(self.of, prices)]

    def view(self, state: State, prices: Prices, fixing: Fixing) -> Prices:
        """Before the first fixing, the average is the price itself."""
        if isinstance(fixing.so_far, float | int):
            mean = state[0] * (1 / fixing.so_far) if fixing.so_far else level_of(self.of, prices)
        else:
            mean = state[0] * divide(1.0, fixing.so_far)
            mean = jnp.where(fixing.so_far > 0, mean, level_of(self.of, prices))
        return self._view(mean, prices)


class _Extreme(_Statistic):
    def __init__(self, fixings: Numbers | None, of: Underlying | None, floating: bool) -> None:
        super().__init__(fixings, of, floating)

    @staticmethod
    @abc.abstractmethod
    def _pick(a: Array, b: Array) -> Array: ...

    def start(self, prices: Prices, fixing: Fixing) -> State:
        return [level_of(self.of, prices)]

    def update(self, state: State, prices: Prices, fixing: Fixing) -> State:
        level = level_of(self.of, prices)
        if self.fixings is None:
            return [self._pick(state[0], level)]
        best = jnp.where(fixing.weight > 0, self._pick(state[0], level), state[0])
        return [jnp.where(fixing.so_far > fixing.weight, best, level)]

    def view(self, state: State, prices: Prices, fixing: Fixing) -> Prices:
        return self._view(state[0], prices)


class RunningMax(_Extreme):
    """The highest level so far, for `on`. With no `fixings`, today's and every period's count.

    `Call(strike, on=RunningMax())` is a fixed-strike lookback, and
    `Put(0, on=RunningMax(floating=True))` a floating-strike one. The arguments are `Average`'s.
    """

    def __init__(
        self, fixings: Numbers | None = None, of: Underlying | None = None, floating: bool = False
    ) -> None:
        super().__init__(fixings, of, floating)

    @staticmethod
    def _pick(a: Array, b: Array) -> Array:
        return larger(a, b)


class RunningMin(_Extreme):
    """The lowest level so far: the counterpart of `RunningMax`."""

    def __init__(
        self, fixings: Numbers | None = None, of: Underlying | None = None, floating: bool = False
    ) -> None:
        super().__init__(fixings, of, floating)

    @staticmethod
    def _pick(a: Array, b: Array) -> Array:
        return smaller(a, b)


class PathState(Path, Underlying):
    """A level of your own, for `on`, made from a state that you update at the end of each period.

    Each function sees one node. `prices` has shape (assets,), and the state is a vector.

    Args:
        start: `start(prices)` gives today's state; a number counts as a vector of one.
        update: `update(state, prices, time)` gives the next one; `time` is in years.
        level: `level(state, prices)` gives one number. `Call(0, on=...)` pays it if positive.
    """

    functions: tuple[NodeFunction, NodeFunction, NodeFunction]

    def __init__(
        self,
        start: Callable[[Array], Numbers],
        update: Callable[[Array, Array, Array], Numbers],
        level: Callable[[Array, Array], Numbers],
    ) -> None:
        self.functions = NodeFunction(start), NodeFunction(update), NodeFunction(level)

    def level(self, prices: Prices) -> Array:
        return prices[0]

    def start(self, prices: Prices, fixing: Fixing) -> State:
        return _entries(self.functions[0], prices)

    def update(self, state: State, prices: Prices, fixing: Fixing) -> State:
        def update(prices: Array, state: Array, time: Array) -> Numbers:
            return self.functions[1](state, prices, time[0])

        return _entries(update, prices, state, [fixing.time])

    def view(self, state: State, prices: Prices, fixing: Fixing) -> Prices:
        level = _entries(lambda prices, state: self.functions[2](state, prices), prices, state)
        if len(level) != 1:
            raise ValueError(f"level returned {len(level)} numbers: return one for one node")
        return level


def _entries(function: Callable[..., Numbers], prices: Prices, *others: State) -> State:
    def as_vector(*arguments: Array) -> list[Array]:
        return list(jnp.asarray(function(*arguments), prices[0].dtype).ravel())

    return at_each_node(as_vector, prices, *others)
