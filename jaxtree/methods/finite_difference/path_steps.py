"""Diffusing the values of a path grid back over a span of time with no date inside it.

Values have shape (nodes, states). The states do not interact, unless an extreme is watched
continuously.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.core.loops import repeat_while
from jaxtree.core.numerics import divide, larger
from jaxtree.core.smoothing import neighbours
from jaxtree.core.solvers import tridiagonal
from jaxtree.core.solvers.tridiagonal import System
from jaxtree.markets.one_asset import OneAsset, PriceMap

Values = Float[Array, "nodes states"]

_GRADING = 0.5
"""0 would give even steps, and 1 steps that grow as the odd numbers."""


class Span(NamedTuple):
    """`floor(time)` is what exercise pays, or None. `tracks` means a continuous extreme."""

    market: OneAsset
    prices: Float[Array, "nodes 1"]
    times: tuple[Array, Array]
    frames: tuple[PriceMap, PriceMap]
    floor: Callable[[Array], Values] | None
    tracks: bool

    def roll_back(self, values: Values, steps: Array, most_steps: int, reversible: bool) -> Values:
        """Meanwhile, values are kept in the money of the span's end."""

        def share(done: Array) -> Array:
            even = done / jnp.maximum(steps, 1)
            return even * (1 - _GRADING + _GRADING * even)

        def step(state: tuple[Values, Array]) -> tuple[Values, Array]:
            values, done = state
            begin, length = share(done), share(done + 1) - share(done)
            rates = self._rates(begin + length / 2)

            def solved(right: Values, share: float, reached: float) -> Values:
                return self._solved(System(*rates, right), share * length, begin + reached * length)

            return tridiagonal.in_two_stages(solved, values), done + 1

        start = values, jnp.zeros_like(steps)
        values, _ = repeat_while(lambda s: s[1] < steps, step, start, most_steps, reversible)
        return values * jnp.exp(self.frames[1].log_discount - self.frames[0].log_discount)

    def _rates(self, share: Array) -> tuple[Array, Array]:
        """Of moves to each neighbour over the whole span, with the price's mean and variance."""
        (first, last), prices = self.frames, self.prices
        frame = last.towards(first, share)
        net_levels = larger(0.0, frame.level(prices) - frame.floor)
        noise = jnp.exp(frame.log_scale) * net_levels / prices
        variance = noise**2 * self.market.local_variance(*self.times, net_levels)
        drift, (below, above) = last.log_scale - first.log_scale, neighbours(prices, 0)
        behind, ahead = (prices - below) / prices, (above - prices) / prices
        inside = (behind * ahead > 0) / (behind + ahead)
        before, after = variance - drift * ahead, variance + drift * behind
        return inside * divide(before, behind), inside * divide(after, ahead)

    def _solved(self, system: System, length: Array, share: Array) -> Values:
        (start, end), (first, last), floor = self.times, self.frames, None
        if self.floor is not None:
            money = jnp.exp(share * (first.log_discount - last.log_discount))
            floor = money * self.floor(end + share * (start - end))
        if self.tracks:
            return _tracking(system, length, floor)
        return tridiagonal.solve(system, length, floor, True)


def _tracking(system: System, scale: Array, floor: Values | None) -> Values:
    """State j ends where the price moves beyond node j, and then state j + 1 takes over.

    A first solve with the old values there shows what each state's last node is worth, apart from
    its reliance on the next state's. That gives the new ones, for a second solve.
    """
    beyond = jnp.tri(len(system.right), k=-1, dtype=bool)

    def solved(diagonal: Array) -> Values:
        before, after = (jnp.where(beyond, 0.0, rates) for rates in system[:2])
        bounded = System(before, after, jnp.where(beyond, diagonal[:, None], system.right))
        least = None if floor is None else jnp.where(beyond, -jnp.inf, floor)
        return tridiagonal.solve(bounded, scale, least, True)

    def correct(change: Array, node: tuple[Array, Array]) -> tuple[Array, Array]:
        own, reliance = node
        change = own + reliance * change
        return change, change

    old = jnp.diagonal(system.right)
    reliances = tridiagonal.reliance(system._replace(right=system.before).scaled(scale))[:, 0]
    nodes = jnp.diagonal(solved(old)) - old, reliances
    return solved(old + jax.lax.scan(correct, jnp.zeros_like(old[0]), nodes, reverse=True)[1])
