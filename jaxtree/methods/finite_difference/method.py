"""What all the grids share: their settings, today's step conditions, and extrapolation.

A grid's error is of second order, so with V(h) its value, and V(2h) that on half the nodes and
steps, Richardson's rule gives the price

    V(h) + (V(h) - V(2h)) / 3,

and the same from V(2h) and V(4h) shows its error.
"""

import abc
from collections.abc import Iterator
from typing import TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.contracts.paths import Fixing
from jaxtree.core.batches import as_tiles_of_one
from jaxtree.core.rules import Rule
from jaxtree.core.slices import Runner
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.market import Market
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.extrapolation import second_order_error, second_order_limit
from jaxtree.methods.finite_difference import conditions
from jaxtree.methods.finite_difference.conditions import Observation, Values
from jaxtree.methods.finite_difference.dates import Date
from jaxtree.methods.method import Differentiation, Estimate, Method, Second, check_size
from jaxtree.methods.stencil import is_exercised

D = TypeVar("D", bound=Diffusing)


class Discretisation(eqx.Module):
    """The pricing PDE of a tile of options, on a mesh."""

    __getattribute__ = object.__getattribute__  # as in `Value`

    @abc.abstractmethod
    def solve(self, halvings: int, reversible: bool) -> Values:
        """The values at the spots just after today, with the nodes and steps halved so often."""

    def fine_and_coarse(self, reversible: bool) -> list[Values]:
        return [self.solve(halvings, reversible) for halvings in (0, 1)]

    def least(self, value: Array) -> Array:
        """The value, or a lower bound on it that is known exactly and is higher."""
        return value


class FiniteDifference(Method[D]):
    """A subclass gives its `obstacle`, its `size`, and `discretise`."""

    nodes: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    force: bool = eqx.field(static=True)

    @staticmethod
    @abc.abstractmethod
    def obstacle(option: Option, market: Market) -> str | None:
        """What it cannot price, if this is such a thing."""

    @abc.abstractmethod
    def discretise(self, option: Option, market: D) -> Discretisation: ...

    def options_are_lanes(self, option: Option, market: D) -> bool:
        """Whether `discretise` takes a whole tile. Else the last axis is a second factor."""
        return False

    def doubt(self, market: D) -> float:
        """See `second_order_error`. The kinks of a local volatility make errors less regular."""
        return 1 / 4 if market.has_smile else 1 / 12

    def check(self, option: Option, market: Market) -> None:
        if obstacle := self.obstacle(option, market):
            raise self.refuse(obstacle)
        check_size(self, self.size(option, cast(D, market)), "use fewer nodes or steps")

    def rules(self, option: Option, market: D) -> Iterator[Rule]:
        return market.dividend_rules(option.maturity)

    def differentiation(self, option: Option, market: D) -> Differentiation:
        return Differentiation(second=Second.BUMP)

    def value(self, option: Option, market: D, runner: Runner) -> Array:
        return self._on_grids(2, option, market, runner).price

    def estimate(self, option: Option, market: D, runner: Runner) -> Estimate:
        return self._on_grids(3, option, market, runner)

    def _on_grids(self, grids: int, option: Option, market: D, runner: Runner) -> Estimate:
        """The error is that of three grids, and means nothing with two."""

        def estimate(option: Option, market: D) -> Estimate:
            problem = _discretised(self, option, market)
            fine, *coarse = _fine_and_coarse(problem, runner.reversible)
            if grids == 3:
                coarse.append(_solved(jax.lax.stop_gradient(problem), 2, False))
            limit = jax.tree.map(second_order_limit, fine, coarse[0])
            limit = limit.with_live(problem.least(limit.layers[0]))
            price, *prices = _today(option, market, [limit, fine, *coarse])
            # Extrapolation must not take a price below zero.
            is_vanilla = option.payoff.threshold is not None and not option.jumps
            is_positive = (prices[0] >= 0) | is_vanilla
            price -= jax.lax.stop_gradient(jnp.where(is_positive & (price < 0), price, 0.0))
            return Estimate(price, second_order_error(prices, self.doubt(market)))

        if self.options_are_lanes(option, market):
            return estimate(option, market)
        return as_tiles_of_one(estimate, option, market)


# Price, estimate and Greeks share these traces.
_discretised = eqx.filter_jit(lambda method, option, market: method.discretise(option, market))
_fine_and_coarse = eqx.filter_jit(lambda problem, reversible: problem.fine_and_coarse(reversible))
_solved = eqx.filter_jit(lambda problem, halvings, reversible: problem.solve(halvings, reversible))


def observed_today(option: Option, legs: list[OneAsset]) -> Observation:
    today = jnp.zeros_like(option.maturity)
    date = Date(today, option.maturity, today == 0)
    before = [leg.spot for leg in legs]
    after = [leg.price_map(today, date.after, option.maturity).prices(leg.spot) for leg in legs]
    if (path := option.statistic) is None:
        return Observation(date, legs, before, after, ())

    def view(prices: list[Array], count: Array) -> list[Array]:
        fixing = Fixing(today, count, count)
        return list(path.view(path.start(prices, fixing), prices, fixing))

    if path.dates is None:  # a continuous extreme has seen today's price
        count = today + abs(path.side)
        return Observation(date, legs, view(before, count), view(after, count), ())
    times, counts = path.times_and_counts(option.maturity, 1)
    count = (counts * date.matches(times.T)).sum(0)
    return Observation(date, legs, view(before, today), view(after, count), (), count > 0)


@eqx.filter_jit
def _today(option: Option, market: Diffusing, results: list[Values]) -> list[Array]:
    """Each result's price. The spots are known, so today's conditions need no mesh."""
    seen = observed_today(option, market.each_asset)
    each = zip(*map(jax.tree.leaves, results), strict=True)
    stacked = [jnp.stack(jnp.broadcast_arrays(*leaves)) for leaves in each]
    return list(with_conditions(option, seen, jax.tree.structure(results[0]).unflatten(stacked)))


def with_conditions(option: Option, seen: Observation, values: Values) -> Array:
    """The price on a date at exact spots, from the values there just after it."""
    date, expired = seen.date, conditions.at_maturity(option, seen)
    is_alive = option.maturity > date.after
    values = jax.tree.map(lambda a, b: jnp.where(is_alive, a, b), values, expired)
    if option.exercise.continuous and not option.is_one_touch:
        held, gain = values.layers[0], option.gain(seen.after)
        taken = option.exercise.open_at(date.time) & (held <= gain)
        taken |= is_exercised(option, seen.after, held, date.time)
        values = values.with_live(jnp.where(taken, gain, held))
    values = conditions.on_date(option, values, seen)
    if option.schedule is None or values.owed is None:
        return values.layers[-1]
    return values.layers[-1] + option.schedule.owed * values.owed
