"""Autocallable notes, made of a payoff, a barrier and a schedule."""

import functools
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
from jaxtyping import Array, Float

from jaxtree.contracts.barriers import Barrier
from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Payoff
from jaxtree.contracts.schedule import NEVER, Schedule
from jaxtree.contracts.underlyings import Prices, Underlying
from jaxtree.core.host import namespace, unless_traced
from jaxtree.core.numerics import smaller
from jaxtree.core.rules import Rule, enforce, on_host, one_of
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers, updated

PROTECTIONS = ("maturity", "fixings", "always")

_HIGHEST_LEVEL = 10
"""A performance level is a share of the reference, so one above this is in the wrong unit."""


class Performance(Underlying):
    """The least of the prices, each over its reference. None waits for the market's spots."""

    extremum: ClassVar[int] = -1
    reference: Float[Array, "*batch assets"] | None

    def rules(self) -> Iterator[Rule]:
        if self.reference is not None:
            yield Rule("reference", self.reference, self.reference > 0, "give a positive price")

    def references(self, assets: int) -> Float[Array, "*batch #assets"]:
        assert self.reference is not None
        if (count := self.reference.shape[-1]) not in (1, assets):
            raise ValueError(f"reference has {count} entries: give 1 or {assets}")
        return self.reference

    def level(self, prices: Prices) -> Array:
        own = self.references(len(prices))
        shares = (price / own[..., i % own.shape[-1]] for i, price in enumerate(prices))
        return functools.reduce(smaller, shares)


class Repayment(Payoff):
    """Pays `notional` times the performance, up to a performance of `cap`."""

    notional: Float[Array, "*batch"]
    cap: Float[Array, "*batch"]
    on: Performance

    def amount(self, prices: Prices) -> Array:
        return self.notional * smaller(self.cap, self.on.level(prices))


class Autocallable(Option):
    """A note on the worst performance of its assets, which pays coupons and may be called early.

    The performance is the least, over the assets, of price over `reference`. On each fixing, a
    coupon is paid if it is at least `coupon_level`. If it is at least `autocall_level`, the
    notional is repaid and the note ends. A note never called repays the notional at maturity, times
    min(1, performance) if the performance was at or below `protection_level`.

    Args:
        fixings: those still to come, shape (..., dates), in years from now.
        maturity: by default the last fixing.
        reference: shape (..., assets). By default today's spots; Greeks hold it fixed.
        autocall_level: one number, or one for each fixing. `inf` marks a date with no call.
        coupon: for each fixing, as a share of the notional.
        memory: whether a coupon that is paid brings those missed before it.
        protection: when its level is watched: at "maturity", on the "fixings", or "always".
        missed_coupons, breached: for a note already alive, how many coupons its memory holds, and
            whether the protection is gone.
    """

    def __init__(
        self,
        fixings: Numbers,
        maturity: Numbers | None = None,
        *,
        notional: Numbers = 1.0,
        reference: Numbers | None = None,
        autocall_level: Numbers = 1.0,
        coupon: Numbers = 0.0,
        coupon_level: Numbers = 0.0,
        memory: Numbers = False,
        protection_level: Numbers = 0.0,
        protection: str = "maturity",
        missed_coupons: Numbers = 0,
        breached: Numbers = False,
    ) -> None:
        def numbers(name: str, value: Any, rank: int = 0) -> Any:
            return unless_traced(as_numbers(name, value, rank))

        times, calls = numbers("fixings", fixings, 1), numbers("autocall_level", autocall_level, 1)
        if calls.shape[-1] not in (1, dates := times.shape[-1]) or not dates:
            raise ValueError(
                f"fixings has {dates} dates and autocall_level {calls.shape[-1]} entries: give at "
                "least one date, and one level or one for each date"
            )
        life = times[..., -1] if maturity is None else numbers("maturity", maturity)
        size, rate = numbers("notional", notional), numbers("coupon", coupon)
        pays, floor = numbers("coupon_level", coupon_level), numbers("protection", protection_level)
        gone, xp = numbers("breached", breached), namespace(calls, floor)
        enforce(_rules(*on_host((times, size, rate, pays, floor, calls, gone))))

        on = Performance(None if reference is None else as_numbers("reference", reference, 1))
        terms = size * rate, pays, size
        amount, pays, repaid = (array[..., None] for array in terms)
        schedule = Schedule(
            times, amount, pays, xp.minimum(calls, NEVER), repaid, memory, missed_coupons, on
        )
        watched = {"maturity": life[..., None], "fixings": times, "always": None}
        if one_of("protection", protection, PROTECTIONS) == "maturity":
            floor = xp.where(floor < 1, floor, NEVER)  # the same, with one jump less
        level = xp.maximum(floor, 1 / NEVER) + gone * NEVER
        barrier = Barrier("down-in", level, rebate=size, times=watched[protection], on=on)
        payoff = Repayment(as_numbers("notional", size), as_numbers("cap", 1.0), on)
        super().__init__(payoff, life, barriers=barrier, schedule=schedule)

    @property
    def barrier_dates(self) -> list[Array]:
        return []  # they are the schedule's, or the maturity

    def struck(self, spots: Array) -> "Autocallable":
        def fill(node: Any) -> Any:
            if not isinstance(node, Performance) or node.reference is not None:
                return node
            return updated(node, reference=on_host(spots))

        return jax.tree.map(fill, self, is_leaf=lambda node: isinstance(node, Performance))


def _rules(
    fixings: Any,
    notional: Any,
    coupon: Any,
    coupon_level: Any,
    protection: Any,
    calls: Any,
    breached: Any,
) -> Iterator[Rule]:
    """In the note's own words, before its parts check their numbers."""
    share = "give a share of the reference, such as 0.7"
    yield Rule("fixing", fixings, fixings >= 0, "give years from now")
    yield Rule("notional", notional, notional > 0, "give an amount above 0")
    yield Rule("coupon", coupon, abs(coupon) < 1, "give a share of the notional, such as 0.02")
    for name, level in (("coupon_level", coupon_level), ("protection_level", protection)):
        yield Rule(name, level, (level >= 0) & (level <= _HIGHEST_LEVEL), share)
    lowest = calls.min(-1)  # a very high level stands for no call
    holds = (lowest >= 0) & ((lowest <= _HIGHEST_LEVEL) | (lowest > 200))
    yield Rule("autocall_level", lowest, holds, share)
    yield Rule("breached", breached, breached**2 == breached, "give True or False")
