"""What all markets have in common."""

import abc
from typing import ClassVar, Protocol, Self

from jaxtyping import Array, Float

from jaxtree.core.values import Value


class Market(Value):
    """A law for the prices of one or more assets, and a rate to discount at."""

    has_periods: ClassVar[bool] = False
    """Whether prices move once a period, and not continuously."""
    has_smile: ClassVar[bool] = False
    """Whether a volatility depends on the price."""
    has_paths: ClassVar[bool] = True
    """Whether more is known than the law of the price at each time."""

    @property
    def has_events(self) -> bool:
        """Whether a price jumps at known times."""
        return False

    @property
    def has_random_variance(self) -> bool:
        """Whether more than the price moves a variance, or a price jumps at random times."""
        return False

    @property
    @abc.abstractmethod
    def assets(self) -> int: ...

    @property
    @abc.abstractmethod
    def spots(self) -> Float[Array, "*batch assets"]: ...

    @abc.abstractmethod
    def log_discount(self, time: Array) -> Array: ...

    def until(self, maturity: Array) -> Self:
        """As the verbs hand it to a method, for options of this life."""
        return self


class Fit(Protocol):
    """What has a market, and may stand for it."""

    @property
    def market(self) -> Market: ...


def as_market(given: Market | Fit) -> Market:
    """A fit stands for its market."""
    market = getattr(given, "market", given)
    if not isinstance(market, Market):
        raise TypeError(f"market is a {type(given).__name__}: give a market")
    return market
