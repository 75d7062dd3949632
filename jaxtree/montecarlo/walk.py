"""Following a chunk of paths from today to maturity, and adding up what the contract pays.

A barrier does not end a path. It moves a share of the path's weight, by its chance of a hit.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.contracts import claims
from jaxtree.contracts.claims import Trigger
from jaxtree.contracts.option import Option
from jaxtree.contracts.paths import Fixing, State
from jaxtree.contracts.schedule import Outcome, Terms
from jaxtree.contracts.statistics import Extreme, Statistic
from jaxtree.core.batches import anywhere
from jaxtree.core.numerics import entry, larger
from jaxtree.montecarlo.checks import Watch, together
from jaxtree.montecarlo.crossings import Bridge, level_in, local_spread, soft_step, touch, unless
from jaxtree.montecarlo.ordering import Shocks
from jaxtree.montecarlo.samplers import Diffusion, Lanes, Sampler, Step
from jaxtree.timeline import Timeline

Weights = Float[Array, "policies lanes"]


class Paths(NamedTuple):
    """A chunk of paths at one stage.

    Attributes:
        live, waiting: the shares of each path that hold the option, and that wait for a knock-in.
        paid: what it has paid so far, in today's money.
        gain: what exercise would pay now, in today's money.
        controls: the sum of the surprises while it was held, whose mean is 0.
        owed: the coupons that a schedule remembers, times the share that is still held.
    """

    market: Any
    prices: Lanes
    path: State
    live: Weights
    waiting: Weights
    paid: Weights
    gain: Float[Array, " lanes"]
    controls: Lanes
    owed: Weights | None


Decide = Callable[[Array, Paths], Array]
"""Whether each policy exercises each path at a stage."""


class Walk(eqx.Module):
    """One option on a timeline. The flags have an entry for each stage."""

    option: Option
    sampler: Sampler
    timeline: Timeline
    exercisable: Array
    watched: list[Array]
    watches: list[Watch]
    fixings: Fixing
    observed: tuple[Terms, Watch] | None

    def __init__(self, option: Option, sampler: Sampler, timeline: Timeline) -> None:
        self.option, self.sampler, self.timeline = option, sampler, timeline
        self.exercisable = timeline.exercisable(option) & decides(option)
        self.watched = [timeline.watched(trigger) for trigger in triggers(option)]
        dated = sum(map(timeline.tally, claims.dates_of(option)), 0 * timeline.times) > 0
        self.watches = [
            Watch(trigger.on, sampler, dated, watched)
            for trigger, watched in zip(triggers(option), self.watched, strict=True)
        ]
        self.fixings, self.observed = timeline.fixings(option), None
        if (schedule := option.schedule) is not None:
            on = 0 if schedule.on is None else schedule.on
            terms = schedule.terms(timeline.falls(schedule.times))
            self.observed = terms, Watch(on, sampler, dated, terms.due[0] > 0)
        if self._watches_path and not isinstance(option.payoff.path, Extreme):
            self.fixings = Fixing(timeline.times, 0 * timeline.times, timeline.times)

    @property
    def factors(self) -> int:
        """The market's shocks, and one more for a continuous extreme."""
        extreme = self._watches_path and isinstance(self.option.payoff.path, Extreme)
        return self.sampler.factors + extreme

    def today(self, lanes: int, policies: int = 1) -> Paths:
        step, path = self.sampler.today(lanes), self.option.payoff.path
        state = [] if path is None else path.start(step.prices, self.fixing(0))  # type: ignore[arg-type]
        zero = jnp.zeros((policies, lanes), step.prices.dtype)
        waits = float(any(trigger.effect == "in" for trigger in triggers(self.option)))
        state = [jnp.broadcast_to(entry, lanes) for entry in state]
        owed = self.option.schedule and zero + self.option.schedule.owed
        weights = zero + (1 - waits), zero + waits, zero
        paths = Paths(step.state, step.prices, state, *weights, zero[0], step.surprises, owed)
        return self._arrived(0, paths, step, None)

    def step(self, stage: Array, paths: Paths, shocks: Array, own: Any) -> Paths:
        """To `stage`, up to the moment when the holder may exercise. See `turns`."""
        shocks = shocks.astype(paths.gain.dtype)
        step = self.sampler.step(stage, paths.market, shocks[: self.sampler.factors], own)
        held = jax.lax.stop_gradient(paths.live[0] + paths.waiting[0])
        moved = Paths(
            step.state,
            step.prices,
            self._path_after(stage, paths, step, shocks[-1]),
            paths.live * step.likelihood,
            paths.waiting * step.likelihood,
            paths.paid,
            paths.gain,
            paths.controls + held * step.surprises,
            None if paths.owed is None else paths.owed * step.likelihood,
        )
        return self._arrived(stage, moved, step, paths)

    def turns(self, shocks: Shocks) -> tuple[Array, Shocks, Any]:
        """What a scan gives `step` beside the paths."""
        return 1 + jnp.arange(len(shocks)), shocks, self.sampler.by_step

    def run(self, paths: Paths, shocks: Shocks, decide: Decide | None, first: Any = 1) -> Paths:
        """From the stage before `first` to the end, with everything paid."""

        @functools.partial(jax.checkpoint, prevent_cse=False)  # else a gradient outgrows the cache
        def advance(paths: Paths, stage: Array, *moves: Any) -> Paths:
            paths = self.step(stage, paths, *moves)
            return paths if decide is None else self.exercised(paths, decide(stage, paths))

        def turn(paths: Paths, this: tuple) -> tuple[Paths, None]:
            busy = anywhere((this[0] >= first) & (this[0] <= self.timeline.last))
            return jax.lax.cond(busy, advance, lambda paths, *_: paths, paths, *this), None

        return self.matured(jax.lax.scan(turn, paths, self.turns(shocks))[0])

    @staticmethod
    def exercised(paths: Paths, stops: Array) -> Paths:
        taken = jnp.where(stops, paths.live, 0.0)
        return paths._replace(live=paths.live - taken, paid=paths.paid + taken * paths.gain)

    def matured(self, paths: Paths) -> Paths:
        payoff, last = self.option.payoff, self.timeline.last
        view, threshold = self._view(last, paths.path, paths.prices), payoff.threshold
        amount, discount = payoff.amount(view), jnp.exp(self.sampler.log_discounts[last])
        if threshold and threshold.jumps and self.sampler.continuous:
            beyond = threshold.side * (threshold.level(view) - threshold.strike)
            spread, strike = local_spread(beyond), jax.lax.stop_gradient(threshold.strike)
            positive = (threshold.side * beyond + strike).min() > 0  # then none lies beyond 0
            spread = jnp.where(positive, jnp.minimum(spread, strike / 2), spread)
            if isinstance(path := payoff.path, Extreme):  # it never falls short of where it starts
                today = self.today(1)
                edge = 0.0 if path.floating else self._view(0, today.path, today.prices)[0]
                spread = jnp.minimum(
                    spread, jax.lax.stop_gradient(2 * jnp.abs(edge - threshold.strike))
                )
            soft = (
                threshold.cash * soft_step(beyond, spread) * (not self.option.exercise.continuous)
            )
            amount = jnp.where(spread > 1e-5 * jnp.abs(beyond).max(), soft, amount)
        amounts = claims.at_maturity(self.option, amount)
        if decides(self.option):  # just before a dividend, exercise may pay more
            amounts = [
                jnp.where(self.exercisable[last], larger(paths.gain / discount, amount), amount),
                *amounts[1:],
            ]
        due = sum(w * a for w, a in zip((paths.live, paths.waiting), amounts, strict=False))
        return paths._replace(paid=paths.paid + discount * due)

    def fixing(self, stage: Array | int) -> Fixing:
        return Fixing(*(entry(array, stage)[None] for array in self.fixings))

    @property
    def _watches_path(self) -> bool:
        path = self.option.payoff.path
        return self.sampler.continuous and isinstance(path, Statistic) and path.dates is None

    def _view(self, stage: Array | int, state: State, prices: Any) -> Any:
        path = self.option.payoff.path
        return prices if path is None else path.view(state, prices, self.fixing(stage))

    def _path_after(self, stage: Array, paths: Paths, step: Step, shock: Array) -> State:
        path, fixing, state = self.option.payoff.path, self.fixing(stage), paths.path
        if path is None:
            return state
        if not self._watches_path:
            state = path.update(state, step.prices, fixing)  # type: ignore[arg-type]
        elif isinstance(path, Extreme):
            assert isinstance(self.sampler, Diffusion)
            extreme = Bridge.of(path.of, self.sampler, paths.prices, step).extreme(path.side, shock)
            state = path.update([path.pick(state[0], extreme)], step.prices, fixing)  # type: ignore[arg-type]
        else:  # by the trapezoid rule
            half = fixing._replace(weight=(fixing.time - entry(self.timeline.times, stage - 1)) / 2)
            state = path.update(path.update(state, paths.prices, half), step.cum, half)  # type: ignore[arg-type]
        return [jnp.broadcast_to(entry, paths.gain.shape) for entry in state]

    def _arrived(self, stage: Array | int, paths: Paths, step: Step, last: Paths | None) -> Paths:
        """Barriers are checked, and then the holder learns what exercise would pay."""
        option, log_discount = self.option, entry(self.sampler.log_discounts, stage)
        start, outs, knock_ins = None if last is None else last.prices, [], []
        seen = step.cum if option.schedule is None else step.prices  # a fixing is ex-dividend
        for trigger, watched, watch in zip(
            triggers(option), self.watched, self.watches, strict=True
        ):
            if claims.always_watched(trigger):
                hit, early = self._touched(stage, trigger, watched, step, start)
            else:
                level = level_in(trigger.on, seen)
                reached = watch.reached(stage, level, trigger.level, trigger.side)
                hit, early = entry(watched, stage) * reached, 0.0
                knock_ins += [(trigger, entry(watched, stage), hit, paths.waiting)] * (
                    trigger.effect == "in"
                )
            if start is not None and isinstance(self.sampler, Diffusion) and trigger.times is None:
                hit = self._consistent(
                    hit, trigger, outs, paths, entry(watched, stage) & entry(watched, stage - 1)
                )
                outs += [(trigger, hit)] * (trigger.effect == "out")
            if trigger.effect == "in":
                moved = hit * paths.waiting
                paths = paths._replace(live=paths.live + moved, waiting=paths.waiting - moved)
                continue
            cash, ended = trigger.cash, hit * paths.waiting * (trigger.effect == "out")
            if start is not None and self.sampler.continuous and decides(option):
                cash = self._on_the_barrier(stage, trigger, paths, step)
            money = jnp.exp(
                log_discount + early * (entry(self.sampler.log_discounts, stage - 1) - log_discount)
            )
            paid = paths.paid + money * (hit * paths.live * cash + ended * trigger.cash)
            owed = None if paths.owed is None else paths.owed * (1 - hit)
            paths = paths._replace(
                live=paths.live * (1 - hit), waiting=paths.waiting - ended, paid=paid, owed=owed
            )
        if self.observed is not None:
            paths = self._paid_by_schedule(stage, paths, knock_ins)
        if not decides(option):
            return paths
        cum, ex = (option.payoff.gain(self._view(stage, paths.path, p)) for p in step[1:3])
        gain = larger(cum, ex) if option.exercise.continuous else cum
        if option.payoff.path is not None:
            gain = jnp.where(self.fixing(stage).weight > 0, ex, gain)
            if (
                last is not None
                and option.exercise.continuous
                and self.sampler.continuous
                and option.payoff.path.dates is not None
            ):
                unfixed = option.payoff.gain(self._view(stage - 1, last.path, step.cum))
                gain = jnp.where(entry(self.exercisable, stage - 1), larger(unfixed, gain), gain)
        return paths._replace(gain=jnp.exp(log_discount) * jnp.broadcast_to(gain, paths.gain.shape))

    def _paid_by_schedule(self, stage: Array | int, paths: Paths, knock_ins: list[tuple]) -> Paths:
        """`knock_ins` has each trigger, whether it was just checked, its hit, and what waited."""
        assert self.observed and self.option.schedule and paths.owed is not None
        terms, watch, schedule = (
            Terms(*(entry(array[0], stage) for array in self.observed[0])),
            self.observed[1],
            self.option.schedule,
        )
        level, held = level_in(watch.on, paths.prices), paths.live + paths.waiting
        reached = (watch.reached(stage, level, x) for x in (terms.coupon_level, terms.end_level))
        pays, ends, neither = Outcome.of(terms, *reached)
        due = paths.owed + held * terms.coupon
        paid = pays * due + ends * held * terms.end_amount
        live, waiting = paths.live * (1 - ends), paths.waiting * (1 - ends)
        for trigger, checked, hit, waited in knock_ins:
            same = (level_in(trigger.on, paths.prices) == level) & checked & (terms.due > 0)
            both = together((hit, trigger.level, trigger.side), (ends, terms.end_level), same)
            moved = waited * (hit * ends - both)
            live, waiting = live + moved, waiting - moved
        return paths._replace(
            live=live,
            waiting=waiting,
            paid=paths.paid + entry(jnp.exp(self.sampler.log_discounts), stage) * paid,
            owed=due * neither * jnp.where(terms.due > 0, schedule.memory, 1),
        )

    def _touched(
        self, stage: Array | int, trigger: Trigger, watched: Array, step: Step, start: Lanes | None
    ) -> tuple[Array, Array | float]:
        """The chance of a hit, and by what share of the step it comes before the stage."""
        sure = trigger.is_hit(step.cum) | trigger.is_hit(step.prices)  # type: ignore[arg-type]
        sure = (sure & entry(watched, stage)).astype(step.prices.dtype)
        if start is None or not isinstance(self.sampler, Diffusion):
            return sure, 0.0
        bridge = Bridge.of(trigger.on, self.sampler, start, step)
        on_the_stage = entry(watched, stage) * bridge.ends_beyond(trigger.level, trigger.side)
        chance, share = touch(trigger, self.sampler, start, step)
        throughout = entry(watched, stage) & entry(watched, stage - 1)
        return jnp.where(throughout, larger(sure, chance), on_the_stage), throughout * (1 - share)

    def _consistent(
        self,
        hit: Array,
        trigger: Trigger,
        outs: list[tuple[Trigger, Array]],
        paths: Paths,
        throughout: Array,
    ) -> Array:
        """A touch depends on the extreme that was drawn, and on other assets' touches."""
        assert isinstance(self.sampler, Diffusion)
        if self._is_the_extremes(trigger) and trigger.start is None:
            drawn = trigger.is_hit(paths.path) - hit
            return hit + throughout * jax.lax.stop_gradient(drawn)
        for other, earlier in outs:
            if isinstance(trigger.on, int) and isinstance(other.on, int):
                correlation = (
                    self.sampler.loadings[trigger.on] * self.sampler.loadings[other.on]
                ).sum()
                hit = unless(hit, earlier, correlation * trigger.side * other.side)
        return hit

    def _is_the_extremes(self, trigger: Trigger) -> bool:
        """Whether the trigger watches just what the payoff's continuous extreme does."""
        path = self.option.payoff.path
        same = isinstance(path, Extreme) and path.of is None and path.side == trigger.side
        return same and self._watches_path and trigger.times is None

    def _on_the_barrier(
        self, stage: Array | int, trigger: Trigger, paths: Paths, step: Step
    ) -> Array:
        """The holder of an American option can exercise just before a knock-out."""
        if not self.option.exercise.continuous:
            return trigger.cash
        prices = step.cum
        if trigger.times is None:  # the prices are pulled back onto it
            ratio = trigger.level / trigger.level_of(prices)
            one = isinstance(trigger.on, int)
            prices = prices.at[trigger.on].multiply(ratio) if one else prices * ratio
        state = paths.path
        if self._is_the_extremes(trigger):
            state = [
                trigger.side * jnp.minimum(trigger.side * state[0], trigger.side * trigger.level)
            ]
        amount = self.option.payoff.amount(self._view(stage, state, prices))
        return jnp.where(entry(self.exercisable, stage), larger(amount, trigger.cash), trigger.cash)


def is_touch(option: Option) -> bool:
    """An American digital pays when its level first reaches the strike."""
    threshold = option.payoff.threshold
    jumps = threshold is not None and threshold.jumps and option.payoff.path is None
    return jumps and option.exercise.continuous


def decides(option: Option) -> bool:
    return option.exercise.early and not is_touch(option)


def triggers(option: Option) -> list[Trigger]:
    found = claims.triggers(option)
    if is_touch(option) and not claims.is_one_touch(option):
        return [claims.touch_of(option), *found]
    return found
