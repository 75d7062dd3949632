"""The verb `calibrate`."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.calibration.models.problem import Problem, known_prices, with_implicit_derivative
from jaxtree.calibration.models.report import Calibration, CalibrationReport
from jaxtree.calibration.models.unknowns import Free, Unknowns
from jaxtree.calibration.notes import as_warning, warn_of
from jaxtree.contracts.exercise import European
from jaxtree.contracts.option import Option
from jaxtree.core.batches import promote
from jaxtree.core.compilation.programs import program, under_transformation
from jaxtree.core.host import namespace
from jaxtree.core.precision import in_float64_unless_traced
from jaxtree.core.rules import Rule, enforce, is_traced, on_host, whole_number
from jaxtree.core.solvers.least_squares import Solution, Vector
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers, batch_shape, updated
from jaxtree.markets.characteristic import WithExponent
from jaxtree.markets.market import Fit, Market, as_market
from jaxtree.methods.analytic.fourier import Fourier
from jaxtree.methods.finite_difference.by_strike import ByStrike
from jaxtree.methods.finite_difference.heston_grid import HestonGrid
from jaxtree.methods.method import Method

_TOLERANCE, _ON_A_GRID = 1e-11, 1e-3
"""The share of the loss that a step must promise. On a grid, each takes seconds."""

_LOOSE = 0.5
"""The standard error beyond which a number is not determined, in the units of `Unknowns`."""


@in_float64_unless_traced
def calibrate(
    start: Market | Fit,
    options: Option | Sequence[Option],
    prices: Numbers | Sequence[Numbers],
    *,
    spreads: Numbers | Sequence[Numbers] | None = None,
    free: Free = None,
    method: Method | None = None,
    starts: int = 4,
) -> Calibration:
    """The market like `start` whose prices are nearest to `prices`, by Levenberg and Marquardt.

    It minimises the squared misses over the spreads, in which a stale quote hardly counts. It works
    under `jit` and `vmap`, and is differentiable in the quotes and in whatever is not free.

    Args:
        start: any market. It gives the first guess, and the numbers that stay as they are.
        options: a batch, or a list of batches of different kinds; `prices` is then a list too.
        prices: NaN for none. Axes before those of one batch are separate fits, such as days.
        spreads: each ask less its bid. None counts all misses alike.
        free: the names of the numbers to fit, such as `["v0", "jumps", "div_yield"]`, or a
            dictionary of each one's `(least, most)`. None takes the model's own.
        method: as in `price`.
        starts: the most to try. Further ones are tried unless most misses are within the spreads.

    Warns:
        FitWarning: if the search has not converged.
    """
    is_list = not isinstance(options, Option)
    problem, days = _problem(as_market(start), options, prices, spreads, free, method)
    count = whole_number("starts", starts)

    def fit(quotes: Array, spreads: Array | None) -> Calibration:
        own = dataclasses.replace(problem, quotes=quotes, spreads=spreads)
        return (
            _in_stages(own, count, is_list)
            if _has_a_shortcut(own)
            else _direct(own, count, is_list)
        )

    for _ in days:
        fit = jax.vmap(fit)
    found = fit(problem.quotes, problem.spreads)
    if not is_traced(found) and not np.all(found.report.converged):
        problem.prices(as_market(start))  # which raises, if the start breaks a method's rule
        if not days and np.isnan(found.report.rmse):
            raise ValueError("the start gives prices or derivatives that are NaN: try another")
        warn_of([as_warning("the calibration has not converged: try another start")], 4)
    return found


def _problem(
    start: Market, options: Any, prices: Any, spreads: Any, free: Free, method: Method | None
) -> tuple[Problem, tuple[int, ...]]:
    """With the axes of separate fits, with which its quotes lead."""
    if isinstance(options, Option):
        options, prices, spreads = [options], [prices], None if spreads is None else [spreads]
    if not (isinstance(options, Sequence) and all(isinstance(own, Option) for own in options)):
        raise TypeError("options must be an Option, or a list of them")
    shapes = tuple(batch_shape((own, start)) for own in options)
    if spreads is not None and np.isscalar(spreads):
        spreads = [spreads] * len(options)
    quotes = _in_one_row("prices", prices, shapes, exact=True)
    days, known = quotes.shape[:-1], on_host(quotes)
    rules = [Rule("a price", known, abs(known) != np.inf, "give a finite one, or NaN for none")]
    quoted = (known == known).sum(-1)
    rules.append(Rule("the number of prices", quoted, quoted > 0, "give some that are not NaN"))
    if spreads is not None:
        spreads = _in_one_row("spreads", spreads, shapes, exact=False)
        widths = on_host(spreads)
        rules.append(Rule("a spread", widths, ~(widths < 0), "give the ask less the bid"))
        spreads = namespace(spreads).broadcast_to(spreads, quotes.shape)
    enforce(rules)
    start, options, quotes, spreads = promote((start, tuple(options), quotes, spreads))
    return Problem(Unknowns.of(start, free), options, quotes, spreads, method, shapes), days


def _in_one_row(name: str, given: Any, shapes: tuple[tuple[int, ...], ...], exact: bool) -> Any:
    """Unless they must be `exact`, numbers broadcast to their batch."""
    if not (hasattr(given, "__len__") and len(given) == len(shapes) > 0):
        raise ValueError(f"there are {len(shapes)} batches of options: give {name} for each")
    rows = []
    for own, shape in zip(given, shapes, strict=True):
        own = as_numbers(name, own)
        own, days = (
            own if is_traced(own) else np.asarray(own),
            own.shape[: max(0, own.ndim - len(shape))],
        )
        sizes = zip(own.shape[::-1], shape[::-1], strict=False)
        fits = all(size == wanted or (size == 1 and not exact) for size, wanted in sizes)
        if not fits or (exact and own.ndim < len(shape)):
            raise ValueError(f"{name} has shape {own.shape}: the options and market have {shape}")
        rows.append(namespace(own).broadcast_to(own, days + shape).reshape(*days, -1))
    return namespace(rows).concatenate(rows, -1)


def _has_a_shortcut(problem: Problem) -> bool:
    """Whether all are calls and puts that need a grid, though Europeans would have a formula."""
    market, options = problem.unknowns.model, problem.options
    if not (isinstance(market, WithExponent) and market.has_paths):
        return False
    takes_a_grid = problem.method is None or isinstance(problem.method, HestonGrid)
    needs_one = any(Fourier.obstacle(option, market) for option in options)
    return takes_a_grid and needs_one and all(ByStrike.suits(own, market) for own in options)


def _in_stages(problem: Problem, starts: int, is_list: bool) -> Calibration:
    """Cheap prices steer, and the quotes are moved by what those miss of the true ones.

    Europeans find the way. The last steps are on the exact Jacobians of a coarse grid.
    """
    europeans = tuple(updated(option, exercise=European()) for option in problem.options)
    formula = dataclasses.replace(problem, options=europeans, method=Fourier(), escrowed=True)
    is_flat = problem.unknowns.model.variance_process is None
    coarse = HestonGrid(*(128, 32) if is_flat else (64, 16, 16), pooled=True)
    grid = dataclasses.replace(problem, method=coarse)
    fixed = jax.lax.stop_gradient if under_transformation() else lambda tree: tree

    def corrected(cheap: Problem, true: Problem, x: Vector) -> Problem:
        market = _market_at(problem.unknowns, x)
        bias = fixed(cheap).prices(fixed(market)) - fixed(true).prices(fixed(market))
        return dataclasses.replace(cheap, quotes=problem.quotes + bias)

    found = _solved(fixed(formula), _first(problem.unknowns), starts, _TOLERANCE)
    for _ in range(3):
        x = found.point.x
        found = _solved(fixed(corrected(formula, grid, x)), x, starts, _TOLERANCE)
    for _ in range(2 if problem.method is None else 1):
        grid = corrected(grid, problem, found.point.x)
        found = _solved_on_a_grid(fixed(grid), found.point.x, 1, _ON_A_GRID)
    x = with_implicit_derivative(found.point.x, grid)
    prices = problem.prices(_market_at(problem.unknowns, x))
    return _reported(problem, found, x, prices, is_list)


def _solve(problem: Problem, x: Vector, starts: int, tolerance: float) -> Solution:
    return problem.least_squares().solve(problem.starts(x, starts), tolerance)


def _solve_and_report(problem: Problem, starts: int, is_list: bool) -> Calibration:
    fixed = jax.lax.stop_gradient(problem)
    found = _solve(fixed, fixed.unknowns.start, starts, _TOLERANCE)
    x = with_implicit_derivative(found.point.x, problem)
    known = found.point.misses * fixed.half_spreads + jnp.nan_to_num(fixed.quotes)
    return _report(problem, found, x, known_prices(known, x, problem), is_list)


def _report(
    problem: Problem, found: Solution, x: Vector, model: Array, is_list: bool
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


def _start(unknowns: Unknowns) -> Vector:
    return unknowns.start


def _market(unknowns: Unknowns, x: Vector) -> Market:
    return unknowns.market(x)


_first, _market_at, _reported, _solved_on_a_grid = map(program, (_start, _market, _report, _solve))
_solved, _direct = (program(function, thorough=True) for function in (_solve, _solve_and_report))
