"""What a calibration found."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.calibration.models.problem import PriceFit
from jaxtree.core.solvers.least_squares import Solution, Vector
from jaxtree.markets.market import Market

_LOOSE = 0.5
"""The standard error beyond which a number is not determined, in the units of `Unknowns`."""


class CalibrationReport(eqx.Module):
    """The quotes' arrays have the shape of the prices, or are lists like them. The dictionaries go
    by the names of the free numbers.

    Attributes:
        model, misses: each price on the fitted market, and that less its quote. They may be NaN
            where there is no quote.
        stale: the quotes that miss by so much more than the others that they hardly count.
        rmse: the root of the mean squared miss, without the stale quotes.
        inside: the share of the quotes that are within half their spread; without spreads, within
            1e-4 of the mean quote.
        values, standard_errors: of the free numbers. No quote counts as surer than that width.
        loose: those that the quotes do not determine to within about half their size.
        at_bounds: those that would have gone further.
        steps: the Jacobians that it took, from all starts.
    """

    model: Any
    misses: Any
    stale: Any
    rmse: Array
    inside: Array
    values: dict[str, Array]
    standard_errors: dict[str, Array]
    loose: dict[str, Array]
    at_bounds: dict[str, Array]
    steps: Array
    converged: Array

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The names of which any entry is `loose`. It needs concrete numbers."""
        return tuple(name for name, flags in self.loose.items() if np.any(flags))

    def __str__(self) -> str:
        def short(numbers: Array) -> str:
            return np.array2string(np.asarray(numbers), precision=4, threshold=12)

        lines = [f"misses by {short(self.rmse)} (root mean square); {short(self.inside)} inside"]
        for name, value in self.values.items():
            marks = {"undetermined": self.loose[name], "at a bound": self.at_bounds[name]}
            words = "".join(f", {word}" for word, flags in marks.items() if np.any(flags))
            lines.append(f"{name} = {short(value)} ± {short(self.standard_errors[name])}{words}")
        return "\n".join(lines)


class Calibration(NamedTuple):
    """The verbs and `Correlated` take it in place of its `market`."""

    market: Market
    report: CalibrationReport


def reported(
    problem: PriceFit, found: Solution, x: Vector, model: Array, is_list: bool
) -> Calibration:
    unknowns, squares, used = problem.unknowns, problem.least_squares(), problem.used
    point, misses = found.point, model - problem.quotes
    stale = used & (squares.weights(point) < 0.5)
    counted, deviations = used & ~stale, squares.deviations(point)
    x = jnp.where(jnp.isnan(point.misses).any(), jnp.nan, x)
    numbers, errors = jax.jvp(unknowns.numbers, (x,), (jnp.ones_like(x),))

    def shaped(row: Array) -> Any:
        parts = jnp.split(row, np.cumsum(list(map(math.prod, problem.shapes)))[:-1])
        parts = list(map(jnp.reshape, parts, problem.shapes))
        return parts if is_list else parts[0]

    report = CalibrationReport(
        *map(shaped, (model, misses, stale)),
        rmse=jnp.sqrt((jnp.where(counted, misses, 0) ** 2).sum() / counted.sum()),
        inside=(abs(misses) <= problem.half_spreads).sum(dtype=x.dtype) / used.sum(),
        values=unknowns.by_name(numbers),
        standard_errors=unknowns.by_name(jax.lax.stop_gradient(errors * deviations), 0),
        loose=unknowns.by_name(deviations > _LOOSE, False),
        at_bounds=unknowns.by_name(~squares.is_free(point), False),
        steps=found.steps,
        converged=found.converged,
    )
    return Calibration(unknowns.market(x), report)
