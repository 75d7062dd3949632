"""Term structures. Wherever a `Curve` may stand, so may a flat number."""

from collections.abc import Iterator
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.core.host import namespace, padded
from jaxtree.core.numerics import divide, root
from jaxtree.core.rules import Rule, enforce, is_traced, on_host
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
        implied = cls(times, vols)
        totals = implied.values**2 * implied.times
        gains, known = _increments(totals), on_host(totals)
        xp, eps = namespace(known), jnp.finfo(totals.dtype).eps
        is_flat = abs(_increments(known)) <= 16 * eps * known
        forward = (gains - xp.where(is_flat, on_host(gains), 0)) / _increments(implied.times)
        remedy = "vol² × time must not fall with time; check the implied volatilities"
        enforce([Rule("the forward variance", on_host(forward), on_host(forward) >= 0, remedy)])
        if is_traced(forward):  # the root of 0 would lose the variance's derivative
            forward += xp.where(is_flat & (known > 0), eps**2, 0).astype(forward.dtype)
        return cls(implied.times, jnp.where(forward >= 0, root(forward), np.nan))

    def rules(self) -> Iterator[Rule]:
        times = self.times
        yield Rule("a curve's time", times, times > 0, "give years from now, above 0")
        later = times[..., 1:]
        yield Rule("a curve's time", later, later > times[..., :-1], "times must increase")

    def aged(self, elapsed: Array) -> "Curve":
        return updated(self, times=nearer(self.times, elapsed))

    def standard(self, pad: bool) -> "Curve":
        return updated(self, times=padded(self.times), values=padded(self.values)) if pad else self


def nearer(times: Array, elapsed: Array) -> Array:
    """Knots, once some time has passed. Those that it has overtaken stay in order, next to 0."""
    xp, left = namespace(times, elapsed), times - elapsed[..., None]
    return xp.where(left > 0, left, 1e-12 * (1 + np.arange(left.shape[-1], dtype=left.dtype)))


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
    """When `share` of the variance up to `maturity` has accrued; with none, of the time."""
    if not isinstance(vol, Curve):
        return share * maturity
    total = integral(vol, maturity, 2)
    lengths, wanted = overlap(maturity, vol.times), (share * total)[..., None]
    variances = vol.values**2 * lengths
    before = jnp.cumsum(variances, axis=-1) - variances
    # A span with no variance passes all at once.
    passed = jnp.where(variances > 0, divide(wanted - before, variances), wanted > before)
    time = (jnp.where(passed < 0, 0.0, jnp.where(passed > 1, 1.0, passed)) * lengths).sum(-1)
    return jnp.where((total > 0) & (share < 1), time, share * maturity)


def share_of_variance(vol: Term, time: Array, maturity: Array) -> Array:
    """The inverse of `time_of_variance`."""
    if isinstance(vol, Curve):
        total = integral(vol, maturity, 2)
        time = jnp.where(total > 0, integral(vol, time, 2), time)
        maturity = jnp.where(total > 0, total, maturity)
    return time / jnp.where(maturity > 0, maturity, 1.0)


def _increments(values: Array) -> Array:
    return namespace(values).diff(values, axis=-1, prepend=0 * values[..., :1])


def overlap(end: Array, knots: Array) -> Array:
    """How much of [0, end] lies before each knot and after the one before; the last has no end."""
    xp = namespace(end, knots)
    end, last = xp.asarray(end)[..., None], np.arange(knots.shape[-1]) == knots.shape[-1] - 1
    starts, first = xp.roll(knots, 1, -1), np.arange(knots.shape[-1]) == 0
    begun = xp.where(first, 0, xp.where(end <= starts, end, starts))
    return xp.where(last | (end <= knots), end, knots) - begun
