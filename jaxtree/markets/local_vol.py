"""One asset whose volatility depends on its price and the time."""

from collections.abc import Hashable, Iterator, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.core.host import broadcast, namespace, padded
from jaxtree.core.rules import Rule
from jaxtree.core.types import Numbers
from jaxtree.core.values import Bounds, as_numbers, updated
from jaxtree.markets.clock import Clock, as_clock
from jaxtree.markets.curves import Curve, as_term, nearer, overlap
from jaxtree.markets.dividends import Dividends, as_dividends
from jaxtree.markets.events import Events, as_events
from jaxtree.markets.one_asset import PriceMap
from jaxtree.markets.smile import SmileMarket

_PAST = 1e-9
"""A row that ends sooner is over, as those are that `aged` has overtaken."""


class LocalVol(SmileMarket):
    """Dupire's (1994) market, as `fit_surface` gives it.

    What diffuses is the *net level*: the price less the value of all the cash dividends still to
    come, over the growth at the rate less the yield so far (Buehler, 2010). It starts at the spot
    less the dividends, and is a martingale. So cash dividends are escrowed, whatever their model.

    Args:
        spot: today's price.
        times: shape (dates,), increasing, in years. Each row of `vols` holds up to its time, and
            the last beyond it too.
        levels: net levels in price units, shape (knots,) or (dates, knots), increasing.
        vols: shape (dates, knots). They are linear between the levels, and flat beyond.
            A row may be all 0, as over a weekend.
        rate, div_yield, dividends, events, clock: as in `BlackScholes`.
        vol_shift: added to every volatility.
        level_scale: multiplies `levels`. Scale it with the spot to let the smile follow the spot.

    `levels` and `vols` have no batch axes: use `vmap` for several tables.
    """

    fit_bounds: ClassVar[Bounds] = {"vols": (1e-4, 10)}
    spot: Float[Array, "*batch"]
    times: Float[Array, "*batch dates"]
    levels: Float[Array, "dates knots"]
    vols: Float[Array, "dates knots"]
    rate: Float[Array, "*batch"] | Curve
    div_yield: Float[Array, "*batch"] | Curve
    dividends: Dividends | None
    vol_shift: Float[Array, "*batch"]
    level_scale: Float[Array, "*batch"]
    events: Events | None = eqx.field(default=None, kw_only=True)
    clock: Clock | None = eqx.field(default=None, kw_only=True)

    def __init__(
        self,
        spot: Numbers,
        times: Numbers,
        levels: Numbers,
        vols: Numbers,
        rate: Numbers | Curve = 0.0,
        div_yield: Numbers | Curve = 0.0,
        dividends: Dividends | None = None,
        vol_shift: Numbers = 0.0,
        level_scale: Numbers = 1.0,
        *,
        events: Events | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.spot, self.times = as_numbers("spot", spot), as_numbers("times", times, 1)
        self.vols, knots = as_numbers("vols", vols, 2), as_numbers("levels", levels, 2)
        shape = self.times.shape[-1], knots.shape[-1]
        if self.vols.shape != shape or knots.shape[:-1] not in ((1,), shape[:1]) or shape[1] < 2:
            raise ValueError(
                f"times has shape {self.times.shape}, levels {knots.shape} and vols "
                f"{self.vols.shape}: give a row of vols for each time, at two levels or more"
            )
        self.levels = broadcast(knots, shape)
        self.rate, self.div_yield = as_term("rate", rate), as_term("div_yield", div_yield)
        self.dividends = as_dividends(dividends)
        self.vol_shift = as_numbers("vol_shift", vol_shift)
        self.level_scale = as_numbers("level_scale", level_scale)
        self.events, self.clock = as_events(events), as_clock(clock)

    def rules(self) -> Iterator[Rule]:
        levels, vols = self.levels[None], self.vols[None]
        yield Rule("spot", self.spot, self.spot > 0, "give a positive price")
        yield from self.time_rules()
        yield Rule("a level", levels, (levels > 0) & (levels < np.inf), "give a positive price")
        later = levels[..., 1:]
        yield Rule("a level", later, later > levels[..., :-1], "they must increase")
        moves, still = (vols > 0) & (vols < np.inf), (vols == 0).all(-1, keepdims=True)
        yield Rule("a vol", vols, moves | still, "give a fraction above 0, or a whole row of 0")
        yield Rule("level_scale", self.level_scale, self.level_scale > 0, "give a positive number")

    def time_rules(self) -> Iterator[Rule]:
        times = self.times
        yield Rule("a time", times, times > 0, "give years from now, above 0")
        yield Rule("a time", times[..., 1:], times[..., 1:] > times[..., :-1], "they must increase")

    def standard(self, pad: bool) -> "LocalVol":
        if not pad:
            return self
        levels, vols = (padded(table.T).T.astype(self.spot.dtype) for table in self.tables)
        return updated(self, times=padded(self.times), levels=levels, vols=vols)

    @property
    def event_jumps(self) -> Events | None:
        return self.events

    @property
    def smile_dates(self) -> list[Float[Array, "*batch dates"]]:
        return [self.times]

    @property
    def escrow(self) -> Float[Array, "*batch"]:
        """Today's value of all the cash dividends, by which the net level starts below the spot."""
        if self.dividends is None or self.dividends.model == "proportional":
            return 0 * self.spot
        return self.dividend_values(self.dividends.times.max(-1)).sum(-1)

    def price_map(self, time: Array, paid_before: Array | float, maturity: Array) -> PriceMap:
        return super().price_map(time, paid_before, maturity)._replace(floor=self.escrow + 0 * time)

    def dividend_rules(self, maturity: Array) -> Iterator[Rule]:
        last = maturity if self.dividends is None else self.dividends.times.max(-1)
        return super().dividend_rules(last)

    def vol_at(self, time: Array, net_levels: Array) -> Array:
        """The local volatility. The arguments broadcast with each other and with the batch."""
        ends = self.times[..., :-1]
        return self._vols_in(((time[..., None] > ends) | (ends < _PAST)).sum(-1), net_levels)

    @property
    def typical_level(self) -> Float[Array, "*batch"]:
        return self.spot - self.escrow

    def local_variance(self, start: Array, end: Array, net_levels: Array) -> Array:
        length = end - start if self.clock is None else self.clock.at(end) - self.clock.at(start)
        return self.vol_at((start + end) / 2, net_levels) ** 2 * length

    def with_vol_raised(self, by: Array) -> "LocalVol":
        return updated(self, vol_shift=self.vol_shift + by)

    def aged(self, elapsed: Array) -> "LocalVol":
        """Each price keeps the volatility that it was to have at each date."""
        scale = self.level_scale * namespace(self, elapsed).exp(self.carry(elapsed + 0 * self.spot))
        return updated(super().aged(elapsed), times=nearer(self.times, elapsed), level_scale=scale)

    @property
    def tables(self) -> tuple[Array, Array]:
        return self.levels, self.vols

    @property
    def stack_key(self) -> Hashable:
        return type(self), self.clock and self.clock.speed.times.shape

    @classmethod
    def stacked(cls, markets: Sequence["LocalVol"]) -> "LocalVol":  # type: ignore[override]
        """Their net levels as markets with no carry, on tables of one shape."""
        dates, knots = np.max([leg.vols.shape for leg in markets], axis=0)

        def bare(leg: LocalVol) -> LocalVol:
            extra = (0, dates - len(leg.vols)), (0, knots - leg.vols.shape[1])
            levels, vols = (jnp.pad(t, extra, "edge").astype(leg.spot.dtype) for t in leg.tables)
            levels *= np.maximum(np.arange(knots) - leg.vols.shape[1] + 2, 1).astype(levels.dtype)
            times, zero = jnp.pad(leg.times, ((0, 0), extra[0]), "edge"), jnp.zeros_like(leg.spot)
            carry = {"spot": leg.typical_level, "rate": zero, "div_yield": zero, "dividends": None}
            return updated(leg, times=times, levels=levels, vols=vols, events=None, **carry)

        return jax.tree.map(lambda *arrays: jnp.stack(arrays), *map(bare, markets))

    def variance_at(self, net_levels: Array, start: Array, end: Array) -> Array:
        xp = namespace(self, end, net_levels)
        times, clock = self.times, self.clock
        if clock is not None:
            start, end, times = clock.at(start), clock.at(end), clock.at_dates(times)
        lengths = overlap(end, times) - overlap(start, times)
        lengths, net_levels = xp.broadcast_arrays(lengths, net_levels[..., None])
        rows = np.arange(len(self.vols)).reshape(-1, *[1] * (lengths.ndim - 1))
        vols = self._vols_in(rows, xp.moveaxis(net_levels, -1, 0))
        return (xp.moveaxis(lengths, -1, 0) * vols**2).sum(0)

    def _vols_in(self, rows: Array | np.ndarray, net_levels: Array) -> Array:
        xp, count = namespace(self, rows, net_levels), self.vols.shape[1]
        knots, vols = (xp.asarray(table, self.spot.dtype).ravel() for table in self.tables)
        place, first = net_levels / self.level_scale, (rows * count).astype(np.int32)
        below = first
        for power in reversed(range((count - 2).bit_length())):  # a bisection without a loop
            trial = xp.minimum(below + 2**power, first + count - 2)
            below = xp.where(knots.take(trial, mode="clip") <= place, trial, below)
        left, right, low, high = (
            table.take(below + step, mode="clip") for table in (knots, vols) for step in (0, 1)
        )
        share = (place - left) / (right - left)
        share = xp.where(
            share < 0, 0, xp.where(share > 1, 1, share)
        )  # `clip` halves a knot's slope
        vols = low + share * (high - low) + self.vol_shift
        return xp.where(vols < 0, 0, vols)
