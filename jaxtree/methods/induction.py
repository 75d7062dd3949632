"""What every backward induction does at a node: pay at maturity, exercise, and check barriers."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.contracts.triggers import Layers, Trigger
from jaxtree.contracts.underlyings import Prices
from jaxtree.core.numerics import larger


def first_after_today(dates: list[Array], maturity: Array) -> Array:
    firsts = (jnp.where(times > 0, times, jnp.inf).min(-1) for times in dates)
    return functools.reduce(jnp.minimum, firsts, maturity)


def just_before(
    option: Option, trigger: Trigger, layers: Layers, prices: Prices, exercisable: Array | bool
) -> Layers:
    """The layers as the trigger is about to be hit. One can exercise just before a knock-out."""
    live, *rest = trigger.outcome(layers)
    if trigger.effect == "out" and exercisable is not False and not option.is_one_touch:
        live = jnp.where(exercisable, larger(option.gain(prices), live), live)
    return [live, *rest]


def at_maturity(option: Option, amount: Array) -> Layers:
    """The layers at maturity, before any trigger is checked. Of several rebates, one is paid."""
    rebates = [barrier.rebate for barrier in option.barriers if barrier.knocks_in]
    if not rebates:
        return [amount]
    return jnp.broadcast_arrays(amount, functools.reduce(larger, rebates))


def settle(
    option: Option,
    layers: Layers,
    prices: Prices,
    exercisable: Array | bool,
    watched: Callable[[Trigger], Array | bool],
    gain: Array | None = None,
    hit: Callable[[Trigger], Array] | None = None,
) -> Layers:
    """The layers at nodes where the holder may exercise and then the triggers are checked.

    `gain` is what exercise pays, if not the payoff of these prices. `hit` gives a trigger's weight
    at each node, if it is not simply hit or not.
    """
    if exercisable is not False and not option.is_one_touch:
        best = larger(option.gain(prices) if gain is None else gain, layers[0])
        layers = [
            best if exercisable is True else jnp.where(exercisable, best, layers[0]),
            *layers[1:],
        ]
    for trigger in option.triggers:
        armed = watched(trigger) & (exercisable if trigger.effect == "touch" else True)
        if armed is not False:
            layers = trigger.apply(
                layers, trigger.is_hit(prices) & armed if hit is None else hit(trigger) * armed
            )
    return layers
