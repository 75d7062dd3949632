"""One lognormal asset."""

from collections.abc import Iterator
from typing import ClassVar, Self

import equinox as eqx
from jaxtyping import Array, Float

from jaxtree.core.rules import Rule, warn_of_unit
from jaxtree.core.types import Numbers
from jaxtree.core.values import Bounds, as_numbers, updated
from jaxtree.markets.clock import Clock, as_clock
from jaxtree.markets.curves import Curve, Term, as_term, integral, raised
from jaxtree.markets.dividends import Dividends, as_dividends
from jaxtree.markets.events import Events, as_events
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
        events: `Events` at which the price jumps. `vol` is then the volatility without them.
        clock: a `Clock` by which variance accrues; None for the calendar's.
    """

    fit_bounds: ClassVar[Bounds] = {"vol": (1e-4, 10)}
    spot: Float[Array, "*batch"]
    vol: Float[Array, "*batch"] | Curve
    rate: Float[Array, "*batch"] | Curve
    div_yield: Float[Array, "*batch"] | Curve
    dividends: Dividends | None
    events: Events | None = eqx.field(default=None, kw_only=True)
    clock: Clock | None = eqx.field(default=None, kw_only=True)

    def __init__(
        self,
        spot: Numbers,
        vol: Numbers | Curve,
        rate: Numbers | Curve = 0.0,
        div_yield: Numbers | Curve = 0.0,
        dividends: Dividends | None = None,
        *,
        events: Events | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.spot = as_numbers("spot", spot)
        self.vol = as_term("vol", vol)
        self.rate = as_term("rate", rate)
        self.div_yield = as_term("div_yield", div_yield)
        self.dividends = as_dividends(dividends)
        self.events, self.clock = as_events(events), as_clock(clock)
        warn_of_per_cents(self.vol, self.rate)

    @property
    def flat(self) -> bool:
        """Whether there is no curve, cash dividend, event or clock."""
        return not self.dates and self.clock is None

    @property
    def event_jumps(self) -> Events | None:
        return self.events

    @property
    def calendar_vol(self) -> Term:
        """The volatility per year of the calendar."""
        return self.vol if self.clock is None else self.clock.calendar_vol(self.vol)

    @property
    def lognormal(self) -> bool:
        return self.events is None and (self.dividends is None or self.dividends.model != "spot")

    def rules(self) -> Iterator[Rule]:
        yield Rule("spot", self.spot, self.spot > 0, "give a positive price")
        vols = self.vol.values if isinstance(self.vol, Curve) else self.vol
        yield Rule("vol", vols, vols >= 0, "give a fraction of 0 or more, such as 0.2")

    def variance(self, time: Array) -> Array:
        diffused = self._diffused(time)
        return diffused if self.events is None else diffused + self.events.variance(time)

    def local_variance(self, start: Array, end: Array, net_levels: Array) -> Array:
        return self._diffused(end) - self._diffused(start)

    def _diffused(self, time: Array) -> Array:
        vol, clock = self.vol, self.clock
        if clock is None:
            return integral(vol, time, 2)
        if isinstance(vol, Curve):
            vol = updated(vol, times=clock.at_dates(vol.times))
        return integral(vol, clock.at(time), 2)

    def with_vol_raised(self, by: Array) -> Self:
        return updated(self, vol=raised(self.vol, by))


class Black(BlackScholes):
    """A futures price, which has no drift (Black, 1976). Delta is in it, and rho holds it fixed.

    Args:
        forward: today's futures price.
        vol, rate, events, clock: as in `BlackScholes`. The rate only discounts.
    """

    is_future: ClassVar[bool] = True

    def __init__(
        self,
        forward: Numbers,
        vol: Numbers | Curve,
        rate: Numbers | Curve = 0.0,
        *,
        events: Events | None = None,
        clock: Clock | None = None,
    ) -> None:
        super().__init__(as_numbers("forward", forward), vol, rate, events=events, clock=clock)

    @property
    def forward(self) -> Float[Array, "*batch"]:
        return self.spot

    def rules(self) -> Iterator[Rule]:
        yield Rule("forward", self.spot, self.spot > 0, "give a positive price")
        yield from super().rules()
