"""The verb `exercise_boundary`."""

import jax
from jaxtyping import Array, Float

from jaxtree.analytic.exercise_boundary import ExerciseBoundary
from jaxtree.contracts.option import Option
from jaxtree.core.slices import Runner
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, as_numbers
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.pricing.tiling import evaluate


class _Dates(Value):
    times: Float[Array, "*batch dates"]


def exercise_boundary(
    option: Option, market: BlackScholes, times: Numbers, *, mesh: jax.sharding.Mesh | None = None
) -> Float[Array, "*batch dates"]:
    """The spot at or below which an American put is exercised, or at or above which a call is.

    It is 0 for a put, and infinite for a call, that is never exercised early.

    Args:
        times: shape (..., dates), in years from now; they are clipped to the option's life.
    """
    dates = _Dates(as_numbers("times", times, 1))
    return evaluate(_levels, ExerciseBoundary(), Runner(mesh), option, market, dates)


def _levels(
    method: ExerciseBoundary, runner: Runner, option: Option, market: BlackScholes, dates: _Dates
) -> Array:
    return method.levels(option, market, dates.times)
