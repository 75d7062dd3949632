"""Backward induction on a path grid, for one option, from each date to the one before."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.contracts.paths import Fixing
from jaxtree.contracts.statistics import Statistic
from jaxtree.core import smoothing
from jaxtree.core.batches import anywhere
from jaxtree.core.loops import repeat_while
from jaxtree.core.numerics import divide, larger, root
from jaxtree.core.solvers.interpolation import POINTS, cubic_at, polynomial_at
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.finite_difference.path_mesh import Nodes
from jaxtree.methods.finite_difference.path_steps import Span, Values

EXTREME_STATES = 32
"""An extreme on dates needs close nodes, for close fixings. Few states will do, since the value of
a new extreme is nearly linear in it."""


class Rollback(NamedTuple):
    """A span that is the whole life has `steps` × `refinement` steps, and a shorter one fewer."""

    option: Option
    market: OneAsset
    nodes: Nodes
    steps: int
    refinement: float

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
        return self.nodes.intervals // EXTREME_STATES if sparse else 1

    @property
    def pieces(self) -> int:
        """The fixings that stand for a continuous average, with a step for each."""
        return round(2 * self.steps * self.refinement) if self.path.side == 0 else 1

    def today(self, reversible: bool) -> Values:
        option, market, maturity = self.option, self.market, self.option.maturity
        times, counts = self.path.times_and_counts(maturity, self.pieces)
        times = 0 * times if self.tracks else times
        lists = [times.T, *option.dates, *market.dates]
        dates, slack = jnp.concatenate(lists, 1)[0], 8 * jnp.finfo(times.dtype).eps * maturity

        def so_far(time: Array) -> Array:
            return (counts * (jnp.minimum(times, maturity) <= time)).sum(0)

        def back(state: tuple[Values, Array]) -> tuple[Values, Array]:
            values, end = state
            earlier, now = so_far(end - slack - 1e-30), so_far(end + slack)
            values = self._on_date(values, Fixing(end, now - earlier, now), slack)
            start = jnp.where((dates < end - slack) & (dates > slack), dates, 0.0).max()[None]
            frames = tuple(market.price_map(time, end - slack, maturity) for time in (start, end))
            floor = None
            if option.exercise.continuous:
                floor = functools.partial(self._floor, (start + end) / 2, earlier)
            span = Span(market, self.nodes.prices(), (start, end), frames, floor, self.tracks)  # type: ignore[arg-type]
            steps = self._steps(divide(end - start, maturity))
            values = span.roll_back(values, steps, 2 * self.steps, reversible)
            return values, jnp.where(end > 0, start, -1.0)

        gain = self._gain(maturity, counts.sum(0))
        start = self._exercised(jnp.zeros_like(gain), gain, maturity), maturity
        return repeat_while(lambda s: s[1] >= 0, back, start, len(dates) + 2, reversible)[0]

    def _steps(self, share: Array) -> Array:
        steps = jnp.maximum(jnp.ceil(self.steps * root(share) - 1e-3), 1 + abs(self.path.side))
        steps = jnp.ceil(self.refinement * steps)
        if self.path.dates is None and not self.tracks:
            steps = jnp.ones_like(steps)
        return jax.lax.stop_gradient(jnp.where(share > 0, steps, 0))

    def _on_date(self, values: Values, fixing: Fixing, slack: Array) -> Values:
        """Forwards in time, a dividend is paid, the price is fixed, and the holder may exercise."""
        option, market, time = self.option, self.market, fixing.time
        exercise, fixes = option.exercise, fixing.weight > 0
        allowed = False
        if exercise.early and not exercise.continuous and exercise.dates is not None:
            dates = jnp.minimum(exercise.dates, option.maturity)
            allowed = (jnp.abs(dates - time) <= slack).any(-1)
            gain = self._gain(time, fixing.so_far)
            after = allowed & fixes & (time < option.maturity)
            values = jnp.where(after, self._exercised(values, gain, time), values)
            allowed &= ~fixes
        values = jax.lax.cond(
            anywhere(fixes | self.tracks), self._fixed, lambda values, _: values, values, fixing
        )
        drops = market.pays_between(time - slack, time + slack, option.maturity)
        if market.dividends is not None:
            paid, unpaid = (
                market.price_map(time, time + s, option.maturity) for s in (slack, -slack)
            )
            places = self.nodes.place(paid.prices(unpaid.level(self.nodes.prices())))
            values = jax.lax.cond(
                anywhere(drops),
                lambda v: jnp.where(drops, cubic_at(v, places, 0), v),
                lambda v: v,
                values,
            )
        if exercise.early:
            allowed = (allowed & ((time < option.maturity) | drops)) | (
                exercise.open_at(time - 4 * slack)
                & (drops | (fixes & (self.path.dates is not None)))
            )
            gain = self._gain(time, fixing.so_far - fixing.weight)
            values = jnp.where(allowed, self._exercised(values, gain, time), values)
        return values

    def _fixed(self, values: Values, fixing: Fixing) -> Values:
        """The values just before a fixing, from those just after it."""
        earlier = fixing.so_far - fixing.weight
        if self.path.side:
            states = self.stride * jnp.arange(values.shape[1])
            moves = jnp.arange(len(values))[:, None] >= states
            moves |= (earlier == 0) & (not self.tracks)
            fixed = jnp.where(moves, self.at_the_extreme(values)[:, None], values)
            return jnp.where((fixing.weight > 0) | self.tracks, fixed, values)
        state = self.path.update(self._states(earlier), [self.nodes.prices()], fixing)
        places = self.nodes.place(self.path.of_state(state, fixing))
        return jnp.where(fixing.weight > 0, cubic_at(values, places, 1), values)

    def at_the_extreme(self, values: Values) -> Array:
        """Each node's value in the state of its own price. Short of the pivot, states are alike."""
        own = jnp.diagonal(values[:: self.stride])
        if self.stride == 1:
            return own
        prices, places = self.nodes.prices(), jnp.arange(len(values)) // self.stride
        pivot = jnp.nan_to_num(jnp.round(self.nodes.place(self.nodes.pivot) / self.stride))
        pivot = jnp.clip(pivot, 0, len(own) - 1).astype(jnp.int32)
        first = jnp.maximum(places - (POINTS // 2 - 1), pivot)
        beyond = polynomial_at(prices[:, 0], prices[:: self.stride], own[:, None], first)
        short = (places < pivot) | (pivot > len(own) - POINTS)
        return jnp.where(short, values[jnp.arange(len(values)), jnp.maximum(places, pivot)], beyond)

    def _states(self, so_far: Array | float) -> list[Array]:
        """The path's state for each lane, after so many fixings."""
        levels = self.nodes.prices(0.5 * self.tracks)[:: self.stride].T
        return self.path.start([levels], Fixing(self.option.maturity, so_far, so_far))

    def _gain(self, time: Array, so_far: Array | float) -> Values:
        """What exercise pays. A continuous average is brought from its last piece up to `time`."""
        path, prices, state = self.path, self.nodes.prices(), self._states(so_far)
        fixing = Fixing(time, 0.0, 1.0 if self.tracks else so_far)
        if path.dates is None and not self.tracks:
            due = self.pieces * divide(time, self.option.maturity)
            fixing = Fixing(time, due - so_far, due)
            state = path.update(state, [prices], fixing)
        gain = self.option.payoff.gain(path.view(state, [prices], fixing))
        return jnp.broadcast_to(gain, (len(prices), len(prices[:: self.stride])))

    def _floor(self, middle: Array, so_far: Array, time: Array) -> Values:
        return jnp.where(self.option.exercise.open_at(middle), self._gain(time, so_far), -1e30)

    def _exercised(self, held: Values, gain: Values, time: Array) -> Values:
        """The better of the two. A kink is averaged over two cells, where it is not on a node."""
        if self.path.side:
            return larger(gain, held)
        excess = gain - held
        slopes = [smoothing.change(excess, axis) for axis in (0, 1)]
        return held + smoothing.averaged_positive_part(excess, (time > 0) * larger(*slopes))
