"""The verb `value_function`."""

from typing import Any, NamedTuple

from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.core.slices import Progress, Runner
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.market import Fit, Market, as_market
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.finite_difference.grid import Grid
from jaxtree.methods.finite_difference.value_function import values_and_deltas
from jaxtree.methods.method import Method
from jaxtree.pricing.at_times import OfOneAsset, TimesAndSpots, grid_for, in_any_order
from jaxtree.pricing.evaluate import evaluate


class ValueFunction(NamedTuple):
    """In the money of each time, and per unit of the spot."""

    value: Float[Array, "*batch times spots"]
    delta: Float[Array, "*batch times spots"]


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

    It is the value of a contract that is still alive then, and has hit no barrier. On an
    ex-dividend date the spot is the one before the dividend, and a stochastic variance is at its
    mean.

    Args:
        option, market: on the current price of one asset; their batch axes broadcast.
        spots: shape (..., spots).
        times: shape (..., times), in years from now. From the maturity on, it gives the payoff.
        method: a `Grid` or a `HestonGrid`; None picks one.
        mesh, progress: as in `price`.

    Examples:
        >>> put = jt.Option(jt.Put(100), 1.0, jt.American())
        >>> found = jt.value_function(put, jt.BlackScholes(100, 0.2, 0.05), [70, 100], [0, 0.5])
        >>> print(np.round(found.value, 2))
        [[30.    6.09]
         [30.    4.66]]
    """
    places = TimesAndSpots(as_numbers("times", times, 1), as_numbers("spots", spots, 1))
    is_plain = isinstance(option, Option) and option.plain_threshold and not option.jumps
    usual = Grid(384, 96) if is_plain else Grid(768, 128)
    grid = grid_for("value_function", option, as_market(market), method, usual)
    runner = Runner(mesh, progress)
    return ValueFunction(*evaluate(_on_a_grid, grid, runner, option, market, places))


def _on_a_grid(
    grid: Method, runner: Runner, option: Option, market: Diffusing, places: TimesAndSpots
) -> tuple[Array, Array]:
    """A plain pair: a result named `delta` would be differentiated by bumps, as a Greek is."""

    def read(option: Option, asset: OneAsset, times: Array, places: Any) -> tuple[Array, Array]:
        if not isinstance(grid, OfOneAsset):  # a trace asks for the shapes alone
            return (times[:, None] * places.spots.T,) * 2
        return values_and_deltas(grid, option, asset, places.spots.T, times, runner.reversible)

    return in_any_order(read, grid, option, market, places)
