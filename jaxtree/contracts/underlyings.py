"""Ways to turn the prices of several assets into the one number that a strike applies to."""

import abc
import functools
from collections.abc import Sequence

from jaxtyping import Array, Float

from jaxtree.core.numerics import larger, smaller, total
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, as_numbers

Prices = Sequence[Array]
"""One array for each asset. Unlike a stacked array, it lets XLA fuse a payoff into one loop."""


class Underlying(Value):
    """What a payoff is written `on`."""

    @abc.abstractmethod
    def level(self, prices: Prices) -> Array: ...


class Max(Underlying):
    """The highest of the prices."""

    def level(self, prices: Prices) -> Array:
        return functools.reduce(larger, prices)


class Min(Underlying):
    """The lowest of the prices."""

    def level(self, prices: Prices) -> Array:
        return functools.reduce(smaller, prices)


class Basket(Underlying):
    """A weighted sum of the prices. `weights` has shape (..., assets); a spread is (1, -1)."""

    weights: Float[Array, "*batch assets"]

    def __init__(self, weights: Numbers) -> None:
        self.weights = as_numbers("weights", weights, 1)

    def level(self, prices: Prices) -> Array:
        if self.weights.shape[-1] != len(prices):
            raise ValueError(
                f"weights has {self.weights.shape[-1]} entries and the market {len(prices)} "
                "assets: give one weight for each asset"
            )
        return total(self.weights[..., i] * price for i, price in enumerate(prices))
