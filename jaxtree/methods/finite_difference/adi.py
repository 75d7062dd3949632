"""Time steps on two factors, by Hundsdorfer and Verwer's alternating directions (ADI).

With A the diffusion operator times the step, and A₁ and A₂ its parts along each axis,

    (I - θA₁)(I - θA₂) P = A Vₖ,
    (I - θA₁)(I - θA₂) C = A (Vₖ + P/2) - P,        Vₖ₊₁ = Vₖ + P + C,

so the mixed derivative is explicit, and each solve is tridiagonal with the other axis as lanes.

An American's floor enters by a Lagrange multiplier (Ikonen and Toivanen, 2004). That cannot follow
exercise along a line, as on the peak of a call on the worst, so there the floor holds within each
solve. Beside a barrier, this would in turn clip the scheme's oscillations on one side only.

Central differences alone would leak across the diagonal at a high correlation. A product of second
differences, which vanishes with the gaps, takes that back: at 1, like nodes move together.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.core.devices import on_cpu
from jaxtree.core.loops import stacked
from jaxtree.core.numerics import divide, larger, root
from jaxtree.core.smoothing import neighbours
from jaxtree.core.solvers import tridiagonal
from jaxtree.core.solvers.tridiagonal import THETA, System
from jaxtree.methods.finite_difference.boundaries import (
    FAR,
    PDE,
    Boundary,
    Gaps,
    layers_of,
    may_peak,
    waiting_layer,
)
from jaxtree.methods.finite_difference.conditions import Values
from jaxtree.methods.finite_difference.dates import TimeSteps, elapsed, march

Plane = Float[Array, "first second"]
_State = tuple[Values, Plane | None]
"""The values, and for an American a rate in the last step: the Lagrange multiplier, or if the floor
holds within the solves, that at which the live layer changed."""


class Direction(NamedTuple):
    """The operator along one axis, over a step in which the level has this `variance`."""

    axis: int
    gaps: Gaps
    variance: Array

    def second_difference(self, values: Plane) -> Plane:
        """½ ∂²V/∂x²."""
        (before, after), (below, above) = self.gaps.rates, neighbours(values, self.axis)
        return before * (below - values) + after * (above - values)

    def slope(self, values: Plane) -> Plane:
        """√v ∂V/∂x."""
        below, above = neighbours(values, self.axis)
        return root(self.variance) * self.gaps.central * (above - below)

    def bend(self, values: Plane) -> Plane:
        """√v h ½ ∂²V/∂x², where h is the mean gap."""
        scale = root(self.variance * self.gaps.before * self.gaps.after)
        return scale * self.second_difference(values)

    def solved(self, right: Plane, floor: Plane | None) -> Plane:
        arrays = System(*self.gaps.rates, right), THETA * self.variance, floor
        system, scale, floor = jax.tree.map(lambda array: jnp.moveaxis(array, self.axis, 0), arrays)
        return jnp.moveaxis(tridiagonal.solve(system, scale, floor, True), 0, self.axis)


class ADI(NamedTuple):
    pde: PDE
    correlation: Array
    steps: Array
    grading: Array
    counts: TimeSteps
    reversible: bool

    @property
    def is_unrolled(self) -> bool:
        """Whether each layer and stage has its own code. It compiles too slowly for a gradient,
        and for parallel solves."""
        return on_cpu() and not self.reversible

    def __call__(self, values: Values) -> Values:
        """Steps go in groups, so that a gradient has fewer idle turns to skip."""
        group = round(self.counts.refinement)
        gaps = [Gaps.of(levels, axis) for axis, levels in enumerate(self.pde.levels)]

        def steps(state: _State, groups: Array) -> _State:
            def step(state: _State, done: Array) -> tuple[_State, None]:
                return self._step(gaps, *state, done), None

            counts = group * groups + jnp.arange(group, dtype=groups.dtype)
            return jax.lax.scan(step, state, counts)[0]

        american = self.pde.option.exercise.continuous
        state = values, jnp.zeros_like(values.layers[0]) if american else None
        groups, most = self.steps / group, self.counts.most // group
        return march(steps, state, groups, most, self.reversible, group=1)[0]

    def _step(self, gaps: list[Gaps], values: Values, rate: Plane | None, done: Array) -> _State:
        start, end = (elapsed(done + k, self.steps, self.grading) for k in (0, 1))
        length, now = end - start, self.pde._replace(elapsed=(start + end) / 2)
        layers, structure = jax.tree.flatten(values)
        boundaries = [now.boundary(layer, gaps) for layer in layers_of(now.option, values)]
        step = functools.partial(self._hundsdorfer_verwer, length)
        if rate is None:
            return structure.unflatten(self._each_layer(step, layers, boundaries)), None

        floor = functools.partial(self.pde._replace(elapsed=end).floor, boundaries[0], gaps)
        if may_peak(now.option) and not now.option.jumps:
            live = step(layers[0], boundaries[0], 0.0, floor, layers[0] + length * rate)
            return Values([live]), divide(live - layers[0], length)

        source = boundaries[0].where_free(length * rate, 0.0)
        held = step(layers[0], boundaries[0], source)
        live = larger(floor(held), held - source)
        if waiting_layer(now.option) == "parity":
            # What exercise adds to the live layer, the waiting one does not get.
            added = boundaries[1].where_free(live - held, 0)
            others = [step(layers[1], boundaries[1], source) + added]
        else:
            others = map(step, layers[1:], boundaries[1:])
        return structure.unflatten([live, *others]), divide(live - held + source, length)

    def _each_layer(
        self, step: Callable[..., Plane], layers: list[Plane], boundaries: list[Boundary]
    ) -> Iterable[Plane]:
        pairs = list(zip(layers, boundaries, strict=True))
        if self.is_unrolled or len(set(map(jax.tree.structure, pairs))) > 1:
            return map(step, layers, boundaries)
        together = jax.tree.map(lambda *own: jnp.stack(jnp.broadcast_arrays(*own)), *pairs)
        return stacked(lambda pair: step(*pair), together)

    def _hundsdorfer_verwer(
        self,
        length: Array,
        values: Plane,
        boundary: Boundary,
        source: Plane | float = 0.0,
        floor: Callable[[Plane], Plane] | None = None,
        guess: Plane | None = None,
    ) -> Plane:
        """A step of this share of the interval. It adds `source`; for the rest, see `PDE.floor`."""
        pairs = enumerate(zip(boundary.gaps, self.pde.variances, strict=True))
        first, second = (Direction(i, gaps, length * variance) for i, (gaps, variance) in pairs)

        def change(v: Plane) -> Plane:
            own = first.variance * first.second_difference(v)
            own += second.variance * second.second_difference(v)
            mixed = second.slope(first.slope(v)) + self.correlation * second.bend(first.bend(v))
            return boundary.where_free(own + self.correlation * mixed + source, 0.0)

        def stage(state: tuple[Plane, Plane], _: None) -> tuple[tuple[Plane, Plane], None]:
            """It adds P to a step of 0, and then C to a step of P."""
            step, guess = state
            right, least, halfway = change(values + step / 2) - step, None, None
            if floor is not None:
                # With no variance, the first solve would only clip what the second must spread.
                least = floor(guess) - (values + step)
                halfway = jnp.where(first.variance > 0, least - _above_rounding(values), -FAR)
            step += second.solved(first.solved(right, halfway), least)
            return (step, values + step), None

        values = boundary.imposed(values)
        start = jnp.zeros_like(values), values if guess is None else guess
        return jax.lax.scan(stage, start, length=2, unroll=self.is_unrolled)[0][1]


def _above_rounding(values: Plane) -> Plane:
    """A second solve that began exactly on its floor would leave its derivative to rounding."""
    return float(jnp.finfo(values.dtype).eps) ** (2 / 3) * jax.lax.stop_gradient(abs(values))
