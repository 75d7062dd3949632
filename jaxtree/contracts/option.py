"""The contract."""

from collections.abc import Callable, Iterable, Iterator

from jaxtyping import Array, Float

from jaxtree.contracts.barriers import Barrier
from jaxtree.contracts.exercise import European, Exercise
from jaxtree.contracts.payoffs import FunctionPayoff, Payoff, Threshold
from jaxtree.contracts.schedule import Schedule
from jaxtree.contracts.statistics import Statistic
from jaxtree.core.rules import Rule, rounding, warn_of_unit
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, as_numbers, updated

_AT_MATURITY = European()


class Option(Value):
    """A payoff, a life and the holder's rights.

    Args:
        payoff: `Call`, `Put`, a digital, or any JAX function from one node's prices, of shape
            (assets,), to one number.
        maturity: years from now.
        exercise: `European()`, `American()` or `Bermudan(times)`.
        barriers: any number of `Barrier`s.
        schedule: a `Schedule` of coupons and of an early end.
    """

    payoff: Payoff
    maturity: Float[Array, "*batch"]
    exercise: Exercise
    barriers: tuple[Barrier, ...]
    schedule: Schedule | None

    def __init__(
        self,
        payoff: Payoff | Callable[[Array], Array],
        maturity: Numbers,
        exercise: Exercise = _AT_MATURITY,
        barriers: Iterable[Barrier] | Barrier = (),
        schedule: Schedule | None = None,
    ) -> None:
        if not callable(payoff) or isinstance(payoff, type):
            raise TypeError(f"payoff is {payoff!r}: give Call(strike), Put(strike) or a function")
        if not isinstance(exercise, Exercise):
            remedy = "give European(), American() or Bermudan(times)"
            if isinstance(exercise, Barrier | list | tuple):
                remedy += ", and barriers as barriers="
            raise TypeError(f"exercise is {exercise!r}: {remedy}")
        self.payoff = payoff if isinstance(payoff, Payoff) else FunctionPayoff(payoff)
        self.maturity = as_numbers("maturity", maturity)
        warn_of_unit("maturity", self.maturity, 100, "years, so divide days by 365")
        self.exercise = exercise
        self.barriers = (barriers,) if isinstance(barriers, Barrier) else tuple(barriers)
        if not all(isinstance(barrier, Barrier) for barrier in self.barriers):
            raise TypeError(f"barriers is {barriers!r}: give a sequence of Barrier(kind, level)")
        if not (schedule is None or isinstance(schedule, Schedule)):
            raise TypeError(f"schedule is {schedule!r}: give Schedule(times, coupon) or None")
        if schedule is not None and exercise.early:
            raise ValueError("the option has both a schedule and early exercise: give one of them")
        self.schedule = schedule

    def struck(self, spots: Array) -> "Option":
        """With whatever it takes from today's spots filled in, and fixed."""
        return self

    @property
    def barrier_dates(self) -> list[Array]:
        """The lists of times at which a barrier begins, ends or applies."""
        dates = [barrier.times for barrier in self.barriers if barrier.times is not None]
        return dates + [time for barrier in self.barriers for time in barrier.window]

    @property
    def is_structured(self) -> bool:
        """Whether it has a schedule, or a barrier on more than one asset's price."""
        return self.schedule is not None or any(b.on is not None for b in self.barriers)

    @property
    def plain_threshold(self) -> Threshold | None:
        """The payoff's threshold, if it is on the price of a single asset."""
        threshold = self.payoff.threshold
        return threshold if threshold is not None and threshold.on is None else None

    @property
    def statistic(self) -> Statistic | None:
        """The average or extreme of a single asset, if this is a plain call or put on one."""
        path = self.payoff.path
        plain = isinstance(path, Statistic) and path.of is None and not self.jumps
        return path if plain else None  # type: ignore[return-value]

    @property
    def jumps(self) -> bool:
        """Whether a barrier, a schedule or a digital makes its value jump at some price."""
        threshold = self.payoff.threshold
        digital = threshold is not None and threshold.jumps
        return digital or bool(self.barriers) or self.schedule is not None

    def standard(self, pad: bool) -> "Option":
        return self if self.exercise.early else updated(self, payoff=self.payoff.at_maturity_only())

    def rules(self) -> Iterator[Rule]:
        yield Rule("maturity", self.maturity, self.maturity >= 0, "give years from now, 0 or more")
        end = self.maturity[..., None] * (1 + rounding(self.maturity))
        watched = [("barrier time", barrier.times) for barrier in self.barriers]
        watched += [
            ("barrier start or end", t) for barrier in self.barriers for t in barrier.window
        ]
        watched.append(("fixing time", self.payoff.path and self.payoff.path.dates))
        watched.append(("a fixing", self.schedule and self.schedule.times))
        for name, dates in [("exercise time", self.exercise.dates), *watched]:
            if dates is not None:
                yield Rule(name, dates, dates <= end, "it must not come after the maturity")
