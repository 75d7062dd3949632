"""What happens to the values on a grid at one moment: the payoff, exercise, and barrier checks.

A kink or a jump seldom lies on a node. Each is averaged over the two cells around a node, which
leaves an error that is smooth in its place and that extrapolation removes. Today is not averaged.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.contracts.triggers import Layers
from jaxtree.core import smoothing
from jaxtree.core.numerics import divide, larger
from jaxtree.methods import induction
from jaxtree.methods.finite_difference.mesh import Nodes

_POINTS = 256
"""Points at which a payoff of unknown shape is sampled around each node."""


def at_maturity(option: Option, prices: Nodes, prices_drop: Array) -> Layers:
    soft, payoff = option.maturity > 0, option.payoff
    amount = payoff.amount([prices])
    if payoff.threshold is None:
        offsets = (np.arange(_POINTS) + 0.5) * 2 / _POINTS - 1
        weights = (1 - abs(offsets)) / (1 - abs(offsets)).sum()
        offsets, weights = (jnp.asarray(a[:, None, None], prices.dtype) for a in (offsets, weights))
        around = larger(prices / 8, prices + offsets * smoothing.change(prices))
        amount = jnp.where(soft, (weights * payoff.amount([around])).sum(0), amount)
    elif not option.is_one_touch:
        amount = _exercised(option, jnp.zeros_like(prices), prices, soft)
    _, *layers = jnp.broadcast_arrays(prices, *induction.at_maturity(option, amount))
    return _continuous_checks(option, layers, prices, option.maturity, soft & prices_drop)


def on_date(
    option: Option,
    layers: Layers,
    prices: Nodes,
    ex_dividend: Nodes,
    time: Array,
    falls_now: Callable[[Array], Array],
    prices_drop: Array,
) -> Layers:
    """The layers just before `time`, from those just after it. `prices` are before any dividend."""
    exercise, soft = option.exercise, time > 0
    is_open = exercise.open_at(time)
    if exercise.continuous:  # beyond a barrier, a span leaves what exercise on it would pay
        layers = _continuous_checks(option, layers, ex_dividend, time)
    if exercise.early and not option.is_one_touch:
        allowed = is_open & prices_drop
        if not exercise.continuous and exercise.dates is not None:
            # The payoff stands for exercise at maturity, unless a dividend comes between.
            allowed = falls_now(exercise.dates) & ((time < option.maturity) | prices_drop)
        layers = [
            jnp.where(allowed, _exercised(option, layers[0], prices, soft), layers[0]),
            *layers[1:],
        ]
    for trigger in option.triggers:
        if trigger.times is None:
            continue
        beyond = trigger.side * (prices - trigger.level)
        hit = jnp.where(
            soft, smoothing.step(beyond, smoothing.change(prices)), trigger.is_hit([prices])
        )
        outcome = induction.just_before(option, trigger, layers, prices, is_open & soft)
        hit *= falls_now(trigger.times)
        layers = [old + hit * (new - old) for old, new in zip(layers, outcome, strict=True)]
    return _continuous_checks(option, layers, prices, time)


def cut_between_nodes(option: Option, layers: Layers, prices: Nodes, drift: Array) -> Layers:
    """The layers at maturity, after a last span with this log `drift` and no variance.

    No move then stops on a barrier, and the payoff's jump there is carried back whole. So the last
    node inside counts for all the way to the barrier, and not for half a cell.
    """
    if option.exercise.continuous and not option.is_one_touch:
        return layers  # exercise on the barrier leaves no jump
    for trigger in option.continuous_triggers:
        inside, hit = trigger.side * (trigger.level - prices), 0.0
        for other in smoothing.neighbours(prices, 0):
            is_last = trigger.is_hit([other]) & ~trigger.is_hit([prices])
            hit += is_last * (0.5 - divide(inside, jnp.abs(other - prices)))
        # The span before has a wall of its own, which does this work unless the drift is away.
        away = larger(0.0, trigger.side * drift) * trigger.level
        share = jax.lax.stop_gradient(divide(away, away + jnp.abs(inside)))
        layers = trigger.apply(layers, hit * share * trigger.open_at(option.maturity))
    return layers


def _continuous_checks(
    option: Option, layers: Layers, prices: Nodes, time: Array, soft: Array | None = None
) -> Layers:
    """Hard ones, since a span stops moves on the barrier; `soft` where a dividend crosses it."""
    for trigger in option.continuous_triggers:
        hit = trigger.is_hit([prices])
        if soft is not None:
            blurred = smoothing.step(
                trigger.side * (prices - trigger.level), smoothing.change(prices)
            )
            hit = jnp.where(soft & (trigger.side < 0), blurred, hit)
        layers = trigger.apply(layers, hit * trigger.open_at(time))
    return layers


def _exercised(option: Option, held: Nodes, prices: Nodes, soft: Array) -> Nodes:
    """The better of holding and exercise."""
    payoff, threshold = option.payoff, option.payoff.threshold
    if threshold is not None and threshold.jumps:
        beyond = threshold.side * (threshold.level([prices]) - threshold.strike)
        weight = smoothing.step(beyond, smoothing.change(beyond))
        blurred = held + weight * (larger(threshold.cash, held) - held)
        return jnp.where(soft, blurred, larger(payoff.amount([prices]), held))
    gain = payoff.gain([prices]) - held
    return held + smoothing.averaged_positive_part(gain, soft * smoothing.change(gain))
