"""A mesh whose second factor is the state of the path: its average or extreme so far."""

import dataclasses
import functools
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.paths import Fixing
from jaxtree.contracts.statistics import Statistic
from jaxtree.core.loops import if_any
from jaxtree.core.numerics import divide
from jaxtree.core.solvers.interpolation import POINTS, cubic_at, polynomial_at
from jaxtree.core.values import updated
from jaxtree.methods.finite_difference.boundaries import FAR
from jaxtree.methods.finite_difference.conditions import Observation, Values
from jaxtree.methods.finite_difference.dates import GROUP, Date, Interval, TimeSteps
from jaxtree.methods.finite_difference.method import observed_today
from jaxtree.methods.finite_difference.path_mesh import PathMesh
from jaxtree.methods.finite_difference.path_steps import Lines, PathSteps
from jaxtree.methods.finite_difference.rollback import Rollback

EXTREME_STATES = 32
"""An extreme on dates needs close nodes, for close fixings. Few states will do, since the value of
a new extreme is nearly linear in it."""


class WithPath(Rollback):
    mesh: PathMesh
    steps: TimeSteps = eqx.field(static=True)

    @property
    def path(self) -> Statistic:
        assert self.option.statistic is not None
        return self.option.statistic

    @property
    def tracks(self) -> bool:
        """Whether an extreme is watched continuously. Its states then lie between the nodes."""
        return self.path.side != 0 and self.path.dates is None

    @property
    def stride(self) -> int:
        """Every so many nodes, one is also a state."""
        sparse = self.path.side != 0 and not self.tracks
        return self.mesh.intervals // EXTREME_STATES if sparse else 1

    @property
    def pieces(self) -> int:
        """The fixings that stand for a continuous average, with a step for each."""
        return round(2 * self.steps.per_life * self.steps.refinement) if self.path.side == 0 else 1

    @property
    def is_in_pieces(self) -> bool:
        return self.path.dates is None and not self.tracks

    @property
    def dates_in_a_group(self) -> int:
        return GROUP if self.is_in_pieces else 1

    def coarsened(self, halvings: int) -> Self:
        mesh, steps = self.mesh.coarsened(halvings), self.steps.coarsened(halvings)
        return dataclasses.replace(self, mesh=mesh, steps=steps)

    def own_dates(self) -> list[Array]:
        times, _ = self.path.times_and_counts(self.option.maturity, self.pieces)
        return [0 * times.T if self.tracks else times.T]

    def observe(self, date: Date) -> Observation:
        time, weight, so_far = self._fixing(date)
        before, after = self._view(time, so_far - weight), self._view(time, so_far)
        axes = () if self.path.side else (0, 1)  # an extreme's kinks lie on nodes
        fixes = None if self.path.dates is None else jnp.greater(weight, 0)
        return Observation(date, self.legs, before, after, axes, fixes)

    def net_levels(self, date: Date) -> list[Array]:
        own = self.legs[0].price_map(date.time, date.before, date.maturity)
        return [own.level(self.mesh.prices()) - own.floor]

    def moved(self, values: Values, date: Date) -> Values:
        """A fixing moves each node to another state, and a dividend to another price."""
        (lines,), (market,), fixing = values.layers, self.legs, self._fixing(date)
        fixes = jnp.logical_or(fixing.weight > 0, self.tracks)
        lines = if_any(fixes, self._fixed, lambda lines, _: lines, lines, fixing)
        if market.dividends is None:
            return Values([lines])
        unpaid, paid = (
            market.price_map(date.time, t, date.maturity) for t in (date.before, date.after)
        )
        places = self.mesh.place(paid.prices(unpaid.level(self.mesh.prices())))
        drops = market.pays_between(date.before, date.after, date.maturity) & date.active

        def dropped(lines: Lines) -> Lines:
            return jnp.where(drops, cubic_at(lines, places, 0), lines)

        return Values([if_any(drops, dropped, lambda lines: lines, lines)])

    def diffuse(self, values: Values, interval: Interval, reversible: bool) -> Values:
        steps, floor = self.steps.over(divide(interval.length, self.option.maturity)), None
        most, group = self.steps.most, self.steps.group(self.own_dates()[0].shape[1])
        if self.is_in_pieces:
            steps, most = jnp.minimum(steps, 1), 1
        if self.option.exercise.continuous:
            _, weight, so_far = self._fixing(interval.end)
            floor = functools.partial(self._floor, interval.middle, so_far - weight)
        scheme = PathSteps(self.legs[0], self.mesh.prices(), interval, floor, self.tracks)
        return Values([scheme(values.layers[0], steps, most, group, reversible)])

    def at_spots(self, values: Values) -> Values:
        """By a polynomial through the nodes around the spot."""
        option, path, mesh, (spot,) = self.option, self.path, self.mesh, self.spots
        today = observed_today(option, [updated(self.legs[0], spot=spot)])
        (lines,) = self.moved(values, today.date).layers
        line, pivot = lines[:, 0], jnp.round(mesh.place(mesh.pivot))
        if self.tracks:  # a state lies half a cell beyond its node, on a parabola that starts flat
            line = jnp.diagonal(lines)
            ahead = jnp.pad(jnp.diagonal(lines, 1) - line[:-1], (0, 1))
            line -= jnp.where(jnp.arange(len(line)) < pivot, 0.0, ahead / 8)
        # The close nodes of an extreme on dates differ by little but rounding in float32.
        stride = 1 if spot.dtype == jnp.float64 else max(1, self.stride // 8)
        place, pivot = mesh.place(self.legs[0].spot) / stride, pivot / stride
        first = jnp.floor(place) - (POINTS // 2 - 1)
        if path.side:  # once today's price counts, the pivot is a kink in it too
            beyond = path.side * (spot - mesh.pivot) > 0
            aside = jnp.where(beyond, jnp.fmax(first, pivot), jnp.fmin(first, pivot - (POINTS - 1)))
            first = aside if today.fixes is None else jnp.where(today.fixes, aside, first)
        nodes, line = mesh.prices()[::stride], line[::stride, None]
        value = polynomial_at(spot, nodes, line, first.astype(jnp.int32))
        if path.dates is not None and not (path.floating or option.exercise.early):
            discount = jnp.exp(self.legs[0].log_discount(option.maturity))
            is_settled = path.dates.max(-1) <= 0  # and so needs no mesh
            value = jnp.where(is_settled, discount * option.payoff.amount(today.after), value)
        return Values([value])

    def _fixing(self, date: Date) -> Fixing:
        (times,), (_, counts) = (
            self.own_dates(),
            self.path.times_and_counts(date.maturity, self.pieces),
        )
        so_far = (counts * (jnp.minimum(times.T, date.maturity) <= date.after)).sum(0)
        return Fixing(date.time, (counts * date.matches(times)).sum(0), so_far)

    def _fixed(self, values: Lines, fixing: Fixing) -> Lines:
        """The values just before a fixing, from those just after it."""
        earlier = fixing.so_far - fixing.weight
        if self.path.side:
            states = self.stride * jnp.arange(values.shape[1])
            moves = jnp.arange(len(values))[:, None] >= states
            if not self.tracks:
                moves |= earlier == 0
            fixed = jnp.where(moves, self._at_the_extreme(values)[:, None], values)
            return fixed if self.tracks else jnp.where(fixing.weight > 0, fixed, values)
        state = self.path.update(self._states(earlier), [self.mesh.prices()], fixing)
        places = self.mesh.place(self.path.of_state(state, fixing))
        return jnp.where(fixing.weight > 0, cubic_at(values, places, 1), values)

    def _at_the_extreme(self, values: Lines) -> Array:
        """Each node's value in the state of its own price. Short of the pivot, states are alike."""
        own = jnp.diagonal(values[:: self.stride])
        if self.stride == 1:
            return own
        prices, places = self.mesh.prices(), jnp.arange(len(values)) // self.stride
        pivot = jnp.nan_to_num(jnp.round(self.mesh.place(self.mesh.pivot) / self.stride))
        pivot = jnp.clip(pivot, 0, len(own) - 1).astype(jnp.int32)
        first = jnp.maximum(places - (POINTS // 2 - 1), pivot)
        beyond = polynomial_at(prices[:, 0], prices[:: self.stride], own[:, None], first)
        short = (places < pivot) | (pivot > len(own) - POINTS)
        return jnp.where(short, values[jnp.arange(len(values)), jnp.maximum(places, pivot)], beyond)

    def _states(self, so_far: Array | float) -> list[Array]:
        """The path's state for each lane, after so many fixings."""
        levels = self.mesh.prices(0.5 if self.tracks else 0.0)[:: self.stride].T
        return self.path.start([levels], Fixing(self.option.maturity, so_far, so_far))

    def _view(self, time: Array, so_far: Array | float) -> list[Array]:
        """What the payoff sees. A continuous average is brought from its last piece to `time`."""
        path, prices, state = self.path, self.mesh.prices(), self._states(so_far)
        fixing = Fixing(time, 0.0, 1.0 if self.tracks else so_far)
        if self.is_in_pieces:
            due = self.pieces * divide(time, self.option.maturity)
            fixing = Fixing(time, due - so_far, due)
            state = path.update(state, [prices], fixing)
        (view,) = path.view(state, [prices], fixing)
        return [jnp.broadcast_to(view, (len(prices), len(prices[:: self.stride])))]

    def _floor(self, middle: Array, so_far: Array | float, time: Array) -> Lines:
        gain = self.option.gain(self._view(time, so_far))
        return jnp.where(self.option.exercise.open_at(middle), gain, -FAR)
