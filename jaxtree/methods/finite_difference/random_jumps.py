"""Jumps at random times, on a line of nodes. Arrays have shape (nodes, lanes).

Between the nodes, and beyond them, the values V are taken as straight. So V is a sum of calls and
puts, one for each node at which its slope changes, and what a jump does to V is a matrix of their
prices (Carr and Madan, 1998). Any law of jumps has one, and it is exact for a straight V.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.core.numerics import divide, matmul
from jaxtree.markets.jumps import RandomJumps
from jaxtree.methods.finite_difference.adi import Direction, Plane
from jaxtree.methods.finite_difference.boundaries import Gaps


class Landings(NamedTuple):
    """`options` times half the second derivative, and `move` times the slope, make the change."""

    gaps: Gaps
    options: Float[Array, "nodes nodes"]
    move: Float[Array, "nodes 1"]

    @classmethod
    def of(cls, jumps: RandomJumps, net_levels: Float[Array, "nodes 1"]) -> "Landings":
        net_levels = jax.lax.stop_gradient(net_levels)
        gaps, rising = Gaps.of(net_levels), jnp.sign(net_levels[-1] - net_levels[0])
        logs, mean = jnp.log(jnp.where(net_levels > 0, net_levels, 1.0)), jumps.moment(1.0)
        moneyness, widths = logs.T - logs, gaps.before + gaps.after
        options = jumps.out_of_the_money(moneyness, jnp.where(moneyness >= 0, 1, -1))
        upper = divide(jnp.where(rising > 0, gaps.after, gaps.before), widths)
        options -= jnp.eye(len(logs), dtype=logs.dtype) * mean * upper  # which the slope counts
        return cls(gaps, net_levels * options * widths.T, rising * mean * net_levels)

    def change(self, values: Plane) -> Plane:
        """The mean change in V by one jump."""
        line = Direction(0, self.gaps, jnp.ones(()))
        return matmul(self.options, line.second_difference(values)) + self.move * line.slope(values)
