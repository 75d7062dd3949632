"""One lognormal asset."""

from collections.abc import Iterator
from typing import Self

from jaxtyping import Array, Float

from jaxtree.core.rules import Rule, warn_of_unit
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers, updated
from jaxtree.markets.curves import Curve, Term, as_term, integral, raised
from jaxtree.markets.dividends import Dividends, as_dividends
from jaxtree.markets.one_asset import OneAsset


def warn_of_per_cents(vol: Term, rate: Term) -> None:
    warn_of_unit("vol", vol, 5, "a fraction, so 20% is 0.2")
    warn_of_unit("rate", rate, 1, "a fraction, so 5% is 0.05")


class BlackScholes(OneAsset):
    """One asset in geometric Brownian motion. All axes of the numbers are batch axes.

    Args:
        spot: today's price.
        vol: per square root of a year, as a fraction; a number or a `Curve`.
        rate, div_yield: continuous, per year; numbers or `Curve`s.
        dividends: `Dividends` on known dates, paid besides the yield.
    """

    spot: Float[Array, "*batch"]
    vol: Float[Array, "*batch"] | Curve
    rate: Float[Array, "*batch"] | Curve
    div_yield: Float[Array, "*batch"] | Curve
    dividends: Dividends | None

    def __init__(
        self,
        spot: Numbers,
        vol: Numbers | Curve,
        rate: Numbers | Curve = 0.0,
        div_yield: Numbers | Curve = 0.0,
        dividends: Dividends | None = None,
    ) -> None:
        self.spot = as_numbers("spot", spot)
        self.vol = as_term("vol", vol)
        self.rate = as_term("rate", rate)
        self.div_yield = as_term("div_yield", div_yield)
        self.dividends = as_dividends(dividends)
        warn_of_per_cents(self.vol, self.rate)

    @property
    def flat(self) -> bool:
        """Whether there is neither a curve nor a cash dividend."""
        terms = self.vol, self.rate, self.div_yield
        return self.dividends is None and not any(isinstance(term, Curve) for term in terms)

    @property
    def lognormal(self) -> bool:
        return self.dividends is None or self.dividends.model != "spot"

    def rules(self) -> Iterator[Rule]:
        yield Rule("spot", self.spot, self.spot > 0, "give a positive price")
        vols = self.vol.values if isinstance(self.vol, Curve) else self.vol
        yield Rule("vol", vols, vols >= 0, "give a fraction of 0 or more, such as 0.2")

    def variance(self, time: Array) -> Array:
        return integral(self.vol, time, 2)

    def with_vol_raised(self, by: Array) -> Self:
        return updated(self, vol=raised(self.vol, by))


class Black(BlackScholes):
    """A futures price, which has no drift (Black, 1976). Delta is in it, and rho holds it fixed.

    Args:
        forward: today's futures price.
        vol, rate: as in `BlackScholes`. The rate only discounts.
    """

    def __init__(self, forward: Numbers, vol: Numbers | Curve, rate: Numbers | Curve = 0.0) -> None:
        super().__init__(as_numbers("forward", forward), vol, rate)

    @property
    def forward(self) -> Float[Array, "*batch"]:
        return self.spot

    @property
    def payout(self) -> Term:
        return self.rate

    def rules(self) -> Iterator[Rule]:
        yield Rule("forward", self.spot, self.spot > 0, "give a positive price")
        yield from super().rules()
