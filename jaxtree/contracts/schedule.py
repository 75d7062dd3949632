"""Coupons, and an early end, on dates."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtree.contracts.triggers import Trigger
from jaxtree.contracts.underlyings import Underlying, of_current_prices
from jaxtree.core.host import padded
from jaxtree.core.numerics import divide
from jaxtree.core.rules import Rule
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, as_numbers, updated

_PER_DATE = ("coupon", "coupon_level", "end_level", "end_amount")

NEVER = 1e9
"""A level that is never reached."""


class Terms(NamedTuple):
    """A schedule by the stages of a method. Where `due` is 0, a stage has no date."""

    due: Array
    coupon: Array
    coupon_level: Array
    end_level: Array
    end_amount: Array

    def at(self, stage: Array | int) -> "Terms":
        return Terms(*(array[..., stage] for array in self))


class Schedule(Value):
    """Dates on which a contract pays a coupon, and may end, by the level of what it is `on`.

    Barriers are checked first. The amounts and levels are one number, or one for each date.

    Args:
        times: shape (..., dates), increasing, in years from now.
        coupon: paid if the level is at least `coupon_level`.
        end_level: at or above it, `end_amount` is paid and the contract ends.
        memory: whether a coupon that is paid brings those missed before it.
        missed: with `memory`, how many coupons as large as the first were missed before today.
        on: `Min()`, `Max()` or `Basket(weights)`; None for the price of a single asset.
    """

    times: Float[Array, "*batch dates"]
    coupon: Float[Array, "*batch dates"]
    coupon_level: Float[Array, "*batch dates"]
    end_level: Float[Array, "*batch dates"]
    end_amount: Float[Array, "*batch dates"]
    memory: Float[Array, "*batch"]
    missed: Float[Array, "*batch"]
    on: Underlying | None

    def __init__(
        self,
        times: Numbers,
        coupon: Numbers = 0.0,
        coupon_level: Numbers = -NEVER,
        end_level: Numbers = NEVER,
        end_amount: Numbers = 0.0,
        memory: Numbers = False,
        missed: Numbers = 0,
        on: Underlying | None = None,
    ) -> None:
        self.times, self.on = as_numbers("times", times, 1), of_current_prices(on)
        if not (dates := self.times.shape[-1]):
            raise ValueError("the schedule has no dates: give at least one")
        given = coupon, coupon_level, end_level, end_amount
        for name, value in zip(_PER_DATE, given, strict=True):
            setattr(self, name, array := as_numbers(name, value, 1))
            if array.shape[-1] not in (1, dates):
                raise ValueError(f"{name} has {array.shape[-1]} entries: give 1 or {dates}")
        self.memory, self.missed = as_numbers("memory", memory), as_numbers("missed", missed)

    def rules(self) -> Iterator[Rule]:
        times, missed = self.times, self.missed
        yield Rule("a fixing", times, times >= 0, "give years from now, and leave out past ones")
        yield Rule("a fixing", times[..., 1:], times[..., 1:] > times[..., :-1], "they must rise")
        yield Rule("memory", self.memory, self.memory**2 == self.memory, "give True or False")
        yield Rule("missed coupons", missed, missed >= 0, "give 0 or more")
        yield Rule("missed coupons", missed, missed * (1 - self.memory) == 0, "they need memory")

    def standard(self, pad: bool) -> "Schedule":
        names = "times", *_PER_DATE
        arrays = np.broadcast_arrays(*(getattr(self, name) for name in names))
        return updated(self, **dict(zip(names, map(padded, arrays), strict=True))) if pad else self

    @property
    def owed(self) -> Float[Array, "*batch"]:
        return self.missed * self.coupon[..., 0]

    @property
    def by_date(self) -> Terms:
        """For a tile: the terms, with shape (#dates, #options)."""
        return Terms(jnp.ones_like(self.times.T), *(getattr(self, name).T for name in _PER_DATE))

    def triggers(self, terms: Terms) -> list[Trigger]:
        """The levels at or above which it pays the coupon, and ends."""
        on = 0 if self.on is None else self.on
        return [
            Trigger("touch", 1, on, terms.coupon_level, terms.coupon, self.times),
            Trigger("out", 1, on, terms.end_level, terms.end_amount, self.times),
        ]

    def terms(self, falls: Bool[Array, "*batch dates stages"]) -> Terms:
        """`falls` says which stage each date is on. A repeated date is padding."""
        fresh = jnp.diff(self.times, prepend=-1) > 0
        weights = (falls & fresh[..., None]).astype(self.times.dtype)
        count = weights.sum(-2)
        coupon, *others = ((weights * getattr(self, name)[..., None]).sum(-2) for name in _PER_DATE)
        return Terms(jnp.minimum(count, 1), coupon, *(divide(sums, count) for sums in others))


class Indicators(NamedTuple):
    """The weights with which a date pays its coupon, ends the contract, and does neither."""

    pays: Array
    ends: Array
    neither: Array

    @classmethod
    def of(cls, terms: Terms, pays: Array, ends: Array) -> "Indicators":
        """From the weights with which each level is reached. The higher implies the lower."""
        either = jnp.where(terms.coupon_level < terms.end_level, pays, ends)
        return cls(terms.due * pays, terms.due * ends, 1 - terms.due * either)
