"""The verb `exercise_boundary`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.core.numerics import divide, larger
from jaxtree.core.slices import Runner
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, as_numbers, updated
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.methods.analytic import fixed_point
from jaxtree.methods.analytic.as_put import AsPut
from jaxtree.methods.analytic.exercise_boundary import ExerciseBoundary
from jaxtree.methods.analytic.fixed_point import Resolution
from jaxtree.methods.method import Method
from jaxtree.pricing.evaluate import evaluate

_FINE = Resolution(nodes=24, quadrature=40, iterations=12, points=0)


class _BoundaryDates(Value):
    times: Float[Array, "*batch dates"]


def exercise_boundary(
    option: Option, market: BlackScholes, times: Numbers, *, mesh: jax.sharding.Mesh | None = None
) -> Float[Array, "*batch dates"]:
    """The spot at or below which an American put is exercised, or at or above which a call is.

    It is 0 for a put, and infinite for a call, that is never exercised early.

    Args:
        times: shape (..., dates), in years from now; they are clipped to the option's life.
    """
    dates = _BoundaryDates(as_numbers("times", times, 1))
    return evaluate(_levels, ExerciseBoundary(), Runner(mesh), option, market, dates)


def _levels(
    method: Method, runner: Runner, option: Option, market: BlackScholes, dates: _BoundaryDates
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
