"""The verb `exercise_boundary`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.core.numerics import divide, larger
from jaxtree.core.slices import Runner
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers, updated
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.market import Fit, Market, as_market
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.analytic import fixed_point
from jaxtree.methods.analytic.as_put import AsPut
from jaxtree.methods.analytic.exercise_boundary import ExerciseBoundary
from jaxtree.methods.analytic.fixed_point import Resolution
from jaxtree.methods.finite_difference.free_boundary import critical_spots
from jaxtree.methods.finite_difference.grid import Grid
from jaxtree.methods.method import Method
from jaxtree.pricing.at_times import OfOneAsset, TimesAndSpots, grid_for, in_any_order
from jaxtree.pricing.evaluate import evaluate

_FINE = Resolution(nodes=24, quadrature=40, iterations=12, points=0)


def exercise_boundary(
    option: Option,
    market: Market | Fit,
    times: Numbers,
    method: Method | None = None,
    *,
    mesh: jax.sharding.Mesh | None = None,
) -> Float[Array, "*batch dates"]:
    """The spot at or below which a put is exercised, or at or above which a call is.

    It is 0 for a put, and infinite for a call, at a time when no spot would do. So that of a
    Bermudan is finite only on its dates, and a call's perhaps only on an ex-dividend date, where it
    is of the spot before the dividend. An American's at the maturity is its limit. A stochastic
    variance is at its mean.

    Args:
        option, market: an American or Bermudan call or put on one asset, with no barrier.
        times: shape (..., dates), in years from now; they are clipped to the option's life.
        method: a `Grid` or a `HestonGrid`. None picks one, or where nothing has dates the integral
            equation of `ExerciseBoundary`.

    Examples:
        >>> put = jt.Option(jt.Put(100), 1.0, jt.American())
        >>> print(np.round(jt.exercise_boundary(put, jt.BlackScholes(100, 0.2, 0.05), [0, 0.9]), 1))
        [80.9 90.2]
    """
    places, own = TimesAndSpots(as_numbers("times", times, 1)), as_market(market)
    grid = grid_for("exercise_boundary", option, own, method, Grid(1024, 256))
    if option.plain_threshold is None or option.jumps or not option.exercise.early:
        raise ValueError("exercise_boundary needs an American or Bermudan call or put, no barrier")
    if method is None and not ExerciseBoundary.obstacle(option, own):
        return evaluate(_levels, ExerciseBoundary(), Runner(mesh), option, market, places)
    return evaluate(_on_a_grid, grid, Runner(mesh), option, market, places)


def _on_a_grid(
    grid: Method, runner: Runner, option: Option, market: Diffusing, places: TimesAndSpots
) -> Array:
    def read(option: Option, asset: OneAsset, times: Array, _: TimesAndSpots) -> Array:
        if not isinstance(grid, OfOneAsset):  # a trace asks for the shapes alone
            return times
        return critical_spots(grid, option, asset, times, runner.reversible)

    return in_any_order(read, grid, option, market, places)


def _levels(
    method: Method, runner: Runner, option: Option, market: BlackScholes, dates: TimesAndSpots
) -> Array:
    """The critical spot at each date, of shape (options, dates)."""
    threshold = option.plain_threshold
    assert threshold is not None
    life = option.maturity * AsPut.of(option, market).share_that_counts
    terms = AsPut.of(updated(option, maturity=life), market)
    put, depths = terms.solve(_FINE, stiff=True)
    remaining = jnp.clip(divide(option.maturity - dates.times.T, life), 0, 1)
    remaining = jnp.where(life > 0, remaining, 1.0)
    ratio = jnp.exp(put.log_limit - fixed_point.depth_at(depths, remaining))
    interest, dividends, _ = terms.put
    on_the_forward = jnp.where(dividends > interest, larger(0.0, divide(interest, dividends)), 1.0)
    ratio = jnp.where(terms.has_boundary, ratio, terms.certain * (interest > 0) * on_the_forward)
    ratio = jnp.where(terms.two_boundaries, jnp.nan, ratio)
    return (threshold.strike * ratio**-threshold.side).T
