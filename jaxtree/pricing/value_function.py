"""The verb `value_function`."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.core.rules import Rule
from jaxtree.core.slices import Progress, Runner
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, as_numbers
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.market import Fit, Market
from jaxtree.methods.finite_difference.grid import Grid
from jaxtree.methods.finite_difference.value_function import values_and_deltas
from jaxtree.methods.method import Method
from jaxtree.pricing.evaluate import evaluate


class ValueFunction(NamedTuple):
    """In the money of each time, and per unit of the spot."""

    value: Float[Array, "*batch times spots"]
    delta: Float[Array, "*batch times spots"]


class _Places(Value):
    spots: Float[Array, "*batch spots"]
    times: Float[Array, "*batch times"]

    def rules(self) -> Iterator[Rule]:
        yield Rule("a spot", self.spots, self.spots >= 0, "give prices of 0 or more")
        yield Rule("a time", self.times, self.times >= 0, "give years from now")


def value_function(
    option: Option,
    market: Market | Fit,
    spots: Numbers,
    times: Numbers = 0.0,
    method: Method | None = None,
    *,
    mesh: Mesh | None = None,
    progress: Progress | None = None,
) -> ValueFunction:
    """The value and delta at each of some spots and times, from one solve of the pricing PDE.

    Args:
        spots: shape (..., spots).
        times: shape (..., times), in years from now. At the maturity and after, it is the payoff.
        method: a `Grid`.
    """
    places = _Places(as_numbers("spots", spots, 1), as_numbers("times", times, 1))
    grid = method or Grid(256, 96)
    return evaluate(_on_a_grid, grid, Runner(mesh, progress), option, market, places)


def _on_a_grid(
    grid: Grid, runner: Runner, option: Option, market: Diffusing, places: _Places
) -> ValueFunction:
    times = jnp.minimum(places.times, option.maturity[:, None]).T
    order = jnp.argsort(-times, 0)
    latest_first = jnp.take_along_axis(times, order, 0)
    (leg,) = market.each_asset
    found = values_and_deltas(grid, option, leg, places.spots.T, latest_first, runner.reversible)
    back = jnp.argsort(order, 0)[:, None]
    return ValueFunction(*(jnp.take_along_axis(own, back, 0).transpose(2, 0, 1) for own in found))
