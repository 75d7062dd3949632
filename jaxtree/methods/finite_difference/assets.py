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
from jaxtree.methods.finite_difference.boundaries import Moment, by_parity
from jaxtree.methods.finite_difference.conditions import Observation, Values
from jaxtree.methods.finite_difference.dates import Date, Interval, TimeSteps
from jaxtree.methods.finite_difference.mesh import drift_time
from jaxtree.methods.finite_difference.rollback import Rollback
from jaxtree.methods.method import Feature
from jaxtree.methods.stencil import AROUND_SPOT, across_boundaries, is_exercised, parabola_through

ON_ASSETS = frozenset(Feature) - {Feature.PATH_PAYOFF}

_CUTS = (0.25, 1.0, 4.0, 16.0)
"""With a strong drift, intervals also end at these multiples of the `drift_time`."""


class PDE(eqx.Module):
    """The PDE over one interval. Values are in the money of its end.

    `variances` are those of each level over the whole of it. `at_end` is the `Moment` that it ends
    with, and `first` has each asset's map at its start.
    """

    variances: list[Array]
    at_end: Moment
    first: list[PriceMap]

    def at(self, elapsed: Array) -> Moment:
        """Once this share of the interval is behind, from its end."""
        last = self.at_end.maps
        maps = [end.towards(start, elapsed) for end, start in zip(last, self.first, strict=True)]
        money = jnp.exp(maps[0].log_discount - last[0].log_discount)
        return self.at_end._replace(maps=maps, money=money)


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
    def brief(self) -> Array:
        return functools.reduce(jnp.minimum, (drift_time(self.option, leg) for leg in self.legs))

    def own_dates(self) -> list[Array]:
        brief = jnp.where(self.brief < self.option.maturity, self.brief, 0)
        return [brief[:, None] * np.array(_CUTS, brief.dtype)]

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
        one = jnp.ones_like(start)
        at_end = Moment(option, self.levels, last, one, interval.middle)
        pde = PDE(variances, at_end, first)

        brief, life = self.brief, end.maturity
        share = divide(interval.length, jnp.where(brief < life, larger(brief, end.time), life))
        if option.jumps:  # little time is left to smooth what an early jump leaves in gamma
            share = larger(share, divide(interval.length, end.time) ** 2)
        values = self.stepped(by_parity(option, values), pde, interval, share, reversible)
        discount = jnp.exp(last[0].log_discount - first[0].log_discount)
        return jax.tree.map(lambda layer: discount * layer, by_parity(option, values))

    def at_spots(self, values: Values) -> Values:
        """By a parabola along each axis, on the spot's own side of any boundary."""
        option, assets, today = self.option, len(self.legs), 0 * self.option.maturity
        near = [
            (own.shape[i] // 2 + self.stride * np.array(AROUND_SPOT))
            for i, own in enumerate(self.levels)
        ]
        levels = [own.take(near[i], i) for i, own in enumerate(self.levels)]
        values = jax.tree.map(lambda layer: layer[np.ix_(*near)], values)
        maps = self.maps(today, Date(today, option.maturity, today == 0).after)
        prices = [own.prices(level) for own, level in zip(maps, levels, strict=True)]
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
        alone = isinstance(trigger.on, int) or assets == 1 or trigger.on.extremum == trigger.side
        if not alone or not (isinstance(trigger.on, int) or trigger.on.extremum):
            return "a continuous barrier on a basket, or one that both assets must reach together"
    return None
