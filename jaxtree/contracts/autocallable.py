"""Autocallable notes, made of a payoff, a barrier and a schedule."""

import functools
from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jaxtree.contracts.barriers import Barrier
from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Payoff
from jaxtree.contracts.schedule import NEVER, Schedule
from jaxtree.contracts.underlyings import Prices, Underlying
from jaxtree.core.host import namespace, unless_traced
from jaxtree.core.numerics import smaller
from jaxtree.core.rules import Rule, enforce, on_host, one_of, rounding, warn
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers, batch_shape, updated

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
    min(1, performance) if the performance was at or below `protection_level`, and else with
    `bonus_coupon`. A snowball has `protection_times`, and coupons whose level is that of the call.

    Args:
        fixings: those still to come, shape (..., dates), in years from now.
        maturity: by default the last fixing.
        reference: shape (..., assets). By default today's spots; Greeks hold it fixed.
        autocall_level: one number, or one for each fixing. `inf` marks a date with no call.
        coupon, coupon_level: the share of the notional that a fixing pays, and the performance
            that it needs; by default 0. Each holds on every fixing, so an array is a batch.
        coupons, coupon_levels: in their place, one for each fixing, shape (..., dates).
        memory: whether a coupon that is paid brings those missed before it.
        protection: when its level is watched: at "maturity", on the "fixings", or "always".
        protection_times: in its place, the times at which it is watched, shape (..., dates).
        bonus_coupon: the share of the notional that is paid besides at maturity, if the note was
            neither called nor lost its protection.
        missed_coupons, breached: for a note already alive, how many coupons as large as the next
            its memory holds, and whether the protection is gone.
    """

    has_protection_times: bool = eqx.field(static=True)

    def __init__(
        self,
        fixings: Numbers,
        maturity: Numbers | None = None,
        *,
        notional: Numbers = 1.0,
        reference: Numbers | None = None,
        autocall_level: Numbers = 1.0,
        coupon: Numbers | None = None,
        coupon_level: Numbers | None = None,
        coupons: Numbers | None = None,
        coupon_levels: Numbers | None = None,
        memory: Numbers = False,
        protection_level: Numbers = 0.0,
        protection: str = "maturity",
        protection_times: Numbers | None = None,
        bonus_coupon: Numbers = 0.0,
        missed_coupons: Numbers = 0,
        breached: Numbers = False,
    ) -> None:
        times = _numbers("fixings", fixings, 1)
        if not (dates := times.shape[-1]):
            raise ValueError("fixings has no dates: give at least one")
        calls = _by_date("autocall_level", autocall_level, dates)
        rate = _level_or_by_date("coupon", coupon, coupons, dates)
        pays = _level_or_by_date("coupon_level", coupon_level, coupon_levels, dates)
        life = times[..., -1] if maturity is None else _numbers("maturity", maturity)
        size, floor = _numbers("notional", notional), _numbers("protection_level", protection_level)
        gone, bonus = _numbers("breached", breached), _numbers("bonus_coupon", bonus_coupon)
        enforce(_rules(*on_host((times, size, rate, pays, floor, calls, gone, bonus))))
        xp = namespace(calls, floor, bonus)

        on = Performance(None if reference is None else as_numbers("reference", reference, 1))
        repaid = size[..., None]
        ends = xp.minimum(calls, NEVER)
        if batch_shape((on, times[..., 0], calls[..., 0], life, size))[-1:] != (dates,):
            _warn_of_batches(
                dates, coupon=coupon, coupon_level=coupon_level, protection_level=protection_level
            )
        schedule = Schedule(times, repaid * rate, pays, ends, repaid, memory, missed_coupons, on)
        watched = {"maturity": life[..., None], "fixings": times, "always": None}[
            one_of("protection", protection, PROTECTIONS)
        ]
        self.has_protection_times = protection_times is not None
        if protection_times is not None:
            watched = _protection_times(protection_times, protection, life)
        elif protection == "maturity":  # the same, with one jump less
            floor = xp.where((floor < 1) | (bonus != 0), floor, NEVER)
        level = xp.maximum(floor, 1 / NEVER) + gone * NEVER
        barrier = Barrier("down-in", level, rebate=size * (1 + bonus), times=watched, on=on)
        payoff = Repayment(as_numbers("notional", size), as_numbers("cap", 1.0), on)
        super().__init__(payoff, life, barriers=barrier, schedule=schedule)

    @property
    def barrier_dates(self) -> list[Array]:
        """Without `protection_times`, they are the schedule's, or the maturity."""
        return super().barrier_dates if self.has_protection_times else []

    def struck(self, spots: Array) -> "Autocallable":
        def fill(node: object) -> object:
            if not isinstance(node, Performance) or node.reference is not None:
                return node
            return updated(node, reference=on_host(spots))

        return jax.tree.map(fill, self, is_leaf=lambda node: isinstance(node, Performance))


def _numbers(name: str, value: Numbers, rank: int = 0) -> Array:
    return unless_traced(as_numbers(name, value, rank))


def _protection_times(given: Numbers, protection: str, life: Array) -> Array:
    if protection != "maturity":
        raise ValueError("the note has both protection and protection_times: give one of them")
    times = _numbers("protection_times", given, 1)
    if not times.shape[-1]:
        raise ValueError("protection_times has no dates: give at least one, or leave it out")
    known, end = on_host((times, life[..., None]))
    in_life = (known >= 0) & (known <= end * (1 + rounding(end)))
    enforce([Rule("a protection time", known, in_life, "give years from 0 to the maturity")])
    return times


def _by_date(name: str, value: Numbers, dates: int) -> Array:
    array = _numbers(name, value, 1)
    if array.shape[-1] not in (1, dates):
        raise ValueError(
            f"fixings has {dates} dates and {name} {array.shape[-1]} entries: "
            "give one entry, or one for each date"
        )
    return array


def _level_or_by_date(
    name: str, level: Numbers | None, by_date: Numbers | None, dates: int
) -> Array:
    """A term that has a plural for its value on each date, with the dates as its last axis."""
    if by_date is None:
        return _numbers(name, 0.0 if level is None else level)[..., None]
    if level is not None:
        raise ValueError(f"the note has both {name} and {name}s: give one of them")
    return _by_date(f"{name}s", by_date, dates)


def _warn_of_batches(dates: int, **terms: Numbers | None) -> None:
    """Of terms that are as many as the fixings, where no other term says that there is a batch."""
    for name, value in terms.items():
        if value is not None and dates > 1 and _numbers(name, value).shape[-1:] == (dates,):
            by_date = f"give {name}s=" if "coupon" in name else "give an Option a Barrier for each"
            warn(
                f"{name} has {dates} entries, as fixings has, and makes a batch of {dates} notes. "
                f"For one note with an entry for each date, {by_date}; "
                "for a batch without this warning, give fixings a row for each note"
            )


def _rules(
    fixings: Array,
    notional: Array,
    coupon: Array,
    coupon_level: Array,
    protection: Array,
    calls: Array,
    breached: Array,
    bonus: Array,
) -> Iterator[Rule]:
    """In the note's own words, before its parts check their numbers."""
    share = "give a share of the reference, such as 0.7"
    yield Rule("fixing", fixings, fixings >= 0, "give years from now")
    yield Rule("notional", notional, notional > 0, "give an amount above 0")
    yield Rule("coupon", coupon, abs(coupon) < 1, "give a share of the notional, such as 0.02")
    yield Rule("bonus_coupon", bonus, abs(bonus) < 1, "give a share of the notional, such as 0.2")
    for name, level in (("coupon_level", coupon_level), ("protection_level", protection)):
        yield Rule(name, level, (level >= 0) & (level <= _HIGHEST_LEVEL), share)
    lowest = calls.min(-1)  # a very high level stands for no call
    holds = (lowest >= 0) & ((lowest <= _HIGHEST_LEVEL) | (lowest > 200))
    yield Rule("autocall_level", lowest, holds, share)
    yield Rule("breached", breached, breached**2 == breached, "give True or False")
