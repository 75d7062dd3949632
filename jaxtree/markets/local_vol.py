"""One asset whose volatility depends on its price and the time."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.core.host import broadcast, namespace, padded
from jaxtree.core.numerics import root
from jaxtree.core.rules import Rule
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers, updated
from jaxtree.markets.curves import Curve, as_term, overlap
from jaxtree.markets.dividends import Dividends, as_dividends
from jaxtree.markets.one_asset import OneAsset, PriceMap

_STRIDES, _FAR = 10, 9.0
"""`reach` walks out from the spot in so many. However wild the wings, prices are linear beyond the
second, which is a log."""


class LocalVol(OneAsset):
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
        rate, div_yield, dividends: as in `BlackScholes`.
        vol_shift: added to every volatility.
        level_scale: multiplies `levels`. Scale it with the spot to let the smile follow the spot.

    `levels` and `vols` have no batch axes: use `vmap` for several tables.
    """

    has_smile: ClassVar[bool] = True
    spot: Float[Array, "*batch"]
    times: Float[Array, "*batch dates"]
    levels: Float[Array, "dates knots"]
    vols: Float[Array, "dates knots"]
    rate: Float[Array, "*batch"] | Curve
    div_yield: Float[Array, "*batch"] | Curve
    dividends: Dividends | None
    vol_shift: Float[Array, "*batch"]
    level_scale: Float[Array, "*batch"]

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

    def rules(self) -> Iterator[Rule]:
        times, levels, vols = self.times, self.levels[None], self.vols[None]
        yield Rule("spot", self.spot, self.spot > 0, "give a positive price")
        yield Rule("a time", times, times > 0, "give years from now, above 0")
        yield Rule("a time", times[..., 1:], times[..., 1:] > times[..., :-1], "they must increase")
        yield Rule("a level", levels, (levels > 0) & (levels < np.inf), "give a positive price")
        later = levels[..., 1:]
        yield Rule("a level", later, later > levels[..., :-1], "they must increase")
        moves, still = (vols > 0) & (vols < np.inf), (vols == 0).all(-1, keepdims=True)
        yield Rule("a vol", vols, moves | still, "give a fraction above 0, or a whole row of 0")
        yield Rule("level_scale", self.level_scale, self.level_scale > 0, "give a positive number")

    def standard(self, pad: bool) -> "LocalVol":
        if not pad:
            return self
        levels, vols = (padded(table.T).T.astype(self.spot.dtype) for table in self.tables)
        return updated(self, times=padded(self.times), levels=levels, vols=vols)

    @property
    def dates(self) -> list[Float[Array, "*batch dates"]]:
        return [self.times, *super().dates]

    @property
    def path_dates(self) -> list[Float[Array, "*batch dates"]]:
        return [] if self.dividends is None else [self.dividends.times]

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
        return self._vols_in((time[..., None] > self.times[..., :-1]).sum(-1), net_levels)

    def variance(self, time: Array) -> Array:
        return self.variance_at(self.spot - self.escrow, 0 * time, time)

    def local_variance(self, start: Array, end: Array, net_levels: Array) -> Array:
        return self.vol_at((start + end) / 2, net_levels) ** 2 * (end - start)

    def reach(self, time: Array, deviations: float) -> Array:
        def stride(_: int, logs: Array) -> Array:
            deviation = root(self.variance_at(net * jnp.exp(logs), 0 * time, time))
            return logs + sides * deviation * (deviations + deviation / 2) / _STRIDES

        net = self.spot - self.escrow + 0 * self.variance(time)
        sides = jnp.stack([-jnp.ones_like(net), jnp.ones_like(net)])
        farthest = jnp.maximum(super().reach(time, deviations), _FAR)
        return jnp.minimum(
            jnp.abs(jax.lax.fori_loop(0, _STRIDES, stride, 0 * sides)).max(0), farthest
        )

    def with_vol_raised(self, by: Array) -> "LocalVol":
        return updated(self, vol_shift=self.vol_shift + by)

    def aged(self, elapsed: Array) -> "LocalVol":
        """Each price keeps the volatility that it was to have at each date."""
        scale = self.level_scale * jnp.exp(self.carry(elapsed + 0 * self.spot))
        return updated(super().aged(elapsed), level_scale=scale)

    @property
    def tables(self) -> tuple[Array, Array]:
        return self.levels, self.vols

    def variance_at(self, net_levels: Array, start: Array, end: Array) -> Array:
        """Volatility² × time at fixed levels, between any two times."""
        xp = namespace(self, end, net_levels)
        lengths = overlap(end, self.times) - overlap(start, self.times)
        lengths, net_levels = xp.broadcast_arrays(lengths, net_levels[..., None])
        rows = np.arange(len(self.vols)).reshape(-1, *[1] * (lengths.ndim - 1))
        vols = self._vols_in(rows, xp.moveaxis(net_levels, -1, 0))
        return (xp.moveaxis(lengths, -1, 0) * vols**2).sum(0)

    def _vols_in(self, rows: Any, net_levels: Array) -> Array:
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
        share = xp.clip((place - left) / (right - left), 0, 1)
        return low + share * (high - low) + self.vol_shift
