"""Time steps on one factor, by the second-order backward difference formula (BDF2).

With A the diffusion operator, Δt a step, and r its ratio to the step before, each layer solves

    (I - (1 + r) / (1 + 2r) Δt A) Vₖ₊₁ = Vₖ + r² / (1 + 2r) (Vₖ - Vₖ₋₁),

a tridiagonal system, with an American's floor as in Brennan and Schwartz (1977). Unlike
Crank-Nicolson, it damps what a kink or a moving boundary stirs up, so gamma needs no further care.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.core.functions import has_functions
from jaxtree.core.loops import as_one_kernel
from jaxtree.core.numerics import divide
from jaxtree.core.solvers import tridiagonal
from jaxtree.core.solvers.tridiagonal import System
from jaxtree.methods.finite_difference.boundaries import PDE, Gaps, layers_of
from jaxtree.methods.finite_difference.conditions import Values
from jaxtree.methods.finite_difference.dates import elapsed, march
from jaxtree.methods.payoff_jumps import Payment

_GRADING = 0.75
"""See `elapsed`. Found by a sweep."""


class BDF2(eqx.Module):
    """`steps` differ between options, up to `most`.

    `both_ends` lets the holder exercise between two boundaries, and not only beyond one.
    """

    pde: PDE
    steps: Array
    most: int = eqx.field(static=True)
    both_ends: Array | None

    def __call__(self, values: Values, reversible: bool) -> Values:
        option = self.pde.option
        # A user's own code may call a library, or close over a tracer.
        is_foreign = option.exercise.continuous and option.plain_threshold is None
        is_foreign |= has_functions(option)
        if reversible or is_foreign:
            return self.march(values, reversible, one_kernel=not is_foreign)
        return _kernel(self, values)

    def march(self, values: Values, reversible: bool, one_kernel: bool = False) -> Values:
        gaps = Gaps.of(self.pde.levels[0])
        step = functools.partial(self._step, gaps, gaps.rates)
        state = values, jax.tree.map(jnp.zeros_like, values)
        return march(step, state, self.steps, self.most, reversible, one_kernel)[0]

    def _step(
        self, gaps: Gaps, rates: tuple[Array, Array], state: tuple[Values, Values], done: Array
    ) -> tuple[Values, Values]:
        """The state is the values, and their change in the last step."""
        earlier, start, end = (elapsed(done + k, self.steps, _GRADING) for k in (-1, 0, 1))
        length = jnp.where(self.steps > 0, end - start, 0.0)
        ratio = divide(length, start - earlier)
        weight, momentum = length * (1 + ratio) / (1 + 2 * ratio), ratio**2 / (1 + 2 * ratio)
        # While others finish, nothing may touch an option, or its derivatives would feel them.
        now = self.pde._replace(elapsed=end, middle=jnp.where(length > 0, self.pde.middle, 0.0))
        scale = weight * self.pde.variances[0]
        rights, structure = jax.tree.flatten(jax.tree.map(lambda v, d: v + momentum * d, *state))
        guess = state[0].layers[0] + ratio * state[1].layers[0]
        is_american = now.option.exercise.continuous and not now.option.is_one_touch

        solved = []
        for layer, right in zip(layers_of(now.option, state[0]), rights, strict=True):
            if layer == "parity" and now.option.exercise.continuous:
                # What exercise adds to the live layer, the waiting one does not get.
                (free,) = now.boundary("waiting", [gaps]).gaps
                right += System(*free.rates, right).scaled(scale).left(solved[0]) - rights[0]
            boundary = now.boundary(layer, [gaps])
            own = rates if boundary.pinned is None else boundary.gaps[0].rates
            floor = now.floor(boundary, [gaps], guess) if layer == "live" and is_american else None
            system = System(*own, boundary.imposed(right))
            if floor is not None and Payment(now.option.payoff, True).may_jump(now.prices):
                for _ in range(2):  # beside a jump, the floor needs a closer guess
                    guess = tridiagonal.solve(system, scale, floor, self.both_ends)
                    floor = now.floor(boundary, [gaps], guess)
            solved.append(tridiagonal.solve(system, scale, floor, self.both_ends))
        values = structure.unflatten(solved)
        return values, jax.tree.map(jnp.subtract, values, state[0])


def _kernel(scheme: BDF2, values: Values) -> Values:
    """The levels and the steps are packed apart, so that they get no derivatives."""

    def run(fixed: tuple, moving: tuple[PDE, Values]) -> Values:
        (levels, steps, both_ends), (pde, values) = fixed, moving
        own = BDF2(pde._replace(levels=levels), steps, scheme.most, both_ends)
        return own.march(values, False)

    fixed = jax.lax.stop_gradient((scheme.pde.levels, scheme.steps, scheme.both_ends))
    return as_one_kernel(run, fixed, (scheme.pde._replace(levels=[]), values))
