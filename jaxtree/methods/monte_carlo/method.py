"""The method `MonteCarlo`.

1. Stages lie on the dates of the contract and the market, with even steps between if something
   happens continuously (`timeline.py`).
2. Scrambled Sobol points (`points.py`), rotated so that the best dimensions matter most
   (`ordering.py`), move the market from stage to stage (`samplers.py`, `transitions.py`).
3. With early exercise, paths of their own teach a policy (`policy.py`).
4. Chunks of fresh paths add up what the contract pays (`walk.py`). The assets' own martingales are
   control variates, and the spread between independent scramblings gives the error.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from jaxtree.contracts.option import Option
from jaxtree.contracts.statistics import Statistic
from jaxtree.core.batches import as_tiles_of_one
from jaxtree.core.hashing import mixed
from jaxtree.core.host import on_device
from jaxtree.core.memory import working_bytes
from jaxtree.core.numerics import larger, matmul, root
from jaxtree.core.rules import Rule, whole_number
from jaxtree.core.slices import Runner
from jaxtree.core.solvers.factors import solve_positive
from jaxtree.core.values import typed_key
from jaxtree.markets.market import Market
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.methods import induction
from jaxtree.methods.method import Differentiation, Estimate, Feature, Method, check_size
from jaxtree.methods.monte_carlo import duality, policy
from jaxtree.methods.monte_carlo.checks import spaced
from jaxtree.methods.monte_carlo.ordering import MOST_WAVES, Ordering
from jaxtree.methods.monte_carlo.paths import decides, triggers
from jaxtree.methods.monte_carlo.plan import FEWEST_PATHS, SCRAMBLINGS, Plan
from jaxtree.methods.monte_carlo.samplers import DiffusionSampler, ScenarioSampler
from jaxtree.methods.monte_carlo.walk import Walk
from jaxtree.methods.scenario_tree.method import scenario_spot_bump
from jaxtree.methods.scenario_tree.stages import ON_STAGE, date_rules, even_times
from jaxtree.methods.timeline import Timeline
from jaxtree.methods.tuning import Size, Tuning, count

_STANDARD_ERRORS = 2.9
"""Student's t with 15 degrees of freedom lies within this 99 times in 100."""

_POLICY_LOSS, _STEP_BIAS = 1e-3, 1e-4
"""What a sweep shows a price to lose by its policy, and by steps and smoothing, as shares of it."""


class MonteCarlo(Method[Any]):
    """Any contract on any market, by sampling paths, in memory that does not grow with them.

    It is differentiable, also for digitals and barriers, and a mesh shares the paths without
    changing the result. With early exercise the price is that of a learnt policy, and so a little
    low. American exercise is extrapolated from the steps and half as many.

    Args:
        paths: rounded up to 16 times a power of 2. None aims at 0.1%, and 0.3% with early exercise.
        steps: even steps besides the dates; None suits the contract. Scenarios have their own.
        key: a `jax.random` key, or an integer. Without one, every run gives the same result.
        upper_bound: let `estimate`'s error include the duality gap of the policy, which is slow.
        force: start even what would take hours.
    """

    name: ClassVar[str] = "monte-carlo"
    features = frozenset(Feature) - {Feature.SCHEDULE_WITH_EXERCISE}
    paths: int | None = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)
    key: UInt32[Array, " words"] | None
    upper_bound: bool = eqx.field(static=True)
    force: bool = eqx.field(static=True)

    def __init__(
        self,
        paths: int | None = None,
        steps: int | None = None,
        *,
        key: PRNGKeyArray | int | None = None,
        upper_bound: bool = False,
        force: bool = False,
    ) -> None:
        self.paths = None if paths is None else whole_number("paths", paths)
        self.steps = None if steps is None else whole_number("steps", steps)
        if isinstance(key, int | np.integer):
            words = divmod(whole_number("key", key, 0) % 2**64, 2**32)
            self.key = on_device(np.array(words, np.uint32))
        else:
            self.key = None if key is None else jax.random.key_data(typed_key(key))
        if self.key is not None and self.key.ndim != 1:
            raise ValueError("key is an array of keys: give one, or vmap over them")
        self.upper_bound, self.force = bool(upper_bound), bool(force)

    def check(self, option: Option, market: Market) -> None:
        path = option.payoff.path
        if market.has_periods and self.steps:
            raise ValueError("a ScenarioMarket has its own periods: leave out steps")
        needs_periods = path is not None and path.dates is None and not isinstance(path, Statistic)
        if needs_periods and not (market.has_periods or self.steps):
            raise self.refuse("a state that has no periods", "use MonteCarlo(steps=n)")
        threshold, outs = option.payoff.threshold, (b for b in option.barriers if not b.knocks_in)
        clashes = (threshold and threshold.jumps) or any(b.times is not None for b in outs)
        if option.schedule is not None and clashes and not market.has_periods:
            what = "a schedule beside a digital, or beside a knock-out on dates"
            raise self.refuse(what, "give them as the schedule's own coupon and end")
        if self.upper_bound and any(barrier.knocks_in for barrier in option.barriers):
            raise self.refuse("the upper bound of a knock-in", "leave out upper_bound")
        check_size(self, self.size(option, market), "use fewer paths or steps")

    def rules(self, option: Option, market: Any) -> Iterator[Rule]:
        if market.has_periods:
            return date_rules(option, even_times(option.maturity, market.periods))
        return itertools.chain(market.dividend_rules(option.maturity), spaced(option, market))

    def size(self, option: Option, market: Market) -> Size:
        plan = self._plan(option, market)
        work = plan.paths + plan.training * 4
        if self.upper_bound and decides(option):
            work += SCRAMBLINGS * duality.OUTER * duality.INNER * plan.steps // 2
        dates = max((times.shape[-1] for times in Plan.dates(option, market)), default=0)
        per_step = 4 * market.assets + min(plan.steps, MOST_WAVES) * market.assets // 64
        memory = 8 * plan.steps * (3 * dates + plan.lanes * market.assets + 30 * plan.training)
        return Size(work * plan.steps * per_step, memory, f"{count(plan.paths)} paths")

    def tuning(self, option: Option, market: Market) -> Tuning:
        return Tuning(
            tile=1,
            splits_one_option=True,
            thorough=True,
            roughness=self._roughness(option, market),
            refinement="method monte-carlo with more paths",
        )

    def _roughness(self, option: Option, market: Market) -> str | None:
        plan = self._plan(option, market)
        if plan.paths < FEWEST_PATHS:
            return f"{plan.steps} steps of {market.assets} assets allow only {plan.paths:,} paths"
        if decides(option) and plan.training < FEWEST_PATHS // 16:
            return (
                f"{plan.steps} steps allow only {plan.training:,} paths to learn when to exercise"
            )
        return None

    def value(self, option: Option, market: Market, runner: Runner) -> Array:
        return self._each(False, option, market, runner).price

    def estimate(self, option: Option, market: Market, runner: Runner) -> Estimate:
        return self._each(self.upper_bound and decides(option), option, market, runner)

    def differentiation(self, option: Option, market: Market) -> Differentiation:
        """All the bumps of gamma together take about as many paths as the price."""
        bumps = (4 if option.schedule is None else 2) * market.assets
        paths = max(2**14, self._plan(option, market).paths // bumps)
        lighter = dataclasses.replace(self, paths=min(paths, self.paths or paths))
        return Differentiation(spot_bump=self._spot_bump(option, market), for_gamma=lighter)

    def _spot_bump(self, option: Option, market: Any) -> Array:
        threshold = option.payoff.threshold
        if decides(option) and threshold is not None and threshold.jumps:
            raise self.refuse("the Greeks of a digital on dates", "bump the price yourself")
        if market.has_periods:
            return scenario_spot_bump(self, option, market)
        bump = (0.25 if decides(option) else 0.1) * root(market.variances(option.maturity))
        if (schedule := option.schedule) is not None:  # the value bends within a move to its date
            first = induction.first_after_today([schedule.times], option.maturity)
            deviation = root(market.variances(first))
            bump = jnp.where(deviation > 0, 0.3 * deviation, bump)
        spot = market.spots
        for trigger in (t for t in triggers(option) if t.continuous):
            gap = jnp.abs(jnp.log(jnp.abs(trigger.level_of(list(spot.T)) / trigger.level)))[:, None]
            bump = jnp.where(trigger.watched_today, jnp.minimum(bump, gap / 2).T, bump.T).T
        return bump

    def _plan(self, option: Option, market: Market) -> Plan:
        return Plan.of(option, market, self.paths, self.steps, working_bytes(2**20))

    def _each(self, bounded: bool, option: Option, market: Market, runner: Runner) -> Estimate:
        words = [] if self.key is None else list(self.key)
        seed = mixed(jnp.zeros((), jnp.uint32), *words)
        one = functools.partial(_estimate, self._plan(option, market), bounded, runner, seed)
        return as_tiles_of_one(one if runner.progress else eqx.filter_jit(one), option, market)


class _Sums(NamedTuple):
    """Over some paths: of the payments, the controls, and the controls' products."""

    paid: Array
    controls: Array
    cross: Array
    gram: Array


def _estimate(
    plan: Plan, bounded: bool, runner: Runner, seed: Array, option: Option, market: Market
) -> Estimate:
    walk, ordering, rule = _prepared(plan, seed, option, market)

    def each(function: Any) -> Any:
        """For each scrambling; devices that are left over repeat the last."""
        slices = -(-plan.scramblings // runner.devices) * runner.devices
        results = runner.map(function, (walk, ordering, rule, seed), slices)
        return jax.tree.map(lambda array: array[: plan.scramblings], results)

    means = each(functools.partial(_means, plan))
    paid, controls, cross, gram = jax.tree.map(lambda array: array.mean(0), means)
    gram -= jnp.outer(controls, controls)
    ridge = jnp.finfo(gram.dtype).eps ** 0.5 * jnp.diag(gram).mean() + 1e-12 * paid[0] ** 2 + 1e-15
    hedge = solve_positive(
        gram + ridge * jnp.eye(len(gram), dtype=gram.dtype), cross - jnp.outer(controls, paid)
    )
    values = means.paid - matmul(means.controls, hedge)
    correction = values[:, 0] - values[:, -1]  # from half the chances to exercise, if there are two
    samples = values[:, 0] + correction
    price = samples.mean()
    error = _STANDARD_ERRORS * root(samples.var(ddof=1) / len(samples))
    error += jnp.abs(correction.mean()) / 8 + plan.has_step_bias * _STEP_BIAS * jnp.abs(price)
    if bounded:

        def gap(shared: Any, index: Array) -> Array:
            walk, ordering, rule, seed = shared
            return duality.mean_gap(walk, ordering, rule, mixed(seed, 2, index))

        gaps = each(gap)
        error += gaps.mean() + 2 * root(gaps.var(ddof=1) / len(gaps))
    elif rule is not None:
        error += _POLICY_LOSS * jnp.abs(price)

    today = walk.today(1)
    price = jnp.where(option.maturity > 0, price, walk.matured(today).paid[0])
    if rule is not None:
        now = (today.paid + today.live * today.gain)[0]
        stops = walk.exercisable[0] & (today.waiting[0] == 0) & (now > price)
        error = jnp.where(stops, larger(0.0, price + error - now), error)
        price = jnp.where(stops, now, price)
    return Estimate(price, error * (option.maturity > 0))


@eqx.filter_jit
def _prepared(
    plan: Plan, seed: Array, option: Option, market: Any
) -> tuple[Walk, Ordering, policy.Policy | None]:
    maturity = option.maturity
    if isinstance(market, ScenarioMarket):
        times = even_times(maturity, market.periods)[0]
        timeline = Timeline(times, market.periods * (maturity[0] > 0), ON_STAGE * times[1])
        sampler = ScenarioSampler(market, times)
    else:
        timeline = Timeline.through(Plan.dates(option, market), maturity[0], plan.even_steps)
        on = option.payoff.threshold and option.payoff.threshold.on
        on = on.of if isinstance(on, Statistic) else on
        sampler = DiffusionSampler(market, timeline.times, timeline.slack, on and on.linear_weights)
    walk = Walk(option, sampler, timeline)
    ordering = Ordering.of(timeline.times, timeline.last, walk.factors, plan.bits)
    if not decides(option):
        return walk, ordering, None

    stages = jnp.arange(len(timeline.times))
    allowed = (walk.exercisable & (stages > 0) & (stages < timeline.last))[:, None]
    if plan.policies > 1:
        middles = (2 * jnp.arange(plan.even_steps // 2) + 1) * maturity / plan.even_steps
        skipped = timeline.tally(middles[None].astype(maturity.dtype)) > 0
        for dates in Plan.dates(option, market):
            skipped &= timeline.tally(dates) == 0
        allowed = jnp.hstack([allowed, allowed & ~skipped[:, None]])
    fixed = jax.lax.stop_gradient(walk)

    def record(chunk: Array) -> policy.Record:
        return policy.record(fixed, ordering.shocks(mixed(seed[None], 1), plan.indices(chunk)))

    records = jax.lax.map(record, jnp.arange(plan.training // plan.lanes))
    return walk, ordering, policy.learn(records, allowed)


def _means(plan: Plan, shared: tuple, scrambling: Array) -> _Sums:
    walk, ordering, rule, seed = shared
    decide = None if rule is None else functools.partial(rule.stops, walk)

    def chunk_means(chunk: Array) -> _Sums:
        shocks = ordering.shocks(mixed(seed[None], 0, scrambling), plan.indices(chunk))
        paths = walk.run(walk.today(plan.lanes, plan.policies), shocks, decide)
        paid, controls = paths.paid, paths.controls
        products = matmul(controls, jnp.concatenate([paid, controls]).T) / plan.lanes
        return _Sums(paid.mean(1), controls.mean(1), *jnp.split(products, [len(paid)], axis=1))

    def add(sums: _Sums, chunk: Array) -> tuple[_Sums, None]:
        found = jax.checkpoint(one, prevent_cse=False)(chunk)
        return jax.tree.map(lambda total, mean: total + mean / plan.chunks, sums, found), None

    one = jax.jit(chunk_means)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, jnp.int32(0)))
    return jax.lax.scan(add, zeros, jnp.arange(plan.chunks, dtype=jnp.int32))[0]
