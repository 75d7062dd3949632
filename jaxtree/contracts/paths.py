"""Payoffs that depend on the path, through a state that is carried down a tree."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.contracts.underlyings import Prices, Underlying
from jaxtree.core.functions import NodeFunction, at_each_node
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, updated

State = list[Array]


class Fixing(NamedTuple):
    """What a stage counts for: `weight` fixings fall on it, and `so_far` up to it."""

    time: Array
    weight: Array | float
    so_far: Array | float


class Path(Value):
    """A summary of the prices so far."""

    @property
    def linear(self) -> bool:
        """Whether it is a weighted sum, so that a fixing between stages can be interpolated."""
        return False

    @property
    def dates(self) -> Float[Array, "*batch dates"] | None:
        """The fixing times, or None for the end of every period."""
        return None

    @property
    def weights(self) -> Float[Array, "*batch dates"] | None:
        """If the `dates` are in order and padded: how many fixings each counts for."""
        return None

    def check_without_periods(self) -> None:
        """Raise if it has no meaning where prices move continuously."""

    @abc.abstractmethod
    def start(self, prices: Prices, fixing: Fixing) -> State: ...

    @abc.abstractmethod
    def update(self, state: State, prices: Prices, fixing: Fixing) -> State: ...

    @abc.abstractmethod
    def view(self, state: State, prices: Prices, fixing: Fixing) -> Prices:
        """What the payoff is given in place of the prices."""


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

    def recorded(self, prices: jax.ShapeDtypeStruct, periods: int) -> "PathState":
        start, update, level = self.functions
        state = jax.eval_shape(lambda own: jnp.asarray(start(own), own.dtype).ravel(), prices)
        time = jax.ShapeDtypeStruct((), prices.dtype)
        functions = (
            start.recorded_for((prices,)),
            update.recorded_for((state, prices, time)),
            level.recorded_for((state, prices)),
        )
        return updated(self, functions=functions)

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
