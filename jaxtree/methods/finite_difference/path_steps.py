"""Time steps on the fixed prices of a path grid. Values have shape (nodes, states).

Each state's line solves the Black-Scholes PDE in the price, with its drift, by `in_two_stages`: a
step or two is all that close fixings leave room for. The lines do not interact, unless an extreme
is watched continuously.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.core.numerics import larger
from jaxtree.core.solvers import tridiagonal
from jaxtree.core.solvers.tridiagonal import System
from jaxtree.markets.one_asset import OneAsset, PriceMap
from jaxtree.methods.finite_difference.boundaries import Gaps
from jaxtree.methods.finite_difference.dates import Interval, elapsed, march

Lines = Float[Array, "nodes states"]

_GRADING = 0.5
"""See `elapsed`."""


class PathSteps(NamedTuple):
    """`floor(time)` is what exercise pays, or None. `tracks` means a continuous extreme."""

    market: OneAsset
    prices: Float[Array, "nodes 1"]
    interval: Interval
    floor: Callable[[Array], Lines] | None
    tracks: bool

    def __call__(
        self, values: Lines, steps: Array, most: int, group: int, reversible: bool
    ) -> Lines:
        """Meanwhile, values are kept in the money of the interval's end."""
        start, end, _ = self.interval
        first, last = (
            self.market.price_map(t, end.before, end.maturity) for t in (start, end.time)
        )
        log_discount = last.log_discount - first.log_discount

        def step(values: Lines, done: Array) -> Lines:
            begin, finish = (elapsed(done + k, steps, _GRADING) for k in (0, 1))
            middle, length = last.towards(first, (begin + finish) / 2), finish - begin
            rates = self._rates(middle, last.log_scale - first.log_scale)

            def solved(right: Lines, share: float, reached: float) -> Lines:
                floor, behind = None, begin + reached * length
                if self.floor is not None:
                    time = end.time - behind * self.interval.length
                    floor = jnp.exp(-behind * log_discount) * self.floor(time)
                if self.tracks:
                    return _tracking(System(*rates, right), share * length, floor)
                return tridiagonal.solve(System(*rates, right), share * length, floor, True)

            return tridiagonal.in_two_stages(solved, values)

        return jnp.exp(log_discount) * march(step, values, steps, most, reversible, group=group)

    def _rates(self, now: PriceMap, drift: Array) -> tuple[Array, Array]:
        """Of moves to each neighbour over the interval, with the price's mean and variance."""
        (start, end, _), gaps = self.interval, Gaps.of(self.prices)
        net = larger(0.0, now.level(self.prices) - now.floor)
        noise = jnp.exp(now.log_scale) * net
        variance = noise**2 * self.market.local_variance(start, end.time, net)
        ascending = jnp.sign(self.prices[-1] - self.prices[0])  # the mesh of a minimum is not
        (before, after), growth = gaps.rates, ascending * drift * self.prices
        return before * (variance - growth * gaps.after), after * (variance + growth * gaps.before)


def _tracking(system: System, scale: Array, floor: Lines | None) -> Lines:
    """State j ends where the price moves beyond node j, and then state j + 1 takes over.

    A first solve with the old values there shows what each state's last node is worth, apart from
    its reliance on the next state's. That gives the new ones, for a second solve.
    """
    beyond = jnp.tri(len(system.right), k=-1, dtype=bool)

    def solved(diagonal: Array) -> Lines:
        before, after = (jnp.where(beyond, 0.0, rates) for rates in system[:2])
        bounded = System(before, after, jnp.where(beyond, diagonal[:, None], system.right))
        least = None if floor is None else jnp.where(beyond, -jnp.inf, floor)
        return tridiagonal.solve(bounded, scale, least, True)

    old = jnp.diagonal(system.right)
    reliances = tridiagonal.reliance(system._replace(right=system.before).scaled(scale))[:, 0]
    return solved(old + tridiagonal.substituted(reliances, jnp.diagonal(solved(old)) - old))
