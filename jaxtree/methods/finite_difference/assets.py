"""A mesh whose factors are the levels of assets: (nodes, options), or (first, second) for a pair.

No dividend moves a level, so nothing is ever interpolated but the values at the spots.
"""

import abc
import dataclasses
import functools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.numerics import divide, larger
from jaxtree.markets.one_asset import PriceMap
from jaxtree.methods.finite_difference.boundaries import PDE, by_parity
from jaxtree.methods.finite_difference.conditions import Observation, Values
from jaxtree.methods.finite_difference.dates import Date, Interval, TimeSteps
from jaxtree.methods.finite_difference.mesh import drift_time
from jaxtree.methods.finite_difference.rollback import Rollback
from jaxtree.methods.method import Feature
from jaxtree.methods.stencil import AROUND_SPOT, across_boundaries, is_exercised, parabola_through

ON_ASSETS = frozenset(Feature) - {Feature.PATH_PAYOFF}

_CUTS = (0.25, 1.0, 4.0, 16.0)
"""With a strong drift, intervals also end at these multiples of the `drift_time`."""


class OnAssets(Rollback):
    levels: list[Array]
    steps: TimeSteps = eqx.field(static=True)
    nodes: int = eqx.field(static=True)
    """Those of the finest grid."""

    @abc.abstractmethod
    def stepped(
        self, values: Values, pde: PDE, interval: Interval, share: Array, reversible: bool
    ) -> Values:
        """Through the time steps of an interval that is as hard as this `share` of a life."""

    def coarsened(self, halvings: int) -> Self:
        every = slice(None, None, 2**halvings)
        levels = [own[(slice(None),) * axis + (every,)] for axis, own in enumerate(self.levels)]
        return dataclasses.replace(self, levels=levels, steps=self.steps.coarsened(halvings))

    @property
    def stride(self) -> int:
        """How many nodes apart gamma is read. In float32, neighbours differ by little but rounding.

        A jump on a near date bends the values within fewer nodes.
        """
        if self.spots[0].dtype == jnp.float64:
            return 1
        return max(1, self.nodes // (128 if self.option.jumps and self.option.dates else 32))

    @property
    def drift_time(self) -> Array:
        return functools.reduce(jnp.minimum, (drift_time(self.option, leg) for leg in self.legs))

    def own_dates(self) -> list[Array]:
        time = jnp.where(self.drift_time < self.option.maturity, self.drift_time, 0)
        return [time[:, None] * np.array(_CUTS, time.dtype)]

    def maps(self, time: Array, paid_before: Array) -> list[PriceMap]:
        return [leg.price_map(time, paid_before, self.option.maturity) for leg in self.legs]

    def observe(self, date: Date) -> Observation:
        before, after = (
            [m.prices(own) for m, own in zip(self.maps(date.time, paid), self.levels, strict=True)]
            for paid in (date.before, date.after)
        )
        return Observation(date, self.legs, before, after, tuple(range(len(self.legs))))

    def diffuse(self, values: Values, interval: Interval, reversible: bool) -> Values:
        option, (start, end, _) = self.option, interval
        first, last = self.maps(start, end.before), self.maps(end.time, end.before)
        variances = []
        for leg, own, levels in zip(self.legs, last, self.levels, strict=True):
            net = larger(0.0, levels - own.floor)
            variances.append(net**2 * leg.local_variance(start, end.time, net))
        pde = PDE(option, self.levels, variances, first, last, interval.middle, 0 * start)

        scale, life = self.drift_time, end.maturity
        share = divide(interval.length, jnp.where(scale < life, larger(scale, end.time), life))
        if option.jumps:  # little time is left to smooth what an early jump leaves in gamma
            share = larger(share, divide(interval.length, end.time) ** 2)
        values = self.stepped(by_parity(option, values), pde, interval, share, reversible)
        discount = jnp.exp(last[0].log_discount - first[0].log_discount)
        return jax.tree.map(lambda layer: discount * layer, by_parity(option, values))

    def at_spots(self, values: Values) -> Values:
        """By a parabola along each axis, on the spot's own side of any boundary."""
        option, assets, today = self.option, len(self.legs), 0 * self.option.maturity
        near = len(self.levels[0]) // 2 + self.stride * np.array(AROUND_SPOT)
        levels = [own.take(near, i) for i, own in enumerate(self.levels)]
        values = jax.tree.map(lambda layer: layer[np.ix_(*[near] * assets)], values)
        date = Date(today, option.maturity, today == 0)
        prices = dataclasses.replace(self, levels=levels).observe(date).after
        live = values.layers[0]
        regimes = [t.is_hit(prices) & t.watched_today for t in option.continuous_triggers]
        if option.exercise.continuous:
            regimes.append(is_exercised(option, prices, live))
        across = across_boundaries(regimes, live.shape, (2,) * assets)

        def at_spot(layer: Array) -> Array:
            for i, (leg, spot) in enumerate(zip(self.legs, self.spots, strict=True)):
                own = across if assets == 1 else jnp.take(across, 2, 1 - i)[:, None]
                moves = jnp.moveaxis(levels[i], i, 0) - leg.spot
                value, slope, curvature = parabola_through(moves, layer.reshape(5, -1), own)
                move = spot - leg.spot  # 0, but it carries the derivatives
                layer = value + move * (slope + move * curvature / 2)
            return layer

        return jax.tree.map(at_spot, values)


def barrier_obstacle(option: Option, assets: int) -> str | None:
    """A continuous barrier must bound each asset's own axis."""
    for trigger in option.continuous_triggers:
        extrema = (-1, 1) if assets == 1 else (trigger.side,)
        if not (isinstance(trigger.on, int) or trigger.on.extremum in extrema):
            return "a continuous barrier on a basket, or one that both assets must reach together"
    return None
