"""Dates on a binomial tree: exercise, barrier checks and cash dividends.

A date seldom falls on a stage. The values of the next stage are diffused back to the date, the
event is applied there, at that date's prices, and the change that it made is carried forward again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.contracts.triggers import Layers, Trigger
from jaxtree.core import smoothing
from jaxtree.core.numerics import capped_exp, divide, larger
from jaxtree.core.solvers.interpolation import cubic_at
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.methods.binomial.barriers import distance
from jaxtree.methods.binomial.tree import BinomialTree, NodeRow
from jaxtree.methods.payoff_jumps import JumpWidth, Payment

_EXERCISE, _DIVIDEND, NOTHING = -1, -2, -3


class Event(NamedTuple):
    """`kind` is one of the constants above, or the index of the trigger that is checked."""

    time: Array
    kind: Array
    dividend: Array
    paid: Array


def dates_by_kind(option: Option, market: BlackScholes) -> dict[int, Array]:
    """On one date, barriers are checked first, and a dividend is paid last."""
    dates = dict(enumerate(trigger.times for trigger in option.triggers))
    dates[_EXERCISE] = option.exercise.dates
    dates[_DIVIDEND] = None if market.dividends is None else market.dividends.times
    return {kind: times for kind, times in dates.items() if times is not None}


def events_of(tree: BinomialTree) -> Event | None:
    """All events, the latest first."""
    dates, maturity = dates_by_kind(tree.option, tree.market), tree.option.maturity
    if not dates:
        return None
    time = jnp.concatenate(list(dates.values()))
    kind = jnp.concatenate([jnp.full(len(times), kind) for kind, times in dates.items()])
    dividend = jnp.zeros_like(time)
    if _DIVIDEND in dates:
        dividend = dividend.at[-len(dates[_DIVIDEND]) :].set(tree.market.dividend_values(maturity))
    order = jnp.argsort(time, stable=True)
    time, kind, dividend = time[order], kind[order], dividend[order]
    repeated = (jnp.diff(time, prepend=-1.0) == 0) & (kind == jnp.roll(kind, 1))
    # The payoff stands for exercise at maturity, unless a dividend on that day comes between.
    final = (kind == _EXERCISE) & (time >= maturity) & ~((time >= maturity) & (dividend > 0)).any()
    kind = jnp.where(jnp.where(kind == _DIVIDEND, dividend == 0, repeated) | final, NOTHING, kind)
    time = jnp.where(time <= maturity, time, maturity)
    return jax.tree.map(jnp.flip, Event(time, kind, dividend, jnp.cumsum(dividend)))


def apply(tree: BinomialTree, event: Event, layers: Layers, stage: Array, lowest: Array) -> Layers:
    """The layers of `stage`, as they must be for the steps before it to take in the event."""
    up, market = tree.step.up, tree.market
    spread = (stage - tree.position(event.time)) * up * (1 - up) / 2
    discount = jnp.exp(market.log_discount(tree.time(stage)) - market.log_discount(event.time))
    log_returns = tree.log_return(stage, lowest + jnp.arange(tree.width), event.time)
    after = [discount * _diffuse(layer, spread) for layer in layers]
    before = _on_the_date(tree, event, after, log_returns)
    return [
        jnp.where(event.kind == NOTHING, layer, layer + _diffuse(new - old, -spread) / discount)
        for layer, new, old in zip(layers, before, after, strict=True)
    ]


def _diffuse(values: Array, spread: Array) -> Array:
    below, above = smoothing.neighbours(values)
    return values + spread * (below - 2 * values + above)


def _on_the_date(tree: BinomialTree, event: Event, layers: Layers, log_returns: Array) -> Layers:
    option, ladder = tree.option, capped_exp(log_returns)
    row = tree.forward(event.time, event.paid - event.dividend)
    exercisable = event.kind == _EXERCISE
    if tree.market.dividends is not None:
        ex_dividend = tree.forward(event.time, event.paid)
        is_open = (event.dividend > 0) & option.exercise.open_at(event.time)
        exercisable |= is_open
        layers = tree.settle(layers, tree.prices(ex_dividend, ladder), is_open)
        if not tree.market.lognormal:
            layers = _drop(tree, layers, log_returns, row.centre / ex_dividend.centre)
    if option.exercise.early:
        exercised = _exercise(tree, event, layers[0], row, ladder)
        layers = [jnp.where(exercisable, exercised, layers[0]), *layers[1:]]
    for kind, trigger in enumerate(option.triggers):
        if not trigger.continuous:
            hit = _hit(tree, event, trigger, row, ladder)
            layers = trigger.apply(layers, hit * (event.kind == kind))
    return tree.settle(layers, tree.prices(row, ladder), False)


def _hit(tree: BinomialTree, event: Event, trigger: Trigger, row: NodeRow, ladder: Array) -> Array:
    sharp = trigger.is_hit([tree.prices(row, ladder)]).astype(ladder.dtype)
    if not tree.smooth:
        return sharp
    soft = smoothing.step(-distance(trigger, row.centre * ladder, row.escrow), tree.spacing)
    return jnp.where(event.time > 0, soft, sharp)


def _exercise(tree: BinomialTree, event: Event, held: Array, row: NodeRow, ladder: Array) -> Array:
    option, threshold = tree.option, tree.option.plain_threshold
    if threshold is not None and threshold.jumps:
        strike = Trigger("touch", int(threshold.side), 0, threshold.strike, threshold.cash, None)
        taken = threshold.cash if option.is_one_touch else larger(threshold.cash, held)
        return held + _hit(tree, event, strike, row, ladder) * (taken - held)
    payment, prices = Payment(option.payoff, early=True), [tree.prices(row, ladder)]
    is_spread = event.time > 0
    change = smoothing.lesser_change if payment.may_jump(prices) else smoothing.change
    slope = change(payment(prices) - held, 0) * (tree.smooth & is_spread)
    return payment.smoothed(
        prices,
        JumpWidth([jnp.where(is_spread, tree.spacing * row.centre * ladder, 0.0)]),
        lambda gain: held + smoothing.positive_part(gain - held, slope),
        only_slopes=not tree.smooth,
    )


def _drop(tree: BinomialTree, layers: Layers, log_returns: Array, ratio: Array) -> Layers:
    """The values where each node lands as the forward falls by `ratio`, by cubic interpolation."""
    landing = jnp.log1p(jnp.maximum(jnp.expm1(log_returns) * ratio, 1e-6 - 1))
    nodes = jnp.arange(tree.width)
    place = nodes + divide(landing - log_returns, tree.spacing) * (ratio != 1)
    return [cubic_at(layer, jnp.clip(place, 1, tree.width - 2), 0) for layer in layers]
