"""Term structures. Wherever a `Curve` may stand, so may a flat number."""

from collections.abc import Iterator
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.core.host import namespace, padded
from jaxtree.core.rules import Rule, enforce, on_host
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, as_numbers, updated


class Curve(Value):
    """A forward rate, yield or volatility that is constant between knots.

    Args:
        times: shape (..., knots), increasing, in years from now.
        values: shape (..., knots). Each holds up to its time, and the last holds beyond it too.
    """

    times: Float[Array, "*batch knots"]
    values: Float[Array, "*batch knots"]

    def __init__(self, times: Numbers, values: Numbers) -> None:
        self.times = as_numbers("times", times, 1)
        self.values = as_numbers("values", values, 1)
        if not 0 < self.times.shape[-1] == self.values.shape[-1]:
            raise ValueError(
                f"times has shape {self.times.shape} and values {self.values.shape}: "
                "give one value for each time"
            )

    @classmethod
    def from_zero_rates(cls, times: Numbers, rates: Numbers) -> "Curve":
        """The curve whose average from now to each time is the continuous rate given for it."""
        zero = cls(times, rates)
        return cls(zero.times, _increments(zero.values * zero.times) / _increments(zero.times))

    @classmethod
    def from_implied_vols(cls, times: Numbers, vols: Numbers) -> "Curve":
        """The curve that gives European options of each maturity the volatility given for it."""
        variance = cls.from_zero_rates(times, as_numbers("vols", vols) ** 2)
        remedy = "vol² × time must rise with time; check the implied volatilities"
        forward = on_host(variance.values)
        enforce([Rule("the forward variance", forward, forward > 0, remedy)])
        return cls(variance.times, jnp.sqrt(variance.values))

    def rules(self) -> Iterator[Rule]:
        times = self.times
        yield Rule("a curve's time", times, times > 0, "give years from now, above 0")
        later = times[..., 1:]
        yield Rule("a curve's time", later, later > times[..., :-1], "times must increase")

    def standard(self, pad: bool) -> "Curve":
        return updated(self, times=padded(self.times), values=padded(self.values)) if pad else self


Term: TypeAlias = Array | Curve


def as_term(name: str, value: Numbers | Curve) -> Term:
    return value if isinstance(value, Curve) else as_numbers(name, value)


def raised(term: Term, by: Array) -> Term:
    """`by` has the batch's shape."""
    if isinstance(term, Curve):
        return updated(term, values=term.values + by[..., None])
    return term + by


def integral(term: Term, time: Array, power: int = 1) -> Array:
    """The integral of `term ** power` from now to `time`."""
    if not isinstance(term, Curve):
        return term**power * time
    return (term.values**power * overlap(time, term.times)).sum(-1)


def time_of_variance(vol: Term, share: Array, maturity: Array) -> Array:
    """When `share` of the variance up to `maturity` has accrued."""
    if not isinstance(vol, Curve):
        return share * maturity
    accrued = jnp.cumsum(vol.values**2 * _increments(vol.times), axis=-1)
    return (overlap(share * integral(vol, maturity, 2), accrued) / vol.values**2).sum(-1)


def share_of_variance(vol: Term, time: Array, maturity: Array) -> Array:
    """The inverse of `time_of_variance`."""
    if isinstance(vol, Curve):
        time, maturity = integral(vol, time, 2), integral(vol, maturity, 2)
    return time / jnp.where(maturity > 0, maturity, 1.0)


def _increments(values: Array) -> Array:
    return namespace(values).diff(values, axis=-1, prepend=0 * values[..., :1])


def overlap(end: Array, knots: Array) -> Array:
    """How much of [0, end] lies before each knot and after the one before; the last has no end."""
    xp = namespace(end, knots)
    end, last = xp.asarray(end)[..., None], np.arange(knots.shape[-1]) == knots.shape[-1] - 1
    return _increments(xp.where(last | (end <= knots), end, knots))
