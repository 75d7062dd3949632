"""A mesh of one asset's level and its variance, with shape (nodes, variances)."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.methods.finite_difference.adi import Direction, Plane, Split, Splitting
from jaxtree.methods.finite_difference.boundaries import PDE, Boundary, two_boundaries
from jaxtree.methods.finite_difference.conditions import Values
from jaxtree.methods.finite_difference.dates import Date, Interval
from jaxtree.methods.finite_difference.random_jumps import Landings
from jaxtree.methods.finite_difference.two_factors import TwoFactors
from jaxtree.methods.finite_difference.variance_axis import with_variance


class WithVariance(TwoFactors):
    factors: Array
    """See `variance_axis.py`. If the variance is known, there is one node."""
    landings: Landings | None = None
    """Those of the jumps, once it is known that every interval has the same."""

    def coarsened(self, halvings: int) -> Self:
        coarse, (leg,) = super().coarsened(halvings), self.legs
        landings, floors_move = None, leg.dividends is not None and leg.dividends.model == "spot"
        if leg.random_jumps is not None and not floors_move:
            (floor,) = self.floors(self.option.maturity)
            landings = Landings.of(leg.random_jumps, coarse.levels[0] - floor)
        factors = self.factors[:, :: 2**halvings]
        return dataclasses.replace(coarse, factors=factors, landings=landings)

    def at_maturity(self, date: Date) -> Values:
        return jax.tree.map(lambda layer: layer + 0 * self.factors, super().at_maturity(date))

    def at_spots(self, values: Values) -> Values:
        return super().at_spots(self.along_prices(values))

    def along_prices(self, values: Values) -> Values:
        return jax.tree.map(lambda layer: layer[:, self.factors.size // 2, None], values)

    def steps_over(self, interval: Interval, share: Array) -> Array:
        """Jumps are explicit, so the finest grid takes at least four steps for each."""
        if (jumps := self.legs[0].random_jumps) is None:
            return self.steps.over(share)
        least = jnp.ceil(jax.lax.stop_gradient(jumps.intensity * interval.length))
        least = jnp.minimum(least, self.steps.per_life) * self.steps.refinement
        return jnp.maximum(self.steps.over(share), least)

    def split(self, pde: PDE, interval: Interval) -> Split:
        (leg,), (levels,) = self.legs, pde.levels
        net, rising = levels - pde.last[0].floor, jnp.sign(levels[-1] - levels[0])
        process, jumps, landings = leg.variance_process, leg.random_jumps, self.landings
        if jumps is not None and landings is None:
            landings = Landings.of(jumps, net)

        def over_step(start: Array, end: Array, boundary: Boundary) -> Splitting:
            first, last = (interval.end.time - share * interval.length for share in (end, start))
            price = Direction(0, boundary.gaps[0], net**2 * leg.local_variance(first, last, net))
            own = Splitting(price, None, lambda _: 0.0)
            if process is not None:
                times = map(leg.process_time, (first, last))
                own = with_variance(price, rising, process, self.factors, *times)
            own = own._replace(both_ends=two_boundaries(self.option, leg))
            if jumps is None or landings is None:
                return own
            count, lost = jumps.intensity * (last - first), boundary.forfeit

            by_one_jump = landings.change

            def explicit(values: Plane) -> Plane:
                return own.explicit(values) + count * (by_one_jump(values - lost) - lost)

            compensated = own.first._replace(drift=-count * landings.move)
            return own._replace(first=compensated, explicit=explicit)

        return over_step
