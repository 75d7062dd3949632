"""Following a chunk of paths from today to maturity, and adding up what the contract pays."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxtree.contracts.option import Option
from jaxtree.contracts.paths import Fixing, State
from jaxtree.contracts.schedule import Indicators, Terms
from jaxtree.contracts.statistics import Extreme
from jaxtree.contracts.underlyings import Prices
from jaxtree.core.loops import if_any
from jaxtree.core.numerics import entry, larger, matmul
from jaxtree.methods import induction
from jaxtree.methods.monte_carlo.barriers import BarrierCheck, KnockIn
from jaxtree.methods.monte_carlo.bridge import BrownianBridge, level_in, local_spread, soft_step
from jaxtree.methods.monte_carlo.construction import Shocks
from jaxtree.methods.monte_carlo.diffusion_sampler import DiffusionSampler
from jaxtree.methods.monte_carlo.indicators import SmoothIndicator, joint_weight
from jaxtree.methods.monte_carlo.paths import Paths, Simulation, needs_policy, triggers
from jaxtree.methods.monte_carlo.samplers import Sample, Sampler
from jaxtree.methods.payoff_jumps import JumpWidth, Payment
from jaxtree.methods.timeline import Timeline

Decide = Callable[[Array, Paths], Array]
"""Whether each policy exercises each path at a stage."""

_USERS_SOFTNESS = 0.1
"""Half of `SOFTNESS`, since nothing is known of what lies beside a user's jump."""


class PathPricer(Simulation):
    """A path holds weights, which barriers, coupons and exercise turn into payments."""

    def __init__(self, option: Option, sampler: Sampler, timeline: Timeline) -> None:
        self.option, self.sampler, self.timeline = option, sampler, timeline
        self.exercisable = timeline.exercisable(option) & needs_policy(option)
        self.watched = [timeline.watched(trigger) for trigger in triggers(option)]
        dated = sum(map(timeline.tally, option.dates), 0 * timeline.times) > 0
        self.indicators = [
            SmoothIndicator(trigger.on, sampler, dated, watched)
            for trigger, watched in zip(triggers(option), self.watched, strict=True)
        ]
        self.fixings, self.observed = timeline.fixings(option), None
        if (schedule := option.schedule) is not None:
            on = 0 if schedule.on is None else schedule.on
            terms = schedule.terms(timeline.falls(schedule.times))
            self.observed = terms, SmoothIndicator(on, sampler, dated, terms.due[0] > 0)
        if self.has_continuous_statistic and not isinstance(option.payoff.path, Extreme):
            self.fixings = Fixing(timeline.times, 0 * timeline.times, timeline.times)

    @property
    def factors(self) -> int:
        """The market's shocks, and one more for a continuous extreme."""
        extreme = self.has_continuous_statistic and isinstance(self.option.payoff.path, Extreme)
        return self.sampler.factors + 1 if extreme else self.sampler.factors

    def today(self, lanes: int, policies: int = 1) -> Paths:
        step, path = self.sampler.today(lanes), self.option.payoff.path
        state = [] if path is None else path.start(step.prices, self.fixing(0))
        zero = jnp.zeros((policies, lanes), step.prices.dtype)
        waits = 1.0 if any(trigger.effect == "in" for trigger in triggers(self.option)) else 0.0
        state = [jnp.broadcast_to(array, lanes) for array in state]
        owed = None if self.option.schedule is None else zero + self.option.schedule.owed
        weights = zero + (1 - waits), zero + waits, zero
        paths = Paths(step.state, step.prices, state, *weights, zero[0], step.innovations, owed)
        return self._arrived(0, paths, step, None)

    def step(self, stage: Array, paths: Paths, shocks: Array, own: PyTree) -> Paths:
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
            paths.controls + held * step.innovations,
            None if paths.owed is None else paths.owed * step.likelihood,
        )
        return self._arrived(stage, moved, step, paths)

    def turns(self, shocks: Shocks) -> tuple[Array, Shocks, PyTree]:
        """What a scan gives `step` beside the paths."""
        return 1 + jnp.arange(len(shocks)), shocks, self.sampler.by_step

    def run(
        self, paths: Paths, shocks: Shocks, decide: Decide | None, first: Array | int = 1
    ) -> Paths:
        """From the stage before `first` to the end, with everything paid."""

        @functools.partial(jax.checkpoint, prevent_cse=False)  # else a gradient outgrows the cache
        def advance(paths: Paths, stage: Array, *moves: PyTree) -> Paths:
            paths = self.step(stage, paths, *moves)
            return paths if decide is None else self.exercised(paths, decide(stage, paths))

        def turn(paths: Paths, this: tuple) -> tuple[Paths, None]:
            busy = (this[0] >= first) & (this[0] <= self.timeline.last)
            return if_any(busy, advance, lambda paths, *_: paths, paths, *this), None

        return self.matured(jax.lax.scan(turn, paths, self.turns(shocks))[0])

    @staticmethod
    def exercised(paths: Paths, stops: Array) -> Paths:
        taken = jnp.where(stops, paths.live, 0.0)
        return paths._replace(live=paths.live - taken, paid=paths.paid + taken * paths.gain)

    def matured(self, paths: Paths) -> Paths:
        payoff, last = self.option.payoff, self.timeline.last
        view, threshold = self.view(last, paths.path, paths.prices), payoff.threshold
        amount, discount = payoff.amount(view), jnp.exp(self.sampler.log_discounts[last])
        if threshold is not None and threshold.jumps and self.sampler.continuous:
            beyond = threshold.side * (threshold.level(view) - threshold.strike)
            spread, strike = local_spread(beyond), jax.lax.stop_gradient(threshold.strike)
            positive = (threshold.side * beyond + strike).min() > 0  # then none lies beyond 0
            spread = jnp.where(positive, jnp.minimum(spread, strike / 2), spread)
            if isinstance(path := payoff.path, Extreme):  # it never falls short of where it starts
                today = self.today(1)
                edge = 0.0 if path.floating else self.view(0, today.path, today.prices)[0]
                room = jax.lax.stop_gradient(2 * jnp.abs(edge - threshold.strike))
                spread = jnp.minimum(spread, room)
            is_touch = self.option.exercise.continuous  # whose trigger has paid already
            soft = 0.0 if is_touch else threshold.cash * soft_step(beyond, spread)
            amount = jnp.where(spread > 1e-5 * jnp.abs(beyond).max(), soft, amount)
        elif threshold is None and self.sampler.continuous:
            amount = self._users_amount(view)
        amounts = induction.at_maturity(self.option, amount)
        if needs_policy(self.option):  # just before a dividend, exercise may pay more
            best = jnp.where(self.exercisable[last], larger(paths.gain / discount, amount), amount)
            amounts = [best, *amounts[1:]]
        due = sum(w * a for w, a in zip((paths.live, paths.waiting), amounts, strict=False))
        return paths._replace(paid=paths.paid + discount * due)

    def _users_amount(self, view: Prices) -> Array:
        """With its jumps spread over a share of the deviation of the lanes."""
        option, payment = self.option, Payment(self.option.payoff)
        if option.exercise.early or option.payoff.path is not None:
            where = "of sampled exercise" if option.exercise.early else "on a sampled path"
            amount, remedy = payment(view), "bump the price, with one key"
            for own in (payment, payment._replace(early=option.exercise.early)):
                amount = own.unless_it_jumps(amount, view, where, remedy)
            return amount
        prices = jnp.stack(view)
        logs = jnp.log(larger(prices.mean(1, keepdims=True) / 50 + 1e-30, prices))  # of ruin too
        logs -= logs.mean(1, keepdims=True)
        covariance = _USERS_SOFTNESS**2 * matmul(logs, logs.T) / logs.shape[1]
        return payment.smoothed(view, JumpWidth(view, covariance))

    def _path_after(self, stage: Array, paths: Paths, step: Sample, shock: Array) -> State:
        path, fixing, state = self.option.payoff.path, self.fixing(stage), paths.path
        if path is None:
            return state
        if not self.has_continuous_statistic:
            state = path.update(state, step.prices, fixing)
        elif isinstance(path, Extreme):
            assert isinstance(self.sampler, DiffusionSampler)
            extreme = BrownianBridge.of(path.of, self.sampler, paths.prices, step).extreme(
                path.side, shock
            )
            state = path.update([path.pick(state[0], extreme)], step.prices, fixing)
        else:  # by the trapezoid rule
            half = fixing._replace(weight=(fixing.time - entry(self.timeline.times, stage - 1)) / 2)
            last = step.cum if step.before_events is None else step.before_events
            state = path.update(path.update(state, paths.prices, half), last, half)
        return [jnp.broadcast_to(array, paths.gain.shape) for array in state]

    def _arrived(self, stage: Array | int, paths: Paths, step: Sample, last: Paths | None) -> Paths:
        """Barriers are checked, coupons paid, and then the holder learns what exercise pays."""
        start = None if last is None else last.prices
        paths, knock_ins = BarrierCheck(self, stage, step, start).checked(paths)
        if self.observed is not None:
            paths = self._paid_by_schedule(stage, paths, knock_ins)
        if not needs_policy(self.option):
            return paths
        gain = jnp.broadcast_to(self._gain(stage, paths, step, last), paths.gain.shape)
        return paths._replace(gain=jnp.exp(entry(self.sampler.log_discounts, stage)) * gain)

    def _gain(self, stage: Array | int, paths: Paths, step: Sample, last: Paths | None) -> Array:
        """An American may exercise before or after a dividend, and also just before a fixing."""
        payoff, american = self.option.payoff, self.option.exercise.continuous
        cum, ex = (payoff.gain(self.view(stage, paths.path, p)) for p in (step.cum, step.prices))
        gain = larger(cum, ex) if american else cum
        if payoff.path is None:
            return gain
        gain = jnp.where(self.fixing(stage).weight > 0, ex, gain)
        if last is None or payoff.path.dates is None or not (american and self.sampler.continuous):
            return gain
        unfixed = payoff.gain(self.view(stage - 1, last.path, step.cum))
        return jnp.where(entry(self.exercisable, stage - 1), larger(unfixed, gain), gain)

    def _paid_by_schedule(
        self, stage: Array | int, paths: Paths, knock_ins: list[KnockIn]
    ) -> Paths:
        schedule = self.option.schedule
        assert self.observed is not None and schedule is not None and paths.owed is not None
        by_stage, indicator = self.observed
        terms = Terms(*(entry(array[0], stage) for array in by_stage))
        level, held = level_in(indicator.on, paths.prices), paths.live + paths.waiting
        reached = (indicator.weight(stage, level, x) for x in (terms.coupon_level, terms.end_level))
        pays, ends, neither = Indicators.of(terms, *reached)
        due = paths.owed + held * terms.coupon
        paid = pays * due + ends * held * terms.end_amount
        live, waiting = paths.live * (1 - ends), paths.waiting * (1 - ends)
        for trigger, checked, hit, waited in knock_ins:
            same = (level_in(trigger.on, paths.prices) == level) & checked & (terms.due > 0)
            both = joint_weight((hit, trigger.level, trigger.side), (ends, terms.end_level), same)
            moved = waited * (hit * ends - both)
            live, waiting = live + moved, waiting - moved
        return paths._replace(
            live=live,
            waiting=waiting,
            paid=paths.paid + entry(jnp.exp(self.sampler.log_discounts), stage) * paid,
            owed=due * neither * jnp.where(terms.due > 0, schedule.memory, 1),
        )
