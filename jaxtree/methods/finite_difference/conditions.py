"""Step conditions: what a contract does to the values on a mesh, on one date.

In order of time: an event moves the price, barriers are checked, an American may be exercised, a
dividend is paid, the price is fixed, a coupon is paid, and the holder may exercise. A rollback
applies these in reverse.

A kink or a jump seldom lies on a node. Each is averaged over the cells around a node, which leaves
an error that is smooth in its place, and that extrapolation removes (Pooley, Vetzal and Forsyth,
2003).
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.contracts.schedule import Schedule, Terms
from jaxtree.contracts.triggers import Layers, Trigger
from jaxtree.contracts.underlyings import Prices
from jaxtree.core import smoothing
from jaxtree.core.numerics import larger, root, total
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods import induction
from jaxtree.methods.finite_difference.dates import Date
from jaxtree.methods.finite_difference.jumps import Jump, across_jumps
from jaxtree.methods.payoff_jumps import JumpWidth, Payment

_SAMPLES = {1: 256, 2: 8}
"""For one asset and for two: the points along each axis at which a payoff is sampled by a node."""


class Values(NamedTuple):
    """At each node: the layers of `Trigger`, and what one unit of missed coupons is worth.

    The value is linear in the coupons that a schedule remembers, so they need no axis of their own.
    """

    layers: Layers
    owed: Array | None = None

    def with_live(self, live: Array) -> "Values":
        return self._replace(layers=[live, *self.layers[1:]])


class Observation(NamedTuple):
    """What the payoff sees at each node on a date, `before` and `after` any dividend and fixing.

    Kinks and jumps are averaged along the `axes`, of which a single price has none.
    """

    date: Date
    legs: list[OneAsset]
    before: Prices
    after: Prices
    axes: tuple[int, ...]
    fixes: Array | None = None

    @property
    def drops(self) -> Array:
        """Whether a dividend is paid."""
        date = self.date
        paid = [leg.pays_between(date.before, date.after, date.maturity) for leg in self.legs]
        return date.active & jnp.stack(jnp.broadcast_arrays(*paid)).any(0)

    @property
    def events(self) -> dict[int, Array]:
        """For each asset that has events: which of them come now."""
        date = self.date
        end = jnp.minimum(date.after, date.maturity)
        return {
            asset: date.active[:, None] & events.within(date.before, end)
            for asset, leg in enumerate(self.legs)
            if (events := leg.event_jumps) is not None
        }

    def cell(self, values: Array) -> Array:
        return smoothing.steepest_change(values, self.axes)

    def jump_at(self, trigger: Trigger, prices: Prices) -> Jump:
        """A price that has had no variance lies on its node, and is not averaged."""
        spread = [self.legs[axis].variance(self.date.time) > 0 for axis in self.axes]
        return Jump.of(trigger, prices, spread)


def at_maturity(option: Option, seen: Observation) -> Values:
    prices, threshold = seen.after, option.payoff.threshold
    if option.is_one_touch or not seen.axes:
        amount = option.payoff.amount(prices)
    elif threshold is None or len(prices) > 1:
        amount = _sampled_payoff(option, seen)
    else:
        amount = _exercised(option, jnp.zeros_like(prices[0]), prices, seen)
    layers = jnp.broadcast_arrays(*prices, *induction.at_maturity(option, amount))[len(prices) :]
    remembers = option.schedule is not None and not option.exercise.early
    return Values(list(layers), jnp.zeros_like(layers[0]) if remembers else None)


def on_date(
    option: Option,
    values: Values,
    seen: Observation,
    moved: Callable[[Values], Values] | None = None,
    jumped: Callable[[Values], Values] | None = None,
) -> Values:
    """The values just before a date, from those just after it.

    `moved` carries values back across the dividend and the fixing, if those move the nodes, and
    `jumped` across an event.
    """
    date, schedule, drops = seen.date, option.schedule, seen.drops
    terms = None if schedule is None else schedule.terms(date.matches(schedule.times).T[..., None])
    terms = None if terms is None else terms.at(0)
    first, last = _exercise_rights(option, seen, seen.fixes if terms is None else terms.due > 0)
    is_open = option.exercise.open_at(date.time) & (date.time > 0)

    # A schedule's levels, and so a note's barriers, apply to the prices that are fixed.
    watched = seen.before if schedule is None else seen.after
    dated = [(t, date.is_among(t.times)) for t in option.triggers if t.times is not None]
    jumps = functools.reduce(operator.or_, (now.any(-1) for now in seen.events.values()), False)
    crossed = [  # by a dividend or an event
        (t, (drops | jumps) & t.open_at(date.time))
        for t in option.continuous_triggers
        if any(leg.jump_dates for leg in seen.legs)
    ]
    levels = [(t, watched) for t, _ in dated] + [(t, seen.after) for t, _ in crossed]
    if schedule is not None and terms is not None:
        levels += [(t, seen.after) for t in schedule.triggers(terms)]

    def exercised(values: Values, allowed: Array | None, prices: Prices) -> Values:
        if allowed is None:
            return values
        held = values.layers[0]
        return values.with_live(jnp.where(allowed, _exercised(option, held, prices, seen), held))

    def given(hits: list[Array]) -> Values:
        found = after_exercise
        if schedule is not None and terms is not None:
            found = _paid(schedule, terms, found, *hits[-2:])
        for (trigger, now), hit in zip(crossed, hits[len(dated) :], strict=False):
            found = _checked(option, trigger, found, hit & now)
        found = exercised(found if moved is None else moved(found), first, seen.before)
        for (trigger, now), hit in zip(dated, hits, strict=False):
            found = _checked(option, trigger, found, hit & now, watched, is_open)
        return found

    after_exercise = exercised(values, last, seen.after)
    if seen.axes:
        values = across_jumps(given, [seen.jump_at(*level) for level in levels])
    else:
        values = given([trigger.is_hit(prices) for trigger, prices in levels])
    if jumped is not None and seen.events:
        values = jumped(values)
        if option.exercise.continuous and not option.is_one_touch:
            was_open = option.exercise.open_at(date.time - 4 * date.slack)
            values = exercised(values, jnp.logical_and(jumps, was_open), seen.before)
    for trigger in option.continuous_triggers:  # not averaged, since the next steps stop on them
        hit = trigger.is_hit(seen.before) & trigger.open_at(date.time) & date.active
        values = _checked(option, trigger, values, hit)
    return values


def _exercise_rights(
    option: Option, seen: Observation, fixes: Array | None
) -> tuple[Array | None, Array | None]:
    """Whether the holder may exercise before a date's dividend and fixing, and after. None: never.

    The time steps see to an American's right after them, and the payoff to that at maturity.
    """
    exercise, date = option.exercise, seen.date
    if not exercise.early or option.is_one_touch:
        return None, None
    if exercise.continuous:
        first = exercise.open_at(date.time) & seen.drops
        if fixes is not None:
            first = jnp.where(fixes, exercise.open_at(date.time - 4 * date.slack), first)
        return first, None
    assert exercise.dates is not None
    due, early = date.is_among(exercise.dates), date.time < date.maturity
    first = due & (early | seen.drops)
    return (first, None) if fixes is None else (first & ~fixes, due & early & fixes)


def _exercised(option: Option, held: Array, prices: Prices, seen: Observation) -> Array:
    """The better of holding and exercise."""
    threshold = option.payoff.threshold
    if not seen.axes:
        return larger(option.gain(prices), held)
    if threshold is not None and threshold.jumps:
        beyond = threshold.side * (threshold.level(prices) - threshold.strike)
        weight = smoothing.step(beyond, seen.cell(beyond))
        inside = larger(threshold.cash, held)
        outside = held if option.schedule is None else larger(0.0, held)
        return outside + weight * (inside - outside)
    excess, payment = option.gain(prices) - held, Payment(option.payoff, early=True)
    if payment.may_jump(prices):
        slope = root(total(smoothing.lesser_change(excess, axis) ** 2 for axis in seen.axes))
        return payment.smoothed(
            prices,
            JumpWidth([seen.cell(own) for own in prices]),
            lambda gain: held + smoothing.averaged_positive_part(gain - held, slope),
        )
    return held + smoothing.averaged_positive_part(excess, seen.cell(excess))


def _checked(
    option: Option,
    trigger: Trigger,
    values: Values,
    hit: Array,
    prices: Prices = (),
    exercisable: Array | bool = False,
) -> Values:
    outcome = induction.just_before(option, trigger, values.layers, prices, exercisable)
    layers = [jnp.where(hit, new, old) for new, old in zip(outcome, values.layers, strict=True)]
    if values.owed is None or trigger.effect == "in":
        return values._replace(layers=layers)
    return Values(layers, jnp.where(hit, 0.0, values.owed))


def _paid(schedule: Schedule, terms: Terms, values: Values, pays: Array, ends: Array) -> Values:
    due, owed = terms.due > 0, values.owed
    pays, ends = due & pays, due & ends
    if owed is None:
        coupon = jnp.where(pays, terms.coupon, 0.0)
    else:  # a date's coupon is as good as one more that is owed
        owed = jnp.where(pays, 1.0, jnp.where(ends, 0.0, jnp.where(due, schedule.memory, 1) * owed))
        coupon = terms.coupon * owed
    return Values([coupon + jnp.where(ends, terms.end_amount, v) for v in values.layers], owed)


def _sampled_payoff(option: Option, seen: Observation) -> Array:
    """The mean around each node, of a payoff whose kinks are unknown or cross each other."""
    prices, threshold, count = seen.after, option.payoff.threshold, _SAMPLES[len(seen.after)]
    points = (np.arange(count) + 0.5) * 2 / count - 1
    offsets = np.array(list(itertools.product(points, repeat=len(prices))))
    weights = (1 - abs(offsets)).prod(1) * (2 / count) ** len(prices)
    cells = [seen.cell(own) for own in prices]

    def amount(points: Prices) -> Array:
        if threshold is None:
            return Payment(option.payoff).smoothed(points, JumpWidth(cells))
        beyond = threshold.side * (threshold.level(points) - threshold.strike)
        spacing = seen.cell(threshold.level(prices)) * 2 / count
        if threshold.jumps:
            return threshold.cash * smoothing.step(beyond, spacing)
        return smoothing.averaged_positive_part(beyond, spacing)

    def add(mean: Array, row: Array) -> tuple[Array, None]:
        weights, *offsets = row[..., None, None]
        each = zip(prices, offsets, cells, strict=True)
        points = [larger(own / 8, own + offset * cell) for own, offset, cell in each]
        return mean + (weights * amount(points)).sum(0), None

    table = np.column_stack([weights, offsets]).reshape(len(offsets) // count, count, -1)
    rows = jnp.asarray(table.swapaxes(1, 2), prices[0].dtype)
    zero = jnp.zeros(jnp.broadcast_shapes(*(own.shape for own in prices)), rows.dtype)
    return jax.lax.scan(jax.checkpoint(add, prevent_cse=False), zero, rows)[0]
