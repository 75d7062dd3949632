"""Several lognormal assets."""

from collections.abc import Iterator
from typing import ClassVar

from jaxtyping import Array, Float

from jaxtree.core.rules import Rule
from jaxtree.core.types import Numbers
from jaxtree.core.values import Bounds, as_numbers, assembled, per_asset
from jaxtree.markets.black_scholes import BlackScholes, warn_of_per_cents
from jaxtree.markets.correlation import as_correlation, correlation_rules
from jaxtree.markets.diffusing import Diffusing

_PLAIN = dict.fromkeys(["dividends", "events", "clock"])


class MultiBlackScholes(Diffusing):
    """Correlated geometric Brownian motions. The last axis runs over the assets.

    Args:
        spot, vol, div_yield: shape (..., assets), or one number for all assets.
        corr: shape (..., assets, assets), or one number for every pair. It may be singular.
        rate: continuous, per year, as is `div_yield`.
    """

    fit_bounds: ClassVar[Bounds] = BlackScholes.fit_bounds | {"corr": (-0.999, 0.999)}
    spot: Float[Array, "*batch assets"]
    vol: Float[Array, "*batch assets"]
    corr: Float[Array, "*batch assets assets"]
    rate: Float[Array, "*batch"]
    div_yield: Float[Array, "*batch assets"]

    def __init__(
        self,
        spot: Numbers,
        vol: Numbers,
        corr: Numbers,
        rate: Numbers = 0.0,
        div_yield: Numbers = 0.0,
    ) -> None:
        given = as_numbers("corr", corr)
        self.spot, self.vol, self.div_yield, _ = per_asset(
            spot=spot, vol=vol, div_yield=div_yield, corr=given
        )
        self.corr = as_correlation(given, self.spot.shape[-1])
        self.rate = as_numbers("rate", rate)
        warn_of_per_cents(self.vol, self.rate)

    @property
    def assets(self) -> int:
        return self.spot.shape[-1]

    @property
    def legs(self) -> list[BlackScholes]:
        each = {"spot": self.spot[0], "vol": self.vol[0], "div_yield": self.div_yield[0]}
        return [assembled(BlackScholes, **each, rate=self.rate, **_PLAIN)]

    @property
    def each_asset(self) -> list[BlackScholes]:
        each = {"spot": self.spot, "vol": self.vol, "div_yield": self.div_yield}
        own = ({name: a[..., i] for name, a in each.items()} for i in range(self.assets))
        return [assembled(BlackScholes, **leg, rate=self.rate, **_PLAIN) for leg in own]

    @property
    def spots(self) -> Float[Array, "*batch assets"]:
        return self.spot

    @property
    def correlation(self) -> Float[Array, "*batch assets assets"]:
        return self.corr

    @property
    def growth_rate(self) -> Float[Array, "*batch assets"]:
        return self.rate[..., None] - self.div_yield

    def variances(self, time: Array) -> Float[Array, "*batch assets"]:
        return self.vol**2 * time[..., None]

    def log_discount(self, time: Array) -> Array:
        return -self.rate * time

    def rules(self) -> Iterator[Rule]:
        yield Rule("spot", self.spot, self.spot > 0, "give a positive price")
        yield Rule("vol", self.vol, self.vol >= 0, "give a fraction of 0 or more, such as 0.2")
        yield from correlation_rules(self.corr)
