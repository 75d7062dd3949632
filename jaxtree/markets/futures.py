"""Local volatilities of futures prices, where each expiry may have a future of its own."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxtree.core.host import namespace, on_device, unless_traced
from jaxtree.core.rules import Rule, enforce, on_host
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers, assembled
from jaxtree.markets.clock import Clock
from jaxtree.markets.curves import Curve
from jaxtree.markets.local_vol import LocalVol

_DAY, _NEVER = 1.001 / 365, 200.0
"""A maturity within a day of an expiry is taken for it. No option lives for the second."""


class FuturesLocalVol(LocalVol):
    """A `LocalVol` whose spot is a futures price, which has no drift. Rho holds it fixed."""

    is_future: ClassVar[bool] = True

    def time_rules(self) -> Iterator[Rule]:
        """The rows of a strip's other futures are still there, and last no time."""
        later = self.times[..., 1:]
        yield Rule("a time", later, later >= self.times[..., :-1], "they must not fall")


class FuturesStrip(FuturesLocalVol):
    """Futures of which each underlies some expiries, as `fit_surface(..., futures=True)` gives.

    The verbs price an option on the future of its maturity, and give its Greeks in that future.
    Nothing ties two futures together, so they refuse a maturity between two, and a contract with
    dates up to an earlier future's last expiry. `spot` is the first future, and scales them all.

    Args:
        markets: for each future, a `LocalVol` with no batch, whose spot is its price. Their
            `times` follow one another.
        expiries: the first and the last of each future, in years.
        rate, clock: as in `BlackScholes`.
    """

    futures: Float[Array, " dates"]
    """For each row of the tables: its future's price over the first one's."""
    expiries: Float[Array, "dates 2"]

    def __init__(
        self,
        markets: Sequence[LocalVol],
        expiries: Numbers,
        rate: Numbers | Curve = 0.0,
        *,
        clock: Clock | None = None,
    ) -> None:
        own = on_host(list(markets))
        tables = ((market.times, *market.tables) for market in own)
        times, levels, vols = map(np.concatenate, zip(*tables, strict=True))
        LocalVol.__init__(self, own[0].spot, times, levels, vols, rate, Curve(1, 0), clock=clock)
        rows = [len(market.times) for market in own]
        self.futures = as_numbers("futures", np.repeat([m.spot / own[0].spot for m in own], rows))
        self.expiries = as_numbers("expiries", np.repeat(np.asarray(expiries), rows, axis=0))

    def future(self, maturity: Numbers, since: Numbers | None = None) -> FuturesLocalVol:
        """The future of each maturity, as a market that takes any contract.

        Raises if there is none, or if `since`, a contract's first date, belongs to an earlier one.
        Where those are traced, the price is NaN instead.
        """
        life = as_numbers("maturity", maturity)
        since = life if since is None else as_numbers("since", since)
        strip, life, since = jax.tree.map(unless_traced, (self, life, since))
        xp, (firsts, lasts) = namespace(strip, life, since), strip.expiries.T
        own, distance = strip._nearest(life)
        last, earlier = (own * lasts).max(-1), (lasts < (own * lasts).max(-1, keepdims=True))
        is_listed = (distance <= _DAY) | (life < firsts[0])
        is_whole = ~earlier.any(-1) | (since > (earlier * lasts).max(-1) + _DAY / 2)
        is_whole |= since >= life
        enforce(strip._life_rules(life, is_listed, since, is_whole))
        is_final = xp.concatenate([lasts[1:] > lasts[:-1], np.ones(1, bool)])
        goes_on = (own & is_final) | (lasts > last[..., None])
        times = xp.where(goes_on, _NEVER, xp.where(earlier, 0, strip.times))
        spot = xp.where(is_listed & is_whole, strip.spot * (own * strip.futures).max(-1), np.nan)
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(LocalVol)}
        found = {"spot": spot.astype(self.spot.dtype), "times": times.astype(self.spot.dtype)}
        placed = {name: on_device(a) if xp is np else a for name, a in found.items()}
        return assembled(FuturesLocalVol, **fields | placed)

    def _nearest(self, life: Array) -> tuple[Array, Array]:
        """Which rows are those of the nearest future, and how far its expiries are."""
        xp, (firsts, lasts) = namespace(self, life), self.expiries.T
        distances = xp.maximum(firsts - life[..., None], life[..., None] - lasts)
        return lasts == xp.take(lasts, distances.argmin(-1))[..., None], distances.min(-1)

    def _life_rules(
        self, life: Array, is_listed: Array, since: Array, is_whole: Array
    ) -> Iterator[Rule]:
        choose = "or choose its future, as in price(option, fit.market.future(expiry))"

        def listed(_: tuple[int, ...]) -> str:
            days = ", ".join(f"{365 * end:.0f}" for end in np.unique(on_host(self.expiries)))
            return f"each expiry has its own future; give one of {days} days, {choose}"

        yield Rule("maturity", life, is_listed, listed)
        spans = f"the contract spans two futures; give dates after the earlier expiry, {choose}"
        yield Rule("the first date", since, is_whole, spans)
