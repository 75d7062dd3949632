"""Backward induction from each date of the contract or the market to the one before."""

import abc
import dataclasses
import functools
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.adjoint import repeat_while
from jaxtree.core.batches import length
from jaxtree.core.loops import if_any
from jaxtree.core.values import updated
from jaxtree.markets.events import JumpLaw
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.finite_difference import conditions
from jaxtree.methods.finite_difference.conditions import Observation, Values
from jaxtree.methods.finite_difference.dates import Date, Interval
from jaxtree.methods.finite_difference.events import before_jump
from jaxtree.methods.finite_difference.method import Discretisation

Leg = TypeVar("Leg", bound=OneAsset)

_Reached = tuple[Values, Array, Array]
"""The values just after a time, that time, and the time of the last step condition."""


def held_fixed(market: Leg) -> Leg:
    """With no derivative in its spot, which is a node. The values around it give that one."""
    return updated(market, spot=jax.lax.stop_gradient(market.spot))


class Rollback(Discretisation):
    """A contract on a mesh. A subclass gives the factors, and how they diffuse."""

    option: Option
    legs: list[OneAsset]
    spots: list[Array]
    """These carry the derivatives, since the legs are `held_fixed`."""

    @abc.abstractmethod
    def coarsened(self, halvings: int) -> Self: ...

    @abc.abstractmethod
    def observe(self, date: Date) -> Observation: ...

    @abc.abstractmethod
    def diffuse(self, values: Values, interval: Interval, reversible: bool) -> Values:
        """The values just after the interval's start, from those just before its end."""

    @abc.abstractmethod
    def at_spots(self, values: Values) -> Values: ...

    @abc.abstractmethod
    def net_levels(self, date: Date) -> list[Array]:
        """Each asset's along its own axis, or a multiple of them, before the date's dividend."""

    def at_maturity(self, date: Date) -> Values:
        return conditions.at_maturity(self.option, self.observe(date))

    def moved(self, values: Values, date: Date) -> Values:
        """The values before a date's dividend and fixing, if those move the nodes."""
        return values

    def own_dates(self) -> list[Array]:
        """Where to stop besides the contract's and the market's, with shape (#options, dates)."""
        return []

    @property
    def dates_in_a_group(self) -> int:
        """See `repeat_while`. One is enough if an interval has a loop of its own."""
        return 1

    def solve(self, halvings: int, reversible: bool) -> Values:
        coarse = self.coarsened(halvings)
        return coarse.at_spots(coarse.on_nodes(reversible))

    def on_nodes(self, reversible: bool, stops: Array | None = None) -> Values:
        """Just after today, or stacked for each of the falling `stops`, of shape (stops, options).

        It is staged without the spots, so that delta and gamma do not trace through it again.
        """
        staged = eqx.filter_jit(Rollback._roll_back)
        return staged(dataclasses.replace(self, spots=[]), reversible, stops)

    def _jumped(self, values: Values, seen: Observation) -> Values:
        """The values before a date's events."""
        for axis, now in seen.events.items():
            law = self.legs[axis].event_jumps.law(now)  # type: ignore[union-attr]
            across = functools.partial(_across, axis, self.net_levels(seen.date)[axis], law)
            values = if_any(now, functools.partial(jax.tree.map, across), lambda v: v, values)
        return values

    def _roll_back(self, reversible: bool, stops: Array | None) -> Values:
        option = self.option
        maturity = jnp.broadcast_to(option.maturity, length((option, self.legs)))
        kinks = list(option.dates)
        if option.exercise.early or option.barriers:
            kinks += [times for leg in self.legs for times in leg.jump_dates]
        lists = [*self.own_dates(), *option.dates, *(t for leg in self.legs for t in leg.dates)]
        lists = [jnp.broadcast_to(own, (len(maturity), own.shape[1])) for own in lists]
        dates = jnp.concatenate(lists, 1).T

        def back(stop: Array | None, state: _Reached) -> _Reached:
            values, time, kink = state
            date = Date(time, maturity, time > (0 if stop is None else stop))
            seen = self.observe(date)
            moved, jumped = (lambda v: self.moved(v, date)), (lambda v: self._jumped(v, seen))
            values = conditions.on_date(option, values, seen, moved, jumped)
            start = jnp.where((dates < date.before) & (dates > date.slack), dates, 0.0).max(0)
            if stop is not None:  # a date within rounding of the stop is taken for it
                start = jnp.where(start > stop + date.slack, start, stop)
            for times in kinks:
                kink = jnp.where(date.is_among(times), time, kink)
            return self.diffuse(values, Interval(start, date, kink), reversible), start, kink

        def down_to(state: _Reached, stop: Array | None) -> tuple[_Reached, Values]:
            def busy(state: _Reached) -> Array:
                return state[1] > (0 if stop is None else stop)

            step, most = functools.partial(back, stop), len(dates) + 1
            state = repeat_while(busy, step, state, most, reversible, group=self.dates_in_a_group)
            return state, state[0]

        state = self.at_maturity(Date(maturity, maturity, maturity > 0)), maturity, maturity
        return (down_to(state, None) if stops is None else jax.lax.scan(down_to, state, stops))[1]


def _across(axis: int, net_levels: Array, law: JumpLaw, layer: Array) -> Array:
    lines = before_jump(layer.swapaxes(0, axis), net_levels.swapaxes(0, axis), law)
    return lines.swapaxes(0, axis)
