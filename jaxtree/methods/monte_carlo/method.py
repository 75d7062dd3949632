"""The method `MonteCarlo`: randomised quasi-Monte Carlo with control variates.

    price = mean(Y - βᵀ C),   β = Cov(C)⁻¹ Cov(C, Y)

Y is what a path pays, discounted (`path_pricer.py`), and C the sum of each asset's martingale
increments along it. Scrambled Sobol points (`sobol.py`) become Brownian increments by principal
components (`construction.py`), and move the market between dates (`samplers.py`). The spread
between independent scramblings gives the error. Early exercise follows a Longstaff-Schwartz
regression on separate paths (`longstaff_schwartz.py`), and `duality.py` bounds what that loses.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree, UInt32

from jaxtree.contracts.option import Option
from jaxtree.contracts.statistics import Statistic
from jaxtree.core.batches import as_tiles_of_one
from jaxtree.core.hashing import mixed
from jaxtree.core.host import on_device
from jaxtree.core.loops import stacked, summed
from jaxtree.core.numerics import larger, matmul, root
from jaxtree.core.rules import Rule, whole_number
from jaxtree.core.slices import Runner
from jaxtree.core.solvers.factors import solve_positive
from jaxtree.core.values import typed_key
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.market import Market
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.methods import induction
from jaxtree.methods.method import Differentiation, Estimate, Feature, Method, Second, check_size
from jaxtree.methods.monte_carlo import duality, longstaff_schwartz
from jaxtree.methods.monte_carlo.construction import MOST_COMPONENTS, PathConstruction
from jaxtree.methods.monte_carlo.diffusion_sampler import DiffusionSampler
from jaxtree.methods.monte_carlo.indicators import date_spacing_rules
from jaxtree.methods.monte_carlo.jump_steps import jump_rules
from jaxtree.methods.monte_carlo.path_pricer import PathPricer
from jaxtree.methods.monte_carlo.paths import needs_policy, triggers
from jaxtree.methods.monte_carlo.plan import FEWEST_PATHS, SCRAMBLINGS, SamplingPlan
from jaxtree.methods.monte_carlo.scenario_sampler import ScenarioSampler
from jaxtree.methods.scenario_tree.method import scenario_spot_bump
from jaxtree.methods.scenario_tree.stages import ON_STAGE, date_rules, even_times
from jaxtree.methods.timeline import Timeline
from jaxtree.methods.tuning import Size, Tuning, count

_STANDARD_ERRORS = 2.9
"""Student's t with 15 degrees of freedom lies within this 99 times in 100."""

_POLICY_LOSS, _STEP_BIAS = 1e-3, 1e-4
"""What a sweep shows a price to lose by its policy, and by steps and smoothing, as shares of it."""


class MonteCarlo(Method[Diffusing | ScenarioMarket]):
    """Any contract on any market, by sampling paths, in memory that does not grow with them.

    It is differentiable, also for digitals and barriers, and a mesh shares the paths without
    changing the result. With early exercise the price is that of a Longstaff-Schwartz policy, and
    so a little low. American exercise is extrapolated from the steps and half as many.

    Args:
        paths: rounded up to 16 times a power of 2. None aims at 0.1%, and 0.3% with early exercise.
        steps: even steps besides the dates; None suits the contract. Scenarios have their own.
        key: a `jax.random` key, or an integer. Without one, every run gives the same result.
        upper_bound: let `estimate`'s error include the Andersen-Broadie duality gap, which is slow.
        force: start even what would take hours.
    """

    name: ClassVar[str] = "monte-carlo"
    features = frozenset(Feature) - {Feature.SCHEDULE_WITH_EXERCISE, Feature.NO_PATHS}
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
        if not isinstance(market, Diffusing | ScenarioMarket):
            raise self.refuse(f"a {type(market).__name__}", "it is neither a diffusion nor a tree")
        if market.has_periods and self.steps:
            raise ValueError("a ScenarioMarket has its own periods: leave out steps")
        needs_periods = path is not None and path.dates is None and not isinstance(path, Statistic)
        if needs_periods and not (market.has_periods or self.steps):
            raise self.refuse("a state that has no periods", "use MonteCarlo(steps=n)")
        threshold, outs = option.payoff.threshold, (b for b in option.barriers if not b.knocks_in)
        clashes = (threshold is not None and threshold.jumps) or any(
            b.times is not None for b in outs
        )
        if option.schedule is not None and clashes and not market.has_periods:
            what = "a schedule beside a digital, or beside a knock-out on dates"
            raise self.refuse(what, "give them as the schedule's own coupon and end")
        if self.upper_bound and any(barrier.knocks_in for barrier in option.barriers):
            raise self.refuse("the upper bound of a knock-in", "leave out upper_bound")
        check_size(self, self.size(option, market), "use fewer paths or steps")

    def rules(self, option: Option, market: Diffusing | ScenarioMarket) -> Iterator[Rule]:
        if isinstance(market, ScenarioMarket):
            return date_rules(option, even_times(option.maturity, market.periods))
        return itertools.chain(
            market.dividend_rules(option.maturity),
            date_spacing_rules(option, market),
            jump_rules(market, option.maturity / self._plan(option, market).even_steps),
        )

    def size(self, option: Option, market: Market) -> Size:
        plan = self._plan(option, market)
        work = plan.paths + plan.training * 4
        if self.upper_bound and needs_policy(option):
            work += SCRAMBLINGS * duality.OUTER * duality.INNER * plan.steps // 2
        dates = max((times.shape[-1] for times in SamplingPlan.dates(option, market)), default=0)
        per_step = 4 * market.assets + min(plan.steps, MOST_COMPONENTS) * market.assets // 64
        held = plan.together * plan.lanes * market.assets
        memory = 8 * plan.steps * (3 * dates + held + 30 * plan.training) + 256 * held
        return Size(work * plan.steps * per_step, memory, f"{count(plan.paths)} paths")

    def tuning(self, option: Option, market: Market) -> Tuning:
        return Tuning(
            tile=1,
            splits_one_option=True,
            thorough=True,
            copies=2 + min(self._plan(option, market).steps // 8, 8),
            roughness=self._roughness(option, market),
            refinement="method monte-carlo with more paths",
        )

    def _roughness(self, option: Option, market: Market) -> str | None:
        plan = self._plan(option, market)
        if plan.paths < FEWEST_PATHS:
            return f"{plan.steps} steps of {market.assets} assets allow only {plan.paths:,} paths"
        if needs_policy(option) and plan.training < FEWEST_PATHS // 16:
            return (
                f"{plan.steps} steps allow only {plan.training:,} paths to learn when to exercise"
            )
        return None

    def value(self, option: Option, market: Market, runner: Runner) -> Array:
        return self._each(False, option, market, runner).price

    def estimate(self, option: Option, market: Market, runner: Runner) -> Estimate:
        return self._each(self.upper_bound and needs_policy(option), option, market, runner)

    def differentiation(self, option: Option, market: Market) -> Differentiation:
        """All the bumps of gamma together take about as many paths as the price."""
        bumps = (4 if option.schedule is None else 2) * market.assets
        paths = max(2**14, self._plan(option, market).paths // bumps)
        lighter = dataclasses.replace(self, paths=min(paths, self.paths or paths))
        second = Second.NONE if needs_policy(option) else Second.BUMP
        return Differentiation(
            spot_bump=self._spot_bump(option, market), for_gamma=lighter, second=second
        )

    def _spot_bump(self, option: Option, market: Market) -> Array:
        threshold = option.payoff.threshold
        if needs_policy(option) and threshold is not None and threshold.jumps:
            raise self.refuse("the Greeks of a digital on dates", "bump the price yourself")
        if not isinstance(market, Diffusing):
            return scenario_spot_bump(self, option, market)
        bump = (0.25 if needs_policy(option) else 0.1) * root(market.variances(option.maturity))
        if (schedule := option.schedule) is not None:  # the value bends within a move to its date
            first = induction.first_after_today([schedule.times], option.maturity)
            deviation = root(market.variances(first))
            bump = jnp.where(deviation > 0, 0.3 * deviation, bump)
        spot = market.spots
        for trigger in (t for t in triggers(option) if t.continuous):
            gap = jnp.abs(jnp.log(jnp.abs(trigger.level_of(list(spot.T)) / trigger.level)))[:, None]
            bump = jnp.where(trigger.watched_today, jnp.minimum(bump, gap / 2).T, bump.T).T
        return bump

    def _plan(self, option: Option, market: Market) -> SamplingPlan:
        return SamplingPlan.of(option, market, self.paths, self.steps)

    def _each(self, bounded: bool, option: Option, market: Market, runner: Runner) -> Estimate:
        words = [] if self.key is None else list(self.key)
        seed = mixed(jnp.zeros((), jnp.uint32), *words)
        one = functools.partial(_estimate, self._plan(option, market), bounded, runner, seed)
        return as_tiles_of_one(one if runner.progress else eqx.filter_jit(one), option, market)


class _SampleMeans(NamedTuple):
    """Over some paths: of the payments, the controls, and the controls' products."""

    paid: Array
    controls: Array
    cross: Array
    gram: Array


def _estimate(
    plan: SamplingPlan, bounded: bool, runner: Runner, seed: Array, option: Option, market: Market
) -> Estimate:
    pricer, construction, policy = _prepared(plan, seed, option, market)

    def each(function: Callable[[tuple, Array], PyTree], together: int = 1) -> PyTree:
        """For each scrambling; devices that are left over repeat the last."""
        slices = -(-plan.scramblings // runner.devices) * runner.devices
        results = runner.map(function, (pricer, construction, policy, seed), slices, together)
        return jax.tree.map(lambda array: array[: plan.scramblings], results)

    means = each(functools.partial(_means, plan), max(1, plan.together // plan.chunks))
    paid, controls, cross, gram = jax.tree.map(lambda array: array.mean(0), means)
    gram -= jnp.outer(controls, controls)
    ridge = jnp.finfo(gram.dtype).eps ** 0.5 * jnp.diag(gram).mean() + 1e-12 * paid[0] ** 2 + 1e-15
    beta = solve_positive(
        gram + ridge * jnp.eye(len(gram), dtype=gram.dtype), cross - jnp.outer(controls, paid)
    )
    values = means.paid - matmul(means.controls, beta)
    correction = values[:, 0] - values[:, -1]  # from half the chances to exercise, if there are two
    samples = values[:, 0] + correction
    price = samples.mean()
    error = _STANDARD_ERRORS * root(samples.var(ddof=1) / len(samples))
    step_bias = _STEP_BIAS if plan.has_step_bias else 0.0
    error += jnp.abs(correction.mean()) / 8 + step_bias * jnp.abs(price)
    if bounded:

        def gap(shared: tuple, index: Array) -> Array:
            pricer, construction, policy, seed = shared
            return duality.duality_gap(pricer, construction, policy, mixed(seed, 2, index))

        gaps = each(gap)
        error += gaps.mean() + 2 * root(gaps.var(ddof=1) / len(gaps))
    elif policy is not None:
        error += _POLICY_LOSS * jnp.abs(price)

    today = pricer.today(1)
    price = jnp.where(option.maturity > 0, price, pricer.matured(today).paid[0])
    if policy is not None:
        now = (today.paid + today.live * today.gain)[0]
        stops = pricer.exercisable[0] & (today.waiting[0] == 0) & (now > price)
        error = jnp.where(stops, larger(0.0, price + error - now), error)
        price = jnp.where(stops, now, price)
    return Estimate(price, error * (option.maturity > 0))


@eqx.filter_jit
def _prepared(
    plan: SamplingPlan, seed: Array, option: Option, market: Market
) -> tuple[PathPricer, PathConstruction, longstaff_schwartz.ExercisePolicy | None]:
    maturity = option.maturity
    if isinstance(market, ScenarioMarket):
        times = even_times(maturity, market.periods)[0]
        timeline = Timeline(times, market.periods * (maturity[0] > 0), ON_STAGE * times[1])
        sampler = ScenarioSampler(market, times)
    else:
        timeline = Timeline.through(
            SamplingPlan.dates(option, market), maturity[0], plan.even_steps
        )
        assert isinstance(market, Diffusing)
        on = None if option.payoff.threshold is None else option.payoff.threshold.on
        on = on.of if isinstance(on, Statistic) else on
        weights = None if on is None else on.linear_weights
        sampler = DiffusionSampler(market, timeline.times, timeline.slack, weights)
    pricer = PathPricer(option, sampler, timeline)
    construction = PathConstruction.of(timeline.times, timeline.last, pricer.factors, plan.bits)
    if not needs_policy(option):
        return pricer, construction, None

    stages = jnp.arange(len(timeline.times))
    allowed = (pricer.exercisable & (stages > 0) & (stages < timeline.last))[:, None]
    if plan.policies > 1:
        middles = (2 * jnp.arange(plan.even_steps // 2) + 1) * maturity / plan.even_steps
        skipped = timeline.tally(middles[None].astype(maturity.dtype)) > 0
        for dates in SamplingPlan.dates(option, market):
            skipped &= timeline.tally(dates) == 0
        allowed = jnp.hstack([allowed, allowed & ~skipped[:, None]])
    fixed = jax.lax.stop_gradient(pricer)

    def training_paths(chunk: Array) -> longstaff_schwartz.TrainingPaths:
        return longstaff_schwartz.training_paths(
            fixed, construction.shocks(mixed(seed[None], 1), plan.indices(chunk))
        )

    records = stacked(training_paths, jnp.arange(plan.training // plan.lanes))
    return pricer, construction, longstaff_schwartz.fit_policy(records, allowed)


def _means(plan: SamplingPlan, shared: tuple, scrambling: Array) -> _SampleMeans:
    pricer, construction, policy, seed = shared
    decide = None if policy is None else functools.partial(policy.stops, pricer)

    def chunk_means(chunk: Array) -> _SampleMeans:
        shocks = construction.shocks(mixed(seed[None], 0, scrambling), plan.indices(chunk))
        paths = pricer.run(pricer.today(plan.lanes, plan.policies), shocks, decide)
        paid, controls = paths.paid, paths.controls
        products = matmul(controls, jnp.concatenate([paid, controls]).T) / plan.lanes
        return _SampleMeans(
            paid.mean(1), controls.mean(1), *jnp.split(products, [len(paid)], axis=1)
        )

    one = jax.checkpoint(chunk_means, prevent_cse=False)
    sums = summed(one, jnp.arange(plan.chunks, dtype=jnp.int32), min(plan.together, plan.chunks))
    return jax.tree.map(lambda total: total / plan.chunks, sums)
