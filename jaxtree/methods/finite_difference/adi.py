"""One step back in time on a plane of nodes, by Hundsdorfer and Verwer's alternating directions.

The mixed derivative is explicit, and each asset's own is one tridiagonal solve with the other's
nodes as lanes. Values are in today's money, so that the equation is a pure diffusion.

Central differences alone would leak across the diagonal at a high correlation. A product of second
differences, which vanishes with the gaps, takes that back: at 1, like nodes move together.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.core.numerics import divide, larger, root
from jaxtree.core.smoothing import neighbours
from jaxtree.core.solvers import tridiagonal
from jaxtree.core.solvers.tridiagonal import STAGE, System

Values = Float[Array, "first second"]
Column = Float[Array, "nodes 1"]


class Axis(NamedTuple):
    """One asset's moves over a step. Nodes beyond a barrier are `pinned`.

    `before` and `after` are its rates for a unit of `variance`, and `noise` is its deviation over
    the distance between a node's two neighbours. `lean` is its deviation times the mean gap.
    """

    before: Column
    after: Column
    variance: Column
    noise: Column
    lean: Column
    pinned: Column

    @classmethod
    def of(cls, levels: Column, variance: Column, walls: list[Column]) -> "Axis":
        """Each wall is the nodes' distance inside a barrier, on which a move across it stops."""
        gaps = [jnp.abs(other - levels) for other in neighbours(levels, 0)]
        moving, pinned = (gaps[0] > 0) & (gaps[1] > 0), jnp.zeros(levels.shape, bool)
        for inside in walls:
            pinned |= inside <= 0
            crossed = (other <= 0 for other in neighbours(inside, 0))
            gaps = [
                jnp.where(meets, jnp.clip(inside, 1e-3 * gap, gap), gap)
                for gap, meets in zip(gaps, crossed, strict=True)
            ]
        across = divide((moving & ~pinned).astype(levels.dtype), gaps[0] + gaps[1])
        below, above = (divide(across, gap) for gap in gaps)
        noise, lean = root(variance) * across, root(variance * gaps[0] * gaps[1])
        return cls(below, above, variance, noise, lean, pinned)

    def along(self, values: Values, axis: int) -> tuple[Values, Values, Values]:
        """Half the values' curvature times the variance; their slope times `noise`; their bend."""
        before, after, variance, noise, lean, _ = (array.T if axis else array for array in self)
        below, above = neighbours(values, axis)
        curvature = before * (below - values) + after * (above - values)
        return variance * curvature, noise * (above - below), lean * curvature

    def solved(self, right: Values) -> Values:
        return tridiagonal.solve(System(self.before, self.after, right), STAGE * self.variance)


class Plane(NamedTuple):
    first: Axis
    second: Axis
    correlation: Array

    @property
    def pinned(self) -> Array:
        return self.first.pinned | self.second.pinned.T

    def stepped(self, values: Values, source: Values | float) -> Values:
        """`source` is what the step adds besides. Pinned nodes keep their values."""
        start = self._change(values, source)
        predicted = self._implicit(start)
        end = self._change(values + predicted, source)
        return values + predicted + self._implicit((start + end) / 2 - predicted)

    def _change(self, values: Values, source: Values | float) -> Values:
        (own, slope, bend), other = self.first.along(values, 0), self.second.along(values, 1)[0]
        mixed = self.second.along(slope, 1)[1] + self.correlation * self.second.along(bend, 1)[2]
        return jnp.where(self.pinned, 0.0, own + other + self.correlation * mixed + source)

    def _implicit(self, change: Values) -> Values:
        return self.second.solved(self.first.solved(change).T).T


def exercised(held: Values, gain: Values, push: Values) -> tuple[Values, Values]:
    """The values, and what keeps them above the gain (Ikonen and Toivanen, 2004).

    `held` was stepped with the last `push` as its source.
    """
    return larger(gain, held - push), larger(0.0, push + gain - held)
