"""When an option may be exercised. Every option pays at maturity if it is still held."""

from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.core.host import padded, unless_traced
from jaxtree.core.rules import Rule
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, as_numbers, updated


class Exercise(Value):
    """Rights before maturity: continuous from some time on, on single dates, or none."""

    @property
    def continuous(self) -> bool:
        """Whether exercise is allowed at every moment from the first of `dates`, or from now."""
        return False

    @property
    def dates(self) -> Float[Array, "*batch dates"] | None:
        return None

    @property
    def early(self) -> bool:
        return self.continuous or self.dates is not None

    def open_at(self, time: Array) -> Array | bool:
        """Whether continuous exercise has begun at `time`."""
        if self.continuous and self.dates is not None:
            return time >= self.dates[..., 0] * (1 - 8 * jnp.finfo(self.dates.dtype).eps)
        return self.continuous

    @property
    def allowed_today(self) -> Array | bool:
        return self.continuous if self.dates is None else (self.dates <= 0).any(-1)

    def rules(self) -> Iterator[Rule]:
        if self.dates is not None:
            yield Rule("exercise time", self.dates, self.dates >= 0, "give years from now")


class European(Exercise):
    """Exercise at maturity only."""


class American(Exercise):
    """Exercise at any time, or at any time from `start` on, in years from now."""

    start: Float[Array, "*batch"] | None

    def __init__(self, start: Numbers | None = None) -> None:
        self.start = None if start is None else as_numbers("start", start)

    @property
    def continuous(self) -> bool:
        return True

    @property
    def dates(self) -> Float[Array, "*batch 1"] | None:
        return None if self.start is None else unless_traced(self.start)[..., None]


class Bermudan(Exercise):
    """Exercise at `times`, of shape (..., dates) in years from now, and at maturity."""

    times: Float[Array, "*batch dates"]

    def __init__(self, times: Numbers) -> None:
        self.times = as_numbers("times", times, 1)

    @property
    def dates(self) -> Float[Array, "*batch dates"] | None:
        return self.times if self.times.shape[-1] else None

    def standard(self, pad: bool) -> Exercise:
        return updated(self, times=padded(self.times)) if pad else self
