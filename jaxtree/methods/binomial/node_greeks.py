"""Delta and gamma from the nodes beside the root of a binomial tree."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.core.numerics import root
from jaxtree.methods.binomial.rollback import root_values
from jaxtree.methods.binomial.schemes import Step
from jaxtree.methods.binomial.tree import Tree
from jaxtree.methods.method import SpotGreeks
from jaxtree.methods.stencil import AROUND_SPOT, parabola


def node_profile(tree: Tree) -> SpotGreeks:
    # With next to no variance the nodes coincide. Held just apart they give a slope, though no
    # curvature, and lopsided probabilities keep the mean and the variance.
    drift, jump, up = tree.step
    least = max(1e-7, jnp.finfo(jump.dtype).eps ** 0.6)
    apart, lean = jump > least, root(1 - (jump / least) ** 2)
    spread = drift + (2 * up - 1) * jump - lean * least, least, (1 + lean) / 2
    step = Step(*(jnp.where(apart, a, b) for a, b in zip(tree.step, spread, strict=True)))
    tree = dataclasses.replace(tree, step=step)
    price, delta, gamma, _ = tree.each(_at_root, root_values(tree))
    now = tree.option.maturity == 0
    price = jnp.where(
        now & (not tree.option.barriers), tree.option.payoff.amount([tree.market.spot]), price
    )
    return SpotGreeks(price, delta, jnp.where(apart, gamma, 0.0))


def _at_root(tree: Tree, values: Array) -> SpotGreeks:
    now = jnp.zeros_like(tree.spacing)
    moves = tree.forward(now, 0.0).centre * jnp.expm1(tree.spacing * jnp.asarray(AROUND_SPOT))
    return SpotGreeks(*parabola(tree.option, tree.market.spot, moves, values))
