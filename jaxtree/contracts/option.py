"""The contract."""

from collections.abc import Callable, Iterable, Iterator

from jaxtyping import Array, Float

from jaxtree.contracts.barriers import Barrier
from jaxtree.contracts.exercise import European, Exercise
from jaxtree.contracts.payoffs import FunctionPayoff, Payoff, Threshold
from jaxtree.contracts.schedule import Schedule
from jaxtree.contracts.statistics import Average, Statistic
from jaxtree.contracts.triggers import Trigger
from jaxtree.contracts.underlyings import Prices
from jaxtree.core.host import namespace, unless_traced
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
        schedule: a `Schedule` of coupons and of an early end. With early exercise, a date's
            coupon is paid first; an American holder may also exercise just before it.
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
        self.schedule = schedule

    def struck(self, spots: Array) -> "Option":
        """With whatever it takes from today's spots filled in, and fixed."""
        return self

    def gain(self, prices: Prices) -> Array:
        """What early exercise pays. A holder who owes coupons may give up an option for nothing."""
        if self.schedule is not None and self.payoff.threshold is not None:
            return self.payoff.amount(prices)
        return self.payoff.gain(prices)

    @property
    def barrier_dates(self) -> list[Array]:
        """The lists of times at which a barrier begins, ends or applies."""
        dates = [barrier.times for barrier in self.barriers if barrier.times is not None]
        return dates + [time for barrier in self.barriers for time in barrier.window]

    @property
    def dates(self) -> list[Array]:
        """Every list of times at which a right, a schedule or a barrier begins, ends or applies."""
        scheduled = None if self.schedule is None else self.schedule.times
        own = [times for times in (self.exercise.dates, scheduled) if times is not None]
        return own + self.barrier_dates

    @property
    def fixing_dates(self) -> list[Array]:
        """The list of times at which a payoff on the path takes the price, if it has one."""
        path = self.payoff.path
        return [] if path is None or path.dates is None else [path.dates]

    @property
    def averages_continuously(self) -> bool:
        path = self.payoff.path
        return isinstance(path, Average) and path.dates is None

    @property
    def first_observation(self) -> Array:
        """The first date on which a price is fixed or checked; 0 for a path that has no dates."""
        checked = [barrier.times for barrier in self.barriers if barrier.times is not None]
        paid = [] if self.schedule is None else [self.schedule.times]
        chosen = [] if self.exercise.continuous else [self.exercise.dates]
        first = unless_traced(self.maturity) * (self.payoff.path is None or bool(self.fixing_dates))
        for times in (*self.fixing_dates, *checked, *paid, *chosen):
            if times is not None:
                earliest = unless_traced(times).min(-1)
                first = namespace(first, earliest).minimum(first, earliest)
        return first

    @property
    def triggers(self) -> list[Trigger]:
        """In the order in which to apply them, so that a knock-out has the last word."""
        ins_first = sorted(self.barriers, key=lambda barrier: not barrier.knocks_in)
        barriers = [Trigger.of(barrier) for barrier in ins_first]
        return [self.touch, *barriers] if self.is_one_touch else barriers

    @property
    def continuous_triggers(self) -> list[Trigger]:
        """Those that are always watched, and so bound where a price can go."""
        return [trigger for trigger in self.triggers if trigger.continuous]

    @property
    def is_one_touch(self) -> bool:
        threshold = self.plain_threshold
        return self.exercise.continuous and threshold is not None and threshold.jumps

    @property
    def touch(self) -> Trigger:
        """The strike of an American digital."""
        payoff, dates = self.payoff.threshold, self.exercise.dates
        assert payoff is not None
        start, on = None if dates is None else dates[..., 0], 0 if payoff.on is None else payoff.on
        return Trigger("touch", int(payoff.side), on, payoff.strike, payoff.cash, None, start)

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
        watched += [("fixing time", dates) for dates in self.fixing_dates]
        if self.schedule is not None:
            watched.append(("a fixing", self.schedule.times))
        for name, dates in [("exercise time", self.exercise.dates), *watched]:
            if dates is not None:
                yield Rule(name, dates, dates <= end, "it must not come after the maturity")
        if self.schedule is not None and self.exercise.early:
            memory = self.schedule.memory
            yield Rule("memory", memory, memory == 0, "it cannot go with early exercise")
