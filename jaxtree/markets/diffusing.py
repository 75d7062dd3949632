"""What markets whose prices move continuously have in common."""

import abc
from collections.abc import Iterator
from typing import Any

from jaxtyping import Array, Float

from jaxtree.core.rules import Rule
from jaxtree.markets.market import Market


class Diffusing(Market):
    """Assets that each follow a one-asset market, driven by correlated Brownian motions."""

    @property
    @abc.abstractmethod
    def legs(self) -> list[Any]:
        """For a tile of one option: `OneAsset` markets, whose batch axes run over the assets."""

    @property
    def each_asset(self) -> list[Any]:
        """The `OneAsset` market of each asset, for any batch."""
        return self.legs

    @property
    @abc.abstractmethod
    def correlation(self) -> Float[Array, "*batch assets assets"]: ...

    @abc.abstractmethod
    def variances(self, time: Array) -> Float[Array, "*batch assets"]:
        """Of the log prices up to `time`."""

    @property
    def path_dates(self) -> list[Float[Array, "*batch dates"]]:
        """The times that no step of a path may cross: a price drops, or a curve has a knot."""
        return []

    @property
    def smile_dates(self) -> list[Float[Array, "*batch dates"]]:
        """The times at which a volatility that depends on the price changes."""
        return []

    def dividend_rules(self, maturity: Array) -> Iterator[Rule]:
        yield from ()
