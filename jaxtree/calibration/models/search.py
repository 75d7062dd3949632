"""The programs that solve a calibration: one if its prices are quick, and else some in turn."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from jaxtree.calibration.models.problem import PriceFit, known_prices, with_implicit_derivative
from jaxtree.calibration.models.report import Calibration, reported
from jaxtree.calibration.models.unknowns import Unknowns
from jaxtree.contracts.exercise import European
from jaxtree.core.compilation.programs import program, under_transformation
from jaxtree.core.solvers.least_squares import Solution, Vector
from jaxtree.core.values import updated
from jaxtree.markets.characteristic import WithExponent
from jaxtree.markets.market import Market
from jaxtree.methods.analytic.fourier import Fourier
from jaxtree.methods.finite_difference.by_strike import ByStrike
from jaxtree.methods.finite_difference.heston_grid import HestonGrid

_TOLERANCE, _ON_A_GRID = 1e-11, 1e-3
"""The share of the loss that a step must promise. On a grid, each takes seconds."""


def search(problem: PriceFit, starts: int, is_list: bool) -> Calibration:
    """`is_list` says whether the report has a list of batches, or one."""
    return (_in_stages if _has_a_shortcut(problem) else _direct)(problem, starts, is_list)


def _has_a_shortcut(problem: PriceFit) -> bool:
    """Whether all are calls and puts that need a grid, though Europeans would have a formula."""
    market, options = problem.unknowns.model, problem.options
    if not (isinstance(market, WithExponent) and market.has_paths):
        return False
    takes_a_grid = problem.method is None or isinstance(problem.method, HestonGrid)
    needs_one = any(Fourier.obstacle(option, market) for option in options)
    return takes_a_grid and needs_one and all(ByStrike.suits(own, market) for own in options)


def _in_stages(problem: PriceFit, starts: int, is_list: bool) -> Calibration:
    """Cheap prices steer, and the quotes are moved by what those miss of the true ones.

    Europeans find the way. The last steps are on the exact Jacobians of a coarse grid.
    """
    europeans = tuple(updated(option, exercise=European()) for option in problem.options)
    formula = dataclasses.replace(problem, options=europeans, method=Fourier(), escrowed=True)
    is_flat = problem.unknowns.model.variance_process is None
    coarse = HestonGrid(*(128, 32) if is_flat else (64, 16, 16), pooled=True)
    grid = dataclasses.replace(problem, method=coarse)
    fixed = jax.lax.stop_gradient if under_transformation() else lambda tree: tree

    def corrected(cheap: PriceFit, true: PriceFit, x: Vector) -> PriceFit:
        market = _market_at(problem.unknowns, x)
        bias = fixed(cheap).prices(fixed(market)) - fixed(true).prices(fixed(market))
        return dataclasses.replace(cheap, quotes=problem.quotes + bias)

    found = program(_solve, thorough=True)(
        fixed(formula), _first(problem.unknowns), starts, _TOLERANCE
    )
    for _ in range(3):
        x = found.point.x
        found = program(_solve, thorough=True)(
            fixed(corrected(formula, grid, x)), x, starts, _TOLERANCE
        )
    for _ in range(2 if problem.method is None else 1):
        grid = corrected(grid, problem, found.point.x)
        found = program(_solve)(fixed(grid), found.point.x, 1, _ON_A_GRID)
    x = with_implicit_derivative(found.point.x, grid)
    prices = problem.prices(_market_at(problem.unknowns, x))
    return program(reported)(problem, found, x, prices, is_list)


def _solve(problem: PriceFit, x: Vector, starts: int, tolerance: float) -> Solution:
    return problem.least_squares().solve(problem.starts(x, starts), tolerance)


@functools.partial(program, thorough=True)
def _direct(problem: PriceFit, starts: int, is_list: bool) -> Calibration:
    fixed = jax.lax.stop_gradient(problem)
    found = _solve(fixed, fixed.unknowns.start, starts, _TOLERANCE)
    x = with_implicit_derivative(found.point.x, problem)
    known = found.point.misses * fixed.half_spreads + jnp.nan_to_num(fixed.quotes)
    return reported(problem, found, x, known_prices(known, x, problem), is_list)


@program
def _first(unknowns: Unknowns) -> Vector:
    return unknowns.start


@program
def _market_at(unknowns: Unknowns, x: Vector) -> Market:
    return unknowns.market(x)
