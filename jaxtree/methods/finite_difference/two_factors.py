"""A mesh of two factors, on which one option at a time takes the steps of `adi.py`."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.core.numerics import divide, root
from jaxtree.methods.finite_difference.adi import ADI, Split
from jaxtree.methods.finite_difference.assets import OnAssets
from jaxtree.methods.finite_difference.boundaries import PDE
from jaxtree.methods.finite_difference.conditions import Values
from jaxtree.methods.finite_difference.dates import Interval
from jaxtree.methods.finite_difference.mesh import barrier_distance

_LAST_STEPS = 4.0 ** -np.arange(1, 8)
"""A step holds a barrier where it is halfway through. So that today's is in its place, intervals
also end at these shares of the life, while it is within four deviations."""


class TwoFactors(OnAssets):
    @abc.abstractmethod
    def split(self, pde: PDE, interval: Interval) -> Split: ...

    @property
    def holds_floor(self) -> bool:
        """See `adi.py`."""
        return True

    def steps_over(self, interval: Interval, share: Array) -> Array:
        return self.steps.over(share)

    def own_dates(self) -> list[Array]:
        maturity, dates = self.option.maturity, super().own_dates()
        if self.option.continuous_triggers:
            shares, is_near = np.array(_LAST_STEPS, maturity.dtype), False
            for i, leg in enumerate(self.legs):
                distance = barrier_distance(self.option, self.legs, i)
                is_near |= distance**2 < 16 * shares * leg.variance(maturity)
            dates.append(jnp.where(is_near, shares * maturity, 0.0)[None])
        return dates

    def stepped(
        self, values: Values, pde: PDE, interval: Interval, share: Array, reversible: bool
    ) -> Values:
        """ADI needs no earlier step, so steps go on growing across a date that makes no kink."""
        near, far = root(interval.kink - interval.end.time), root(interval.kink - interval.start)
        grading = jax.lax.stop_gradient(divide(far - near, far + near))
        steps = self.steps_over(interval, share * grading)
        split = self.split(pde, interval)
        return ADI(pde, split, steps, grading, self.steps, reversible, self.holds_floor)(values)
