"""The values at the last stage of a binomial tree."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.triggers import Layers
from jaxtree.core import smoothing
from jaxtree.core.numerics import divide, root
from jaxtree.methods import induction
from jaxtree.methods.analytic.black import black
from jaxtree.methods.binomial.barriers import distance
from jaxtree.methods.binomial.tree import BinomialTree, NodeRow
from jaxtree.methods.payoff_jumps import JumpWidth, Payment

_POINTS, _REACH = 80, 5.5
"""Points, and standard deviations each way, of the integral over the smoothed last steps."""


def last_values(tree: BinomialTree, row: NodeRow, ladder: Array) -> Layers:
    """The layers at the nodes `ladder` of `row`, which lies at the tree's top stage."""
    option, prices = tree.option, tree.prices(row, ladder)
    if tree.smooth:
        layers = _over_last_step(tree, row, ladder)
    else:
        cells = JumpWidth([tree.spacing * row.centre * ladder])
        amount = Payment(option.payoff).smoothed([prices], cells, only_slopes=True)
        layers = induction.at_maturity(option, amount)
    exercisable = option.exercise.open_at(tree.time(tree.top))
    return tree.settle(layers, prices, exercisable)


def _over_last_step(tree: BinomialTree, row: NodeRow, ladder: Array) -> Layers:
    option, market, start = tree.option, tree.market, tree.time(tree.top)
    maturity, threshold = option.maturity, option.plain_threshold
    forward = row.centre * ladder * jnp.exp(market.carry(maturity) - market.carry(start))
    variance = market.variance(maturity) * tree.integrated / tree.steps
    deviation = root(variance)
    discount = jnp.exp(market.log_discount(maturity) - market.log_discount(start))
    triggers = option.triggers
    if threshold is not None and not triggers:
        return [discount * black(threshold, forward, deviation)]

    cell = 2 * _REACH / _POINTS
    z = (jnp.arange(_POINTS, dtype=forward.dtype)[:, None] - (_POINTS - 1) / 2) * cell
    if threshold is not None:  # keep the strike on the border of two cells
        ratio = jnp.maximum(threshold.strike, 1e-12 * forward) / forward
        strike = divide(jnp.log(ratio) + variance / 2, deviation)
        z += strike - cell * jnp.round(strike / cell)
    weights = jax.nn.softmax(-(z**2) / 2, axis=0)
    final = forward * jnp.exp(deviation * z - variance / 2)
    amount = Payment(option.payoff).smoothed([final], JumpWidth([cell * deviation * final]))
    layers = induction.at_maturity(option, amount)
    for trigger in (trigger for trigger in triggers if trigger.continuous):
        before = jnp.maximum(distance(trigger, row.centre * ladder, row.escrow), 0)
        after = smoothing.positive_part(distance(trigger, final, 0.0), cell * deviation)
        bridge = jnp.exp(jnp.minimum(-2 * divide(before * after, variance), 1))  # a Brownian one
        hit = jnp.where(variance > 0, bridge, before * after <= 0)
        exercisable = option.exercise.open_at(start)
        hit *= exercisable if trigger.effect == "touch" else 1
        outcomes = induction.just_before(option, trigger, layers, [trigger.level], exercisable)
        pairs = zip(layers, outcomes, strict=True)
        layers = [value + hit * (outcome - value) for value, outcome in pairs]
    return [discount * (weights * layer).sum(0) for layer in layers]
