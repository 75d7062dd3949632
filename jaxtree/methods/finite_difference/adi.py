"""Time steps on two factors, by Hundsdorfer and Verwer's alternating directions (ADI).

With A the diffusion operator times the step, and A₁ and A₂ its parts along each axis,

    (I - θA₁)(I - θA₂) P = A Vₖ,
    (I - θA₁)(I - θA₂) C = A (Vₖ + P/2) - P,        Vₖ₊₁ = Vₖ + P + C,

so the mixed derivative is explicit, and each solve is tridiagonal with the other axis as lanes.

An American's floor holds within each solve, or else enters by a Lagrange multiplier (Ikonen and
Toivanen, 2004). The multiplier is cheaper, but cannot follow exercise along a line, as on the peak
of a call on the worst, nor where a variance is nearly 0.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.core.devices import on_cpu
from jaxtree.core.loops import stacked
from jaxtree.core.numerics import divide, larger, smaller
from jaxtree.core.smoothing import neighbours
from jaxtree.core.solvers import tridiagonal
from jaxtree.core.solvers.tridiagonal import THETA, System
from jaxtree.methods.finite_difference.boundaries import (
    FAR,
    PDE,
    Boundary,
    Gaps,
    layers_of,
    waiting_layer,
)
from jaxtree.methods.finite_difference.conditions import Values
from jaxtree.methods.finite_difference.dates import TimeSteps, elapsed, march

Plane = Float[Array, "first second"]
_State = tuple[Values, Plane | None]
"""The values, and for an American a rate in the last step: the Lagrange multiplier, or if the floor
holds within the solves, that at which the live layer changed."""


class Direction(NamedTuple):
    """The operator along one axis, over a step in which the factor has this `variance`.

    Its `drift` is towards the later nodes.
    """

    axis: int
    gaps: Gaps
    variance: Array
    drift: Array | None = None

    def change(self, values: Plane) -> Plane:
        diffused = self.variance * self.second_difference(values)
        return diffused if self.drift is None else diffused + self.drift * self.slope(values)

    def second_difference(self, values: Plane) -> Plane:
        """½ ∂²V/∂x²."""
        (before, after), (below, above) = self.gaps.rates, neighbours(values, self.axis)
        return before * (below - values) + after * (above - values)

    def slope(self, values: Plane) -> Plane:
        below, above = neighbours(values, self.axis)
        return self.gaps.central * (above - below)

    def system(self, right: Plane, theta: Array | float) -> tuple[System, Array]:
        """With its scale."""
        rates, scale = self.gaps.rates, theta * self.variance
        if self.drift is not None:  # a floor needs couplings that are not negative
            pull = theta * self.drift * self.gaps.central
            before, after = scale * rates[0] - pull, scale * rates[1] + pull
            lack = larger(0.0, -smaller(before, after))
            rates, scale = (before + lack, after + lack), jnp.ones((1, 1), scale.dtype)
        return System(*rates, right), scale


class Implicit(Protocol):
    def change(self, values: Plane) -> Plane: ...

    def system(self, right: Plane, theta: Array | float) -> tuple[System, Array]: ...


class Splitting(NamedTuple):
    """A₁, A₂ if there is a second axis, and the rest of A. For `both_ends`, see `tridiagonal`."""

    first: Direction
    second: Implicit | None
    explicit: Callable[[Plane], Plane | float]
    both_ends: Array | bool = True
    theta: Array | float = THETA

    def step(
        self,
        unroll: bool,
        values: Plane,
        boundary: Boundary,
        source: Plane | float = 0.0,
        floor: Callable[[Plane], Plane] | None = None,
        guess: Plane | None = None,
    ) -> Plane:
        """It adds `source`; for the rest, see `PDE.floor`."""
        first, second, explicit, both_ends, theta = self

        def solved(along: Implicit, axis: int, right: Plane, least: Plane | None) -> Plane:
            arrays = jax.tree.map(
                lambda a: jnp.moveaxis(a, axis, 0), (*along.system(right, theta), least)
            )
            return jnp.moveaxis(tridiagonal.solve(*arrays, both_ends), 0, axis)

        def change(v: Plane) -> Plane:
            own = first.change(v) if second is None else first.change(v) + second.change(v)
            return boundary.where_free(own + explicit(v) + source, 0.0)

        def stage(state: tuple[Plane, Plane], _: None) -> tuple[tuple[Plane, Plane], None]:
            """It adds P to a step of 0, and then C to a step of P."""
            step, guess = state
            right, least, halfway = change(values + step / 2) - step, None, None
            if floor is not None:
                # With no variance, the first solve would only clip what the second must spread.
                least = floor(guess) - (values + step)
                halfway = jnp.where(first.variance > 0, least - _above_rounding(values), -FAR)
            if second is None:
                step += solved(first, 0, right, least)
            else:
                step += solved(second, 1, solved(first, 0, right, halfway), least)
            return (step, values + step), None

        values = boundary.imposed(values)
        start = jnp.zeros_like(values), values if guess is None else guess
        return jax.lax.scan(stage, start, length=2, unroll=unroll)[0][1]


Split = Callable[[Array, Array, Boundary], Splitting]
"""For a layer's step, between two shares of the interval that have `elapsed`."""


class ADI(NamedTuple):
    pde: PDE
    split: Split
    steps: Array
    grading: Array
    counts: TimeSteps
    reversible: bool
    holds_floor: bool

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

        def step(layer: Plane, boundary: Boundary, *more: Any) -> Plane:
            return self.split(start, end, boundary).step(self.is_unrolled, layer, boundary, *more)

        if rate is None:
            return structure.unflatten(self._each_layer(step, layers, boundaries)), None

        floor = functools.partial(self.pde._replace(elapsed=end).floor, boundaries[0], gaps)
        is_parity = waiting_layer(now.option) == "parity"
        if self.holds_floor:
            live = step(layers[0], boundaries[0], 0.0, floor, layers[0] + length * rate)
            others = list(map(step, layers[1:], boundaries[1:]))
            if is_parity:  # what exercise adds to the live layer, the waiting one does not get
                others[0] += boundaries[1].where_free(live - step(layers[0], boundaries[0]), 0)
            return structure.unflatten([live, *others]), divide(live - layers[0], length)

        source = boundaries[0].where_free(length * rate, 0.0)
        held = step(layers[0], boundaries[0], source)
        live = larger(floor(held), held - source)
        if is_parity:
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


def _above_rounding(values: Plane) -> Plane:
    """A second solve that began exactly on its floor would leave its derivative to rounding."""
    return float(jnp.finfo(values.dtype).eps) ** (2 / 3) * jax.lax.stop_gradient(abs(values))
