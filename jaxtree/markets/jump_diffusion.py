"""One lognormal asset that also jumps at random times."""

from collections.abc import Iterator
from typing import ClassVar, Self

from jaxtyping import Array, Float

from jaxtree.core.rules import Rule
from jaxtree.core.types import Numbers
from jaxtree.core.values import Bounds, as_numbers, updated
from jaxtree.markets.black_scholes import BlackScholes, warn_of_per_cents
from jaxtree.markets.characteristic import WithExponent
from jaxtree.markets.curves import Curve, as_term, integral, raised
from jaxtree.markets.dividends import Dividends, as_dividends
from jaxtree.markets.jumps import RandomJumps, as_jumps


class JumpDiffusion(WithExponent):
    """The market of Merton (1976) or of Kou (2002). Vega is in `vol`, and leaves the jumps alone.

    Args:
        spot: today's price.
        vol: between the jumps, per square root of a year; a number or a `Curve`.
        jumps: `MertonJumps` or `KouJumps`.
        rate, div_yield, dividends: as in `BlackScholes`.
    """

    fit_bounds: ClassVar[Bounds] = BlackScholes.fit_bounds
    spot: Float[Array, "*batch"]
    vol: Float[Array, "*batch"] | Curve
    jumps: RandomJumps
    rate: Float[Array, "*batch"] | Curve
    div_yield: Float[Array, "*batch"] | Curve
    dividends: Dividends | None

    def __init__(
        self,
        spot: Numbers,
        vol: Numbers | Curve,
        jumps: RandomJumps,
        rate: Numbers | Curve = 0.0,
        div_yield: Numbers | Curve = 0.0,
        dividends: Dividends | None = None,
    ) -> None:
        self.spot, self.vol = as_numbers("spot", spot), as_term("vol", vol)
        self.jumps = as_jumps(jumps)
        self.rate, self.div_yield = as_term("rate", rate), as_term("div_yield", div_yield)
        self.dividends = as_dividends(dividends)
        warn_of_per_cents(self.vol, self.rate)

    def rules(self) -> Iterator[Rule]:
        yield Rule("spot", self.spot, self.spot > 0, "give a positive price")
        vols = self.vol.values if isinstance(self.vol, Curve) else self.vol
        yield Rule("vol", vols, vols >= 0, "give a fraction of 0 or more, such as 0.2")

    @property
    def random_jumps(self) -> RandomJumps:
        return self.jumps

    def exponent(self, u: Array, time: Array) -> Array:
        return self.jumps.exponent(u, time) - integral(self.vol, time, 2) * u * (u + 1j) / 2

    def variance(self, time: Array) -> Array:
        return integral(self.vol, time, 2) + self.jump_variance(time)

    def local_variance(self, start: Array, end: Array, net_levels: Array) -> Array:
        return integral(self.vol, end, 2) - integral(self.vol, start, 2)

    def with_vol_raised(self, by: Array) -> Self:
        return updated(self, vol=raised(self.vol, by))
