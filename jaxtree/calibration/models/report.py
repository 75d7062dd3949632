"""What a calibration found."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.calibration.models.problem import PriceFit
from jaxtree.contracts.option import Option
from jaxtree.core.notebooks import Figure, Frames, as_frames, drawn
from jaxtree.core.rules import is_traced, on_host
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
        quotes, half_spreads, strikes, maturities: what was fitted; NaN for no spread or strike.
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
    quotes: Any
    half_spreads: Any
    strikes: Any
    maturities: Any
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

    def __repr__(self) -> str:
        if is_traced(self):
            return eqx.tree_pformat(self)

        def short(numbers: Array | np.ndarray) -> str:
            return np.array2string(np.asarray(numbers), precision=4, threshold=12)

        inside = short(np.round(100 * np.asarray(self.inside), 1)).rstrip(".")
        lines = [f"misses by {short(self.rmse)} (root mean square)"]
        if not any(np.isnan(own).all() for own in jax.tree.leaves(self.half_spreads)):
            lines[0] += f", with {inside}% inside the spread"
        for name, value in self.values.items():
            marks = {"undetermined": self.loose[name], "at a bound": self.at_bounds[name]}
            words = "".join(f", {word}" for word, flags in marks.items() if np.any(flags))
            lines.append(f"{name} = {short(value)} ± {short(self.standard_errors[name])}{words}")
        return "\n".join(lines)


class Calibration(NamedTuple):
    """The verbs and `Correlated` take it in place of its `market`."""

    market: Market
    report: CalibrationReport

    @property
    def tables(self) -> Frames:
        """The `parameters` and the `quotes`.

        Several fits have the column `fit`, and a list of batches the column `batch`.
        """
        report = on_host(self.report)
        return as_frames(parameters=_parameter_rows(report), quotes=_quote_columns(report))

    def plot(self, title: str | None = None) -> Figure:
        """See `plots.calibration`."""
        return drawn("calibration", self, title)

    def __repr__(self) -> str:
        return f"{type(self.market).__name__} {self.report}"


def _parameter_rows(report: CalibrationReport) -> list[dict[str, Any]]:
    fits, rows = report.rmse.shape, []
    columns = {
        "value": report.values,
        "standard_error": report.standard_errors,
        "undetermined": report.loose,
        "at_bound": report.at_bounds,
    }
    for count, fit in enumerate(np.ndindex(fits)):
        for name, values in report.values.items():
            for entry in np.ndindex(values.shape[len(fits) :]):
                row = {"fit": count} if fits else {}
                label = f"{name}{list(entry) if entry else ''}"
                found = {key: own[name][*fit, *entry].item() for key, own in columns.items()}
                rows.append(row | {"name": label} | found)
    return rows


def _quote_columns(report: CalibrationReport) -> dict[str, np.ndarray]:
    """Without the options that have no quote."""
    fits = report.rmse.size
    columns = {
        "maturity": report.maturities,
        "strike": report.strikes,
        "quote": report.quotes,
        "half_spread": report.half_spreads,
        "model": report.model,
        "miss": report.misses,
        "stale": report.stale,
    }
    if isinstance(report.quotes, list):
        columns = {"batch": [np.full(q.shape, i) for i, q in enumerate(report.quotes)]} | columns
    rows = {
        name: np.hstack([np.reshape(batch, (fits, -1)) for batch in jax.tree.leaves(own)])
        for name, own in columns.items()
    }
    quoted = ~np.isnan(rows["quote"])
    which = {"fit": np.nonzero(quoted)[0]} if report.rmse.ndim else {}
    return which | {name: own[quoted] for name, own in rows.items()}


def _terms(option: Option, shape: tuple[int, ...]) -> Array:
    """The strikes and the maturities, each in a row."""
    threshold = option.payoff.threshold
    strike = jnp.nan if threshold is None else threshold.strike
    return jnp.stack([jnp.broadcast_to(own, shape).ravel() for own in (strike, option.maturity)])


def reported(
    problem: PriceFit, found: Solution, x: Vector, model: Array, is_list: bool
) -> Calibration:
    unknowns, squares, used = problem.unknowns, problem.least_squares(), problem.used
    point, misses = found.point, model - problem.quotes
    stale = used & (squares.weights(point) < 0.5)
    counted, deviations = used & ~stale, squares.deviations(point)
    x = jnp.where(jnp.isnan(point.misses).any(), jnp.nan, x)
    numbers, errors = jax.jvp(unknowns.numbers, (x,), (jnp.ones_like(x),))

    terms = jnp.hstack(list(map(_terms, problem.options, problem.shapes)))

    def shaped(row: Array) -> Any:
        parts = jnp.split(row, np.cumsum(list(map(math.prod, problem.shapes)))[:-1])
        parts = list(map(jnp.reshape, parts, problem.shapes))
        return parts if is_list else parts[0]

    half_spreads = jnp.where(problem.spreads is None, jnp.nan, problem.half_spreads)
    report = CalibrationReport(
        *map(shaped, (model, misses, stale, problem.quotes, half_spreads, *terms)),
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
