"""The Andersen-Broadie (2004) upper bound. For the gain g, and any martingale M from 0,

    price ≤ E max over t of (g(t) - M(t))

Along each outer path, inner paths value the policy at every stage, and those values make M. The
duality gap is the bound less the policy's own value.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.core.batches import anywhere
from jaxtree.core.hashing import mixed
from jaxtree.methods.monte_carlo.construction import PathConstruction
from jaxtree.methods.monte_carlo.longstaff_schwartz import ExercisePolicy
from jaxtree.methods.monte_carlo.path_pricer import PathPricer
from jaxtree.methods.monte_carlo.paths import Paths

OUTER, INNER = 32, 1024
"""Outer paths for each scrambling, and inner paths for each of their stages."""


def duality_gap(
    pricer: PathPricer, construction: PathConstruction, policy: ExercisePolicy, seed: Array
) -> Array:
    outer = construction.shocks(mixed(seed[None], 0), jnp.arange(OUTER, dtype=jnp.uint32))
    policies = policy.allowed.shape[1]

    def held(stage: Array, paths: Paths, lane: Array) -> Array:
        """What an outer path has paid, and will under the policy if it is held at this stage."""
        same = jax.tree.map(lambda array: jnp.repeat(array[..., lane, None], INNER, -1), paths)
        seeds = mixed(seed[None], stage, lane)
        shocks = jnp.roll(
            construction.unordered(seeds, jnp.arange(INNER, dtype=jnp.uint32)), stage, 0
        )
        return (
            pricer.run(same, shocks, lambda *a: policy.stops(pricer, *a), stage + 1).paid[0].mean()
        )

    def visit(stage: Array, paths: Paths, forgone: Array, gap: Array) -> tuple[Array, Array]:
        def value(lane: Array) -> Array:  # where exercise pays nothing, nobody is tempted
            return jax.lax.cond(
                anywhere(paths.gain[lane] > 0), held, lambda *_: 0 * gap[0], stage, paths, lane
            )

        holding = jax.lax.map(value, jnp.arange(OUTER))
        stopping = paths.paid[0] + paths.live[0] * paths.gain
        stops = policy.stops(pricer, stage, paths)[0]
        excess = jnp.where(stops, 0.0, stopping - holding) - forgone
        gap = jnp.where(paths.gain > 0, jnp.maximum(gap, excess), gap)
        return forgone + jnp.where(stops, stopping - holding, 0.0), gap

    def turn(state: tuple, this: tuple) -> tuple[tuple, None]:
        (paths, *sums), stage = state, this[0]
        paths = pricer.step(stage, paths, *this[1:])
        chooses = anywhere(policy.allowed[stage, 0])
        return (paths, *jax.lax.cond(chooses, visit, lambda *a: a[2:], stage, paths, *sums)), None

    start = pricer.today(OUTER, policies)
    stages = pricer.turns(outer)
    (_, forgone, gap), _ = jax.lax.scan(turn, (start, 0 * start.gain, 0 * start.gain), stages)
    return jnp.maximum(gap, -forgone).mean()
