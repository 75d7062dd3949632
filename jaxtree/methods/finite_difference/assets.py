"""A mesh whose factors are the levels of assets: (nodes, options), or (first, second) for a pair.

No dividend moves a level, so values are interpolated only at the spots and across events.

A dividend does raise the floor, where the variance ends. Values bend ever more sharply towards
that, so a derivative at fixed nodes would depend on where it falls between two. In a derivative
the nodes therefore move with the floor, and a dividend changes each value by its slope.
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
from jaxtree.core.smoothing import neighbours
from jaxtree.markets.one_asset import PriceMap
from jaxtree.methods.finite_difference.boundaries import PDE, Gaps, by_parity, layers_of
from jaxtree.methods.finite_difference.conditions import Observation, Values
from jaxtree.methods.finite_difference.dates import Date, Interval, TimeSteps
from jaxtree.methods.finite_difference.mesh import drift_time
from jaxtree.methods.finite_difference.rollback import Rollback
from jaxtree.methods.method import Feature
from jaxtree.methods.stencil import across_boundaries, at_middle, is_exercised

ON_ASSETS = frozenset(Feature) - {Feature.PATH_PAYOFF, Feature.RANDOM_VARIANCE, Feature.NO_PATHS}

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

    def along_prices(self, values: Values) -> Values:
        """Those on one asset's nodes, with any other factor at its mean."""
        return values

    @property
    def drift_time(self) -> Array:
        return functools.reduce(jnp.minimum, (drift_time(self.option, leg) for leg in self.legs))

    def own_dates(self) -> list[Array]:
        time = jnp.where(self.drift_time < self.option.maturity, self.drift_time, 0)
        return [time[:, None] * np.array(_CUTS, time.dtype)]

    def floors(self, paid_before: Array) -> list[Array]:
        maturity = self.option.maturity
        return [leg.price_map(0 * maturity, paid_before, maturity).floor for leg in self.legs]

    def maps(self, time: Array, paid_before: Array, date: Date) -> list[PriceMap]:
        """For the nodes just before `date`, which in a derivative move with their floor."""
        maps = [leg.price_map(time, paid_before, self.option.maturity) for leg in self.legs]
        return [
            own if leg.dividends is None else _following(own, floor)
            for leg, own, floor in zip(self.legs, maps, self.floors(date.before), strict=True)
        ]

    def net_levels(self, date: Date) -> list[Array]:
        maps = self.maps(date.time, date.before, date)
        return [levels - own.floor for own, levels in zip(maps, self.levels, strict=True)]

    def observe(self, date: Date) -> Observation:
        before, after = (
            list(map(PriceMap.prices, self.maps(date.time, paid, date), self.levels))
            for paid in (date.before, date.after)
        )
        return Observation(date, self.legs, before, after, tuple(range(len(self.legs))))

    def diffuse(self, values: Values, interval: Interval, reversible: bool) -> Values:
        option, (start, end, _) = self.option, interval
        first, last = (self.maps(time, end.before, end) for time in (start, end.time))
        meshes, variances = [], []
        for leg, own, levels in zip(self.legs, last, self.levels, strict=True):
            meshes.append(larger(own.floor, levels))  # so that it ends on a price of 0
            net = meshes[-1] - own.floor
            variances.append(net**2 * leg.local_variance(start, end.time, net))
        pde = PDE(option, meshes, variances, first, last, interval.middle, 0 * start)

        scale, life = self.drift_time, end.maturity
        share = divide(interval.length, jnp.where(scale < life, larger(scale, end.time), life))
        if option.jumps:  # little time is left to smooth what an early jump leaves in gamma
            share = larger(share, divide(interval.length, end.time) ** 2)
        values = jax.tree.map(lambda layer: pde.money * layer, by_parity(option, values))
        values = self.stepped(values, pde, interval, share, reversible)
        return by_parity(option, self._on_earlier_nodes(values, pde, interval))

    def _on_earlier_nodes(self, values: Values, pde: PDE, interval: Interval) -> Values:
        """In a derivative, those have moved by less: before a dividend, the floor is lower."""
        earlier = self.floors(interval.end._replace(time=interval.start).before)
        layers, structure = jax.tree.flatten(values)
        gaps = [Gaps.of(levels, axis) for axis, levels in enumerate(self.levels)]
        for axis, floor in enumerate(self.floors(interval.end.before)):
            if self.legs[axis].dividends is None:
                continue
            move = jnp.where(interval.start > 0, earlier[axis], 0.0) - floor
            move *= (interval.length > 0) * jnp.sign(_across(self.levels[axis], axis))
            for i, layer in enumerate(layers_of(self.option, values)):
                own = pde._replace(elapsed=1 + pde.elapsed).boundary(layer, gaps).gaps[axis]
                layers[i] = _shifted(layers[i], own.central * _across(layers[i], axis), move)
        return structure.unflatten(layers)

    def at_spots(self, values: Values) -> Values:
        """By a parabola along each axis, on the spot's own side of any boundary."""
        option, assets, today = self.option, len(self.legs), 0 * self.option.maturity
        middle = len(self.levels[0]) // 2
        reach = 2 if today.dtype == jnp.float64 else max(2, middle // 2)
        near = middle + np.arange(-reach, reach + 1)
        levels = [own.take(near, i) for i, own in enumerate(self.levels)]
        values = jax.tree.map(lambda layer: layer[np.ix_(*[near] * assets)], values)
        date = Date(today, option.maturity, today == 0)
        prices = dataclasses.replace(self, levels=levels).observe(date).after
        live = values.layers[0]
        regimes = [t.is_hit(prices) & t.watched_today for t in option.continuous_triggers]
        if option.exercise.continuous:
            regimes.append(is_exercised(option, prices, live))
        across = across_boundaries(regimes, live.shape, (reach,) * assets)

        def at_spot(layer: Array) -> Array:
            for i, (leg, spot) in enumerate(zip(self.legs, self.spots, strict=True)):
                own = across if assets == 1 else jnp.take(across, reach, 1 - i)[:, None]
                moves = jnp.moveaxis(levels[i], i, 0) - leg.spot
                lines = layer.reshape(len(near), -1)
                through_spots = lines if i == assets - 1 else lines[:, reach, None]
                layer = at_middle(spot - leg.spot, moves, lines, through_spots, own)
            return layer

        return jax.tree.map(at_spot, values)


def _following(prices: PriceMap, floor: Array) -> PriceMap:
    offset = prices.offset - (floor - jax.lax.stop_gradient(floor))
    return prices._replace(offset=offset, floor=jax.lax.stop_gradient(prices.floor))


def _across(values: Array, axis: int) -> Array:
    below, above = neighbours(values, axis)
    return above - below


@jax.custom_jvp
def _shifted(values: Array, slope: Array, move: Array) -> Array:
    """The values, at nodes that lie as far off as `move` has changed."""
    return values


@_shifted.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return primals[0], tangents[0] + primals[1] * tangents[2]


def barrier_obstacle(option: Option, assets: int) -> str | None:
    """A continuous barrier must bound each asset's own axis."""
    for trigger in option.continuous_triggers:
        extrema = (-1, 1) if assets == 1 else (trigger.side,)
        if not (isinstance(trigger.on, int) or trigger.on.extremum in extrema):
            return "a continuous barrier on a basket, or one that both assets must reach together"
    return None
