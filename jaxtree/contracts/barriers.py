"""Levels that switch an option on or off."""

from collections.abc import Iterator

import equinox as eqx
from jaxtyping import Array, Float

from jaxtree.contracts.underlyings import Underlying, of_current_prices
from jaxtree.core.host import padded, unless_traced
from jaxtree.core.rules import Rule, one_of, whole_number
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, as_numbers, updated

KINDS = ("up-in", "up-out", "down-in", "down-out")


class Barrier(Value):
    """A level on one asset, or on a basket, the best or the worst. A price on it counts as a hit.

    An option with knock-ins is worth its payoff only once one of them has been hit; any
    knock-out ends it, before or after that. Two barriers make a double barrier.

    Args:
        kind: "up-in", "up-out", "down-in" or "down-out"; or in full, as "down-and-out".
        level: in price units.
        asset: the index of the asset that is watched.
        rebate: paid at the hit for a knock-out, and at maturity for a knock-in that was never hit.
        times: the only times at which it is watched, shape (..., dates) in years; None for always.
        start, end: without `times`, it is watched continuously only between these, in years.
        on: `Min()`, `Max()` or `Basket(weights)`, to watch in place of one asset.
    """

    kind: str = eqx.field(static=True)
    level: Float[Array, "*batch"]
    asset: int = eqx.field(static=True)
    rebate: Float[Array, "*batch"]
    times: Float[Array, "*batch dates"] | None
    start: Float[Array, "*batch"] | None
    end: Float[Array, "*batch"] | None
    on: Underlying | None

    def __init__(
        self,
        kind: str,
        level: Numbers,
        asset: int = 0,
        rebate: Numbers = 0.0,
        times: Numbers | None = None,
        *,
        start: Numbers | None = None,
        end: Numbers | None = None,
        on: Underlying | None = None,
    ) -> None:
        self.on = of_current_prices(on)
        if on is not None and asset:
            raise ValueError("the barrier has both an asset and `on`: give one of them")
        short = kind.replace("-and-", "-") if isinstance(kind, str) else kind
        self.kind = one_of("barrier kind", short, KINDS)
        self.level = as_numbers("level", level)
        self.asset = whole_number("asset", asset, 0)
        self.rebate = as_numbers("rebate", rebate)
        self.times = None if times is None else as_numbers("times", times, 1)
        self.start = None if start is None else as_numbers("start", start)
        self.end = None if end is None else as_numbers("end", end)
        if self.times is not None and self.window:
            raise ValueError("the barrier has times and a start or end: give dates or a window")

    @property
    def window(self) -> list[Float[Array, "*batch 1"]]:
        """Whichever of the start and the end it has, as lists of one date."""
        return [unless_traced(t)[..., None] for t in (self.start, self.end) if t is not None]

    @property
    def side(self) -> int:
        """+1 if the barrier is hit from below, -1 if from above."""
        return 1 if self.kind.startswith("up") else -1

    @property
    def knocks_in(self) -> bool:
        return self.kind.endswith("in")

    def rules(self) -> Iterator[Rule]:
        if self.on is None or self.on.extremum:
            yield Rule("barrier level", self.level, self.level > 0, "give a positive price")
        yield Rule("rebate", self.rebate, self.rebate >= 0, "give 0 or more")
        if self.times is not None:
            yield Rule("barrier time", self.times, self.times >= 0, "give years from now")
        for name, time in (("barrier start", self.start), ("barrier end", self.end)):
            if time is not None:
                yield Rule(name, time, time >= 0, "give years from now")
        if self.start is not None and self.end is not None:
            yield Rule("barrier end", self.end, self.end >= self.start, "it is before the start")

    def standard(self, pad: bool) -> "Barrier":
        return updated(self, times=padded(self.times)) if pad and self.times is not None else self
