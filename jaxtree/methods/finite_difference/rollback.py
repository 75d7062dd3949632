"""Backward induction from each date of the contract or the market to the one before."""

import abc
import dataclasses
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.adjoint import repeat_while
from jaxtree.core.batches import length
from jaxtree.core.values import updated
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.finite_difference import conditions
from jaxtree.methods.finite_difference.conditions import Observation, Values
from jaxtree.methods.finite_difference.dates import Date, Interval
from jaxtree.methods.finite_difference.method import Discretisation

Leg = TypeVar("Leg", bound=OneAsset)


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
        # Staged without the spots, so that delta and gamma do not trace through it again.
        roll_back = eqx.filter_jit(Rollback._roll_back)
        return coarse.at_spots(roll_back(dataclasses.replace(coarse, spots=[]), reversible))

    def _roll_back(self, reversible: bool) -> Values:
        option = self.option
        maturity = jnp.broadcast_to(option.maturity, length((option, self.legs)))
        kinks = list(option.dates)
        if option.exercise.early or option.barriers:
            kinks += [leg.dividends.times for leg in self.legs if leg.dividends is not None]
        lists = [*self.own_dates(), *option.dates, *(t for leg in self.legs for t in leg.dates)]
        lists = [jnp.broadcast_to(own, (len(maturity), own.shape[1])) for own in lists]
        dates = jnp.concatenate(lists, 1).T

        def back(state: tuple[Values, Array, Array]) -> tuple[Values, Array, Array]:
            values, time, kink = state
            date = Date(time, maturity, time > 0)
            seen = self.observe(date)
            values = conditions.on_date(option, values, seen, lambda v: self.moved(v, date))
            start = jnp.where((dates < date.before) & (dates > date.slack), dates, 0.0).max(0)
            for times in kinks:
                kink = jnp.where(date.is_among(times), time, kink)
            return self.diffuse(values, Interval(start, date, kink), reversible), start, kink

        values = conditions.at_maturity(
            option, self.observe(Date(maturity, maturity, maturity > 0))
        )
        state = values, maturity, maturity
        most, group = len(dates) + 1, self.dates_in_a_group
        return repeat_while(lambda s: s[1] > 0, back, state, most, reversible, group=group)[0]
