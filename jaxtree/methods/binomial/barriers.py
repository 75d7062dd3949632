"""Continuously watched barriers that lie between the nodes.

Checking only at nodes moves a barrier out to the next node, which makes prices converge slowly and
in a sawtooth. Here a move that would cross the barrier stops on it. That is done by giving the
child beyond the barrier the value extrapolated from its sibling through the barrier.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.contracts.triggers import Layers, Trigger
from jaxtree.core.numerics import divide
from jaxtree.methods.binomial.tree import BinomialTree, NodeRow
from jaxtree.methods.induction import just_before


class BarrierCrossing(NamedTuple):
    """The parent whose children straddle a barrier, and the factor from inner to outer child."""

    parent: Array
    factor: Array


def distance(trigger: Trigger, lognormal_part: Array, escrow: Array | float) -> Array:
    """The log distance to the trigger, which is negative beyond it."""
    level = jnp.maximum(trigger.level - escrow, 1e-12 * lognormal_part)
    return trigger.side * jnp.log(level / lognormal_part)


def crossing(
    tree: BinomialTree, trigger: Trigger, parents: NodeRow, children: NodeRow
) -> BarrierCrossing:
    """For steps whose first parent and first child have had the same number of up moves."""
    up, side = tree.step.up, trigger.side
    gap = divide(distance(trigger, *children), tree.spacing)  # in nodes, from the middle child
    inner = jnp.ceil(gap) - 1
    outward = up if side > 0 else 1 - up
    drift = gap - side * up - divide(distance(trigger, *parents), tree.spacing)
    # exp(-2 drift x / variance) is a martingale, so the extrapolation is linear in it.
    bend = jnp.clip(2 * divide(drift, up * (1 - up)), -20, 20)
    bend = jnp.where(jnp.abs(bend) < 1e-6, 1e-6, bend)
    factor = divide(jnp.expm1(-bend * (gap - inner - 1)), jnp.expm1(-bend * (gap - inner)))
    parent = tree.width // 2 + side * inner - (1 if side < 0 else 0)
    parent = jnp.where(tree.spacing > 0, parent, -1)
    return BarrierCrossing(parent, jnp.maximum(factor, -divide(1 - outward, outward)))


def stop_at_barrier(
    option: Option,
    trigger: Trigger,
    at: BarrierCrossing,
    exercisable: Array | bool,
    downs: Layers,
    ups: Layers,
) -> tuple[Layers, Layers]:
    """The values of each parent's down and up child, with the one beyond the barrier replaced."""
    inner, outer = (downs, ups) if trigger.side > 0 else (ups, downs)
    here = jnp.arange(len(downs[0])) == at.parent
    if trigger.effect == "touch":
        here &= exercisable
    levels = [
        just_before(option, trigger, side, [trigger.level], exercisable) for side in (inner, outer)
    ]
    outer = [
        jnp.where(here, outer_level + at.factor * (inside - inner_level), outside)
        for inside, outside, inner_level, outer_level in zip(inner, outer, *levels, strict=True)
    ]
    return (inner, outer) if trigger.side > 0 else (outer, inner)
