"""Ways to turn the prices of several assets into the one number that a strike applies to."""

import abc
import functools
from collections.abc import Sequence
from typing import ClassVar

from jaxtyping import Array, Float

from jaxtree.core.numerics import larger, smaller, total
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, as_numbers

Prices = Sequence[Array] | Array
"""One array for each asset. As a list, unlike stacked, it lets XLA fuse a payoff into one loop."""


class Underlying(Value):
    """What a payoff is written `on`."""

    extremum: ClassVar[int] = 0
    """1 for the highest price, -1 for the lowest, 0 for neither."""

    @property
    def linear_weights(self) -> Array | None:
        """The weights, if the level is a weighted sum of the prices."""
        return None

    def references(self, assets: int) -> Float[Array, "*batch #assets"] | None:
        """What each price is divided by before an `extremum` is taken, if anything."""
        return None

    @abc.abstractmethod
    def level(self, prices: Prices) -> Array: ...


class Max(Underlying):
    """The highest of the prices."""

    extremum: ClassVar[int] = 1

    def level(self, prices: Prices) -> Array:
        return functools.reduce(larger, prices)


class Min(Underlying):
    """The lowest of the prices."""

    extremum: ClassVar[int] = -1

    def level(self, prices: Prices) -> Array:
        return functools.reduce(smaller, prices)


class Basket(Underlying):
    """A weighted sum of the prices. `weights` has shape (..., assets); a spread is (1, -1)."""

    weights: Float[Array, "*batch assets"]

    def __init__(self, weights: Numbers) -> None:
        self.weights = as_numbers("weights", weights, 1)

    @property
    def linear_weights(self) -> Array:
        return self.weights

    def level(self, prices: Prices) -> Array:
        if self.weights.shape[-1] != len(prices):
            raise ValueError(
                f"weights has {self.weights.shape[-1]} entries and the market {len(prices)} "
                "assets: give one weight for each asset"
            )
        return total(self.weights[..., i] * price for i, price in enumerate(prices))


def of_current_prices(on: Underlying | None) -> Underlying | None:
    """`on`, if it needs no state of the path."""
    if not (on is None or isinstance(on, Underlying)) or hasattr(on, "update"):
        raise TypeError(f"on is {on!r}: give Max(), Min(), Basket(weights) or None")
    return on


def level_of(on: Underlying | None, prices: Prices) -> Array:
    if on is not None:
        return on.level(prices)
    if len(prices) != 1:
        raise ValueError(
            f"the market has {len(prices)} assets: say what the strike applies to with "
            "on=Max(), on=Min() or on=Basket(weights)"
        )
    return prices[0]
