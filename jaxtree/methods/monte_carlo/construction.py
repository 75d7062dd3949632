"""The principal components construction, which spends the best dimensions where they matter most.

The shocks of a path are a rotation of its normal numbers, so their law is the same. The first
number of each factor moves the whole path, and later ones add ever faster cosines: nearly the
Karhunen-Loève expansion of a Brownian motion.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxtree.core.devices import on_cpu
from jaxtree.core.hashing import mixed
from jaxtree.core.numerics import divide, einsum, root
from jaxtree.core.solvers.factors import turned_towards
from jaxtree.methods.monte_carlo import sobol

Shocks = Float[Array, "steps factors lanes"]

MOST_COMPONENTS = 1100
"""With more steps, the rotation would cost more than it saves."""


class PathConstruction(NamedTuple):
    """Only the first `active` steps have a length, and so need shocks."""

    rotation: Float[Array, "steps components"] | None
    table: UInt32[Array, "components factors bits"]
    active: Array

    @classmethod
    def of(
        cls, times: Float[Array, " stages"], active: Array, factors: int, bits: int
    ) -> "PathConstruction":
        times, steps = jax.lax.stop_gradient(times), len(times) - 1
        weakness = np.outer((2 * np.arange(steps) + 1) ** 2, np.sqrt(1 + 8 * np.arange(factors)))
        ranks = weakness.ravel().argsort(kind="stable").argsort().reshape(steps, factors)
        table = jnp.asarray(sobol.directions(steps * factors, bits)[ranks])
        if not 1 < steps <= MOST_COMPONENTS:
            return cls(None, table, active)
        middles, used = jnp.arange(steps, dtype=times.dtype) + 0.5, jnp.arange(steps) < active
        count = jnp.maximum(active, 1).astype(times.dtype)
        components = jnp.cos(jnp.pi * jnp.outer(middles, middles) / count) * jnp.sqrt(2 / count)
        components *= used[:, None] & used
        # Where steps are uneven, a reflection turns the first component towards the long ones.
        phase = divide(times[:-1] + times[1:], 4 * times[-1])
        rotation = turned_towards(
            components, root(jnp.diff(times)) * jnp.cos(jnp.pi * phase) * used
        )
        return cls(rotation.astype(jnp.float32), table, active)

    def shocks(self, seeds: UInt32[Array, " 1"], indices: UInt32[Array, " lanes"]) -> Shocks:
        components = self.unordered(seeds, indices)
        return (
            components
            if self.rotation is None
            else einsum("sw,wfl->sfl", self.rotation, components)
        )

    def unordered(self, seeds: UInt32[Array, " 1"], indices: UInt32[Array, " lanes"]) -> Shocks:
        steps, factors, _ = self.table.shape

        def drawn(component: Array) -> Array:
            own = mixed(seeds, component * factors + jnp.arange(factors)[:, None])
            return sobol.normals(self.table[component], own, indices)

        if not on_cpu():
            components = jnp.arange(steps)
            is_active = (components < self.active)[:, None, None]
            return jnp.where(is_active, jax.vmap(drawn)(components), 0)
        empty = jnp.zeros((steps, factors, len(indices)), jnp.float32)
        return jax.lax.fori_loop(0, self.active, lambda i, found: found.at[i].set(drawn(i)), empty)
