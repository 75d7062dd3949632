"""Backward induction on a lattice, between the times at which something can happen."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxtree.contracts.option import Option
from jaxtree.contracts.triggers import Layers, Trigger
from jaxtree.contracts.underlyings import Prices
from jaxtree.core.loops import if_any
from jaxtree.core.numerics import divide, larger
from jaxtree.markets.multi_black_scholes import MultiBlackScholes
from jaxtree.methods import induction
from jaxtree.methods.lattice import smoothing
from jaxtree.methods.lattice.grids import Decoupled, Nodes
from jaxtree.methods.payoff_jumps import JumpWidth, Payment
from jaxtree.methods.timeline import SAME_TIME


class _TimeSlice(NamedTuple):
    clock: PyTree
    time: Array
    fresh: Array
    exercisable: Array
    watched: list[Array]


def acts_at_every_step(option: Option) -> bool:
    return option.exercise.continuous or any(barrier.times is None for barrier in option.barriers)


def stop_dates(option: Option) -> list[Array]:
    """The dates that need values of their own. An American's start is met by the even steps."""
    exercise = option.exercise
    on_dates = [] if exercise.continuous or exercise.dates is None else [exercise.dates]
    return on_dates + option.barrier_dates


def roll_back(
    option: Option,
    market: MultiBlackScholes,
    grid: Nodes,
    steps: int,
    smooth: bool = False,
    is_extrapolated: bool = False,
) -> Array:
    """The value of one option."""
    stops, strides = _stops(option, grid, steps), None
    if smooth and isinstance(grid, Decoupled):
        strides = grid.loadings * grid.spacings
    step_deviation = market.vol * jnp.sqrt(jnp.maximum(option.maturity, 1e-30) / steps)
    gains = Payment(option.payoff, early=True)
    one_step = step_deviation[:, None] * market.corr * step_deviation
    spread = 4 * one_step if strides is None else smoothing.spread(strides)

    def paid(prices: Prices, early: bool, held: Array | None = None) -> Array:
        """What the payoff gives. A user's jumps are spread after the choice against `held`."""
        if option.payoff.threshold is not None:
            return smoothing.amount(option.payoff, prices, strides)
        return Payment(option.payoff, early).smoothed(
            prices,
            JumpWidth(prices, spread),
            lambda gain: gain if held is None else larger(gain, held),
            only_slopes=strides is None,
        )

    def final(prices: Prices) -> Array:
        is_digital = option.payoff.threshold is not None and option.payoff.threshold.jumps
        if strides is None or is_digital or Payment(option.payoff).may_jump(prices):
            return paid(prices, False)
        is_fine = is_extrapolated and len(prices) <= 2  # with more, the mean's own error is felt
        if is_fine and option.exercise.continuous and not option.barriers:
            return smoothing.cell_mean(option.payoff, list(prices), strides)
        return smoothing.with_even_slopes(option.payoff, list(prices), strides)

    def settle(layers: Layers, stop: _TimeSlice, prices: Prices, expires: bool = False) -> Layers:
        def weight(trigger: Trigger) -> Array:
            assert strides is not None
            return smoothing.hit(trigger, prices, strides, step_deviation)

        flags = iter(stop.watched)
        exercisable = stop.exercisable if option.exercise.early else False
        if not gains.may_jump(prices):
            gain = paid(prices, True)
            if expires:  # a tie would mix in the slopes of a single node
                gain = jnp.where(gain == layers[0], layers[0], gain)
        elif option.exercise.continuous:  # spread at every step, a jump would move
            gain = gains(prices)
        elif expires or exercisable is False:
            gain = paid(prices, True)
        else:
            gain = paid(prices, True, layers[0])
            layers = [jnp.where(exercisable, gain, layers[0]), *layers[1:]]
        hit = None if strides is None else weight
        return induction.settle(
            option, layers, prices, exercisable, lambda _: next(flags), gain, hit
        )

    def discount(start: Array | float, end: Array) -> Array:
        return jnp.exp(-market.rate * option.maturity * (end - start))

    def step(layers: Layers, start: _TimeSlice, end: _TimeSlice) -> Layers:
        factor = discount(start.time, end.time)
        held = [factor * grid.expect(layer, start.clock, end.clock) for layer in layers]
        return settle(held, start, grid.prices(start.clock))

    def back(layers: Layers, pair: tuple[_TimeSlice, _TimeSlice]) -> tuple[Layers, None]:
        if not stop_dates(option):
            return step(layers, *pair), None
        busy = pair[0].fresh | (pair[0].time < pair[1].time)  # else a repeated date
        return if_any(busy, step, lambda layers, *_: layers, layers, *pair), None

    def pick(index: int | slice) -> _TimeSlice:
        return jax.tree.map(lambda array: array[index], stops)

    first, last = pick(0), pick(-1)
    prices = grid.prices(last.clock)
    layers = induction.at_maturity(option, final(prices))
    layers = settle(layers, last, prices, expires=True)
    pairs = pick(slice(None, -1)), pick(slice(1, None))
    layers, _ = jax.lax.scan(jax.checkpoint(back, prevent_cse=False), layers, pairs, reverse=True)

    now = jax.tree.map(jnp.zeros_like, first.clock)
    held = [discount(0.0, first.time) * grid.expect_at_root(v, now, first.clock) for v in layers]
    value = _today(option, held, list(market.spot))
    if not option.exercise.continuous:
        return value
    remedy = "use a Bermudan, or bump the price"
    return gains.unless_it_jumps(value, prices, "of an American on a lattice", remedy)


def _stops(option: Option, grid: Nodes, steps: int) -> _TimeSlice:
    """The times after now at which the lattice has values, as shares of the life."""

    def share(dates: Array) -> Array:
        return jnp.minimum(divide(dates, option.maturity), 1.0)

    independent = isinstance(grid, Decoupled)
    count = steps if acts_at_every_step(option) or not independent else 1
    times = [jnp.arange(1, count + 1, dtype=option.maturity.dtype) / count]
    if independent:
        times += [share(dates) for dates in stop_dates(option)]
    time = jnp.sort(jnp.concatenate(times))
    fresh = jnp.diff(time, prepend=0) > SAME_TIME  # a smoothed check must not be made twice

    def among(dates: Array | None) -> Array:
        if dates is None:
            return fresh
        return fresh & (jnp.abs(time[:, None] - share(dates)) <= SAME_TIME).any(1)

    exercise = option.exercise
    exercisable = fresh & exercise.open_at(time * option.maturity)
    if exercise.early and not exercise.continuous:
        exercisable = among(exercise.dates)
    watched = [
        exercisable if t.effect == "touch" else among(t.times) & t.open_at(time * option.maturity)
        for t in option.triggers
    ]
    return _TimeSlice(grid.clocks(time), time, fresh, exercisable, watched)


def _today(option: Option, held: Layers, spot: list[Array]) -> Array:
    def includes_now(dates: Array) -> Array:
        return (dates <= SAME_TIME * option.maturity).any()

    def watched(trigger: Trigger) -> Array | bool:
        return trigger.watched_today if trigger.times is None else includes_now(trigger.times)

    dates = option.exercise.dates
    exercisable = option.exercise.continuous if dates is None else includes_now(dates)
    return induction.settle(option, held, spot, exercisable, watched)[-1]
