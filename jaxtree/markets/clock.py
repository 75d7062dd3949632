"""Trading time, in which variance accrues faster on some days than on others."""

from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.core.batches import map_numbers
from jaxtree.core.host import namespace
from jaxtree.core.numerics import root
from jaxtree.core.rules import Rule
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, as_numbers, assembled
from jaxtree.markets.curves import Curve, Term, integral


class Clock(Value):
    """A market's volatilities are per year of its clock. Rates and yields follow the calendar.

    `trading_clock` gives that of an exchange.

    Args:
        speed: the years of the clock that pass in a year of the calendar.
        next_day: the years up to this time on the next trading day, for `time_decay`.
    """

    speed: Curve
    next_day: Float[Array, "*batch"]

    def __init__(self, speed: Curve, next_day: Numbers = 1 / 365) -> None:
        if not isinstance(speed, Curve):
            raise TypeError(f"speed is {speed!r}: give a Curve")
        self.speed, self.next_day = speed, as_numbers("next_day", next_day)

    def rules(self) -> Iterator[Rule]:
        yield Rule("a clock's speed", self.speed.values, self.speed.values >= 0, "give 0 or more")
        yield Rule("next_day", self.next_day, self.next_day > 0, "give years from now, above 0")

    def at(self, time: Array) -> Array:
        """What it shows after so many years of the calendar."""
        return integral(self.speed, time)

    def at_dates(self, times: Float[Array, "*batch dates"]) -> Float[Array, "*batch dates"]:
        def with_dates(array: Array, rank: int) -> Array:
            return namespace(array).expand_dims(array, array.ndim - rank)

        return map_numbers(with_dates, self).at(times)

    def calendar_vol(self, vol: Term) -> Curve:
        """The volatility per year of the calendar that gives the same variances."""
        knots, speeds = self.speed.times, root(self.speed.values)
        if not isinstance(vol, Curve):
            return assembled(Curve, times=knots, values=vol[..., None] * speeds)
        batch = jnp.broadcast_shapes(knots.shape[:-1], vol.times.shape[:-1])
        both = [jnp.broadcast_to(own, (*batch, own.shape[-1])) for own in (knots, vol.times)]
        times = jnp.sort(jnp.concatenate(both, -1))
        values = _held(knots, speeds, times) * _held(vol.times, vol.values, times)
        return assembled(Curve, times=times, values=values)


def as_clock(clock: Clock | None) -> Clock | None:
    if not (clock is None or isinstance(clock, Clock)):
        raise TypeError(f"clock is {clock!r}: give such as trading_clock('XNYS', '2025-03-07')")
    return clock


def _held(knots: Array, values: Array, times: Array) -> Array:
    """A curve's values just before each of the times."""
    index = (times[..., None] > knots[..., None, :-1]).sum(-1, keepdims=True)
    return ((index == jnp.arange(values.shape[-1])) * values[..., None, :]).sum(-1)
