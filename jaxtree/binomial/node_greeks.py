"""Delta and gamma from the nodes beside the root of a binomial tree."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.binomial.rollback import AROUND_ROOT, root_values
from jaxtree.binomial.schemes import Step
from jaxtree.binomial.tree import Tree
from jaxtree.contracts import claims
from jaxtree.core.numerics import divide, root
from jaxtree.method import Profile


def node_profile(tree: Tree) -> Profile:
    # With next to no variance the nodes coincide. Held just apart they give a slope, though no
    # curvature, and lopsided probabilities keep the mean and the variance.
    drift, jump, up = tree.step
    least = max(1e-7, jnp.finfo(jump.dtype).eps ** 0.6)
    apart, lean = jump > least, root(1 - (jump / least) ** 2)
    spread = drift + (2 * up - 1) * jump - lean * least, least, (1 + lean) / 2
    step = Step(*(jnp.where(apart, a, b) for a, b in zip(tree.step, spread, strict=True)))
    tree = dataclasses.replace(tree, step=step)
    price, delta, gamma = tree.each(_at_root, root_values(tree))
    now = tree.option.maturity == 0
    price = jnp.where(
        now & (not tree.option.barriers), tree.option.payoff.amount([tree.market.spot]), price
    )
    return Profile(price, delta, jnp.where(apart, gamma, 0.0))


def _at_root(tree: Tree, values: Array) -> Profile:
    """The parabola through the root and two neighbours on its own side of any boundary."""
    option, spot, now = tree.option, tree.market.spot, jnp.zeros_like(tree.spacing)
    moves = tree.forward(now, 0.0).centre * jnp.expm1(tree.spacing * jnp.asarray(AROUND_ROOT))
    regimes = [
        trigger.is_hit([spot + moves])
        for trigger in filter(claims.always_watched, claims.triggers(option))
    ]
    if option.exercise.early:
        amounts = option.payoff.amount([spot + moves])
        rounding = 64 * jnp.finfo(spot.dtype).eps * (spot + amounts)
        regimes.append((amounts > 0) & (jnp.abs(values - amounts) <= rounding))
    across = jnp.zeros(len(values), bool)
    for regime in regimes:
        across |= regime != regime[2]
    a = jnp.where(across[1] & ~across[3], 4, 1)
    b = jnp.where(across[3] & ~across[1], 0, 3)
    first, second = (divide(values[k] - values[2], moves[k]) for k in (a, b))
    curvature = divide(second - first, moves[b] - moves[a])
    return Profile(values[2], first - curvature * moves[a], 2 * curvature)
