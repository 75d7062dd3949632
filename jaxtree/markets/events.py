"""Jumps at known times, such as those of earnings."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.core.host import broadcast, namespace
from jaxtree.core.rules import Rule
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, as_numbers, updated

HOUR = 1e-4
"""About so many years lie at least before an event, so that no method takes two times for one."""


class JumpLaw(NamedTuple):
    """The price is multiplied by `up` or `down`, and by a lognormal whose log has this `variance`.

    Both factors have a mean of 1.
    """

    up: Array
    down: Array
    up_prob: Array
    variance: Array

    @classmethod
    def of(cls, move: Array, separation: Array, up_prob: Array) -> "JumpLaw":
        xp = namespace(move, separation, up_prob)
        ratio = xp.exp(separation * move / xp.sqrt(up_prob * (1 - up_prob)))
        down = 1 / (1 + up_prob * (ratio - 1))
        return cls(ratio * down, down, up_prob, (1 - separation**2) * move**2)

    @property
    def peaks(self) -> list[tuple[Array, Array]]:
        """The chance and the factor of each."""
        return [(self.up_prob, self.up), (1 - self.up_prob, self.down)]


class Events(Value):
    """Independent jumps at known times, which leave the forwards as they are.

    The log of each is a mixture of two normals of one width. Nobody can exercise during a jump, and
    a barrier sees only where it lands. Whatever is fixed at its time comes after it.

    Args:
        times: shape (..., events), increasing, in years from now.
        moves: the standard deviation of each jump's log, such as 0.08.
        separation: the share of that which comes from the gap between the two peaks: 0 for one
            normal (Dubinsky, Johannes, Kaeck and Seeger, 2019), and 1 for two points.
        up_prob: the chance of the upper peak.
    """

    times: Float[Array, "*batch events"]
    moves: Float[Array, "*batch events"]
    separation: Float[Array, "*batch events"]
    up_prob: Float[Array, "*batch events"]

    def __init__(
        self, times: Numbers, moves: Numbers, separation: Numbers = 0.0, up_prob: Numbers = 0.5
    ) -> None:
        self.times = as_numbers("times", times, 1)
        count = self.times.shape[-1]
        for name, given in {"moves": moves, "separation": separation, "up_prob": up_prob}.items():
            numbers = as_numbers(name, given, 1)
            if numbers.shape[-1] not in (1, count):
                raise ValueError(
                    f"times has shape {self.times.shape} and {name} {numbers.shape}: "
                    "give one for each time"
                )
            setattr(self, name, broadcast(numbers, (*numbers.shape[:-1], count)))

    def rules(self) -> Iterator[Rule]:
        times, moves, share, prob = self.times, self.moves, self.separation, self.up_prob
        yield Rule("an event's time", times, times > 0.99 * HOUR, f"give {HOUR} years or more")
        apart = times[..., 1:] - times[..., :-1] > HOUR / 2
        yield Rule("an event's time", times[..., 1:], apart, f"they must rise by {HOUR} or more")
        yield Rule("a move", moves, (moves >= 0) & (moves < 1), "give a fraction, so 8% is 0.08")
        yield Rule("separation", share, (share >= 0) & (share <= 1), "give 0 to 1")
        yield Rule("up_prob", prob, (prob > 0) & (prob < 1), "give a chance between 0 and 1")

    def within(self, start: Array | float, end: Array) -> Float[Array, "*batch events"]:
        """Which come after `start`, and no later than `end`, give or take rounding."""
        xp = namespace(self, start, end)
        times = self.times * (1 - 4 * float(jnp.finfo(self.times.dtype).eps))
        return (times > xp.asarray(start)[..., None]) & (times <= xp.asarray(end)[..., None])

    def variance(self, time: Array) -> Array:
        """What they add to that of the log price, up to `time`."""
        return (self.within(0.0, time) * self.moves**2).sum(-1)

    def law(self, chosen: Array) -> JumpLaw:
        """That of the one event which is `chosen` along the last axis. With none, nothing moves."""
        terms = self.moves, self.separation, self.up_prob - 0.5
        move, separation, tilt = ((chosen * term).sum(-1) for term in terms)
        return JumpLaw.of(move, separation, 0.5 + tilt)

    def lognormals(self, time: Array) -> tuple[Array, Array, Array]:
        """The law of all up to `time`: chances and means along a first axis, and their variance."""
        law = JumpLaw.of(self.within(0.0, time) * self.moves, self.separation, self.up_prob)
        ups = jnp.array(list(itertools.product((True, False), repeat=self.times.shape[-1])))
        ups = jnp.expand_dims(ups, range(1, law.up.ndim))
        chances, means = (jnp.where(ups, *both).prod(-1) for both in zip(*law.peaks, strict=True))
        return chances, means, law.variance.sum(-1)

    def aged(self, elapsed: Array) -> "Events":
        """One that has passed moves nothing any more."""
        xp, left = namespace(self, elapsed), self.times - elapsed[..., None]
        soonest = 0.995 * HOUR * (1 + xp.arange(left.shape[-1], dtype=left.dtype))
        times = xp.where(left > 1e-7, xp.maximum(left, soonest), soonest)
        return updated(self, times=times, moves=xp.where(left > 1e-7, self.moves, 0.0))


def as_events(events: Events | None) -> Events | None:
    if not (events is None or isinstance(events, Events)):
        raise TypeError(f"events is {events!r}: give Events(times, moves)")
    return None if events is None or not events.times.shape[-1] else events
