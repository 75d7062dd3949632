"""The verb `calibrate`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxtree.calibration.models.problem import PriceFit
from jaxtree.calibration.models.report import Calibration
from jaxtree.calibration.models.search import search
from jaxtree.calibration.models.unknowns import Free, Unknowns
from jaxtree.calibration.notes import as_warning, warn_of
from jaxtree.contracts.option import Option
from jaxtree.core.batches import promote
from jaxtree.core.host import namespace
from jaxtree.core.precision import in_float64_unless_traced
from jaxtree.core.rules import Rule, enforce, is_traced, on_host, whole_number
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers, batch_shape
from jaxtree.markets.market import Fit, Market, as_market
from jaxtree.methods.method import Method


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

    Examples:
        >>> calls = jt.Option(jt.Call([90, 100, 110]), maturity=1.0)
        >>> fit = jt.calibrate(jt.BlackScholes(100, 0.3), calls, [13.6, 8.0, 4.3], spreads=0.1)
        >>> print(f"{fit.market.vol:.3f}, with {fit.report.inside:.0%} inside")
        0.201, with 100% inside
    """
    is_list = not isinstance(options, Option)
    problem, days = _problem(as_market(start), options, prices, spreads, free, method)
    count = whole_number("starts", starts)

    def fit(quotes: Array, spreads: Array | None) -> Calibration:
        return search(dataclasses.replace(problem, quotes=quotes, spreads=spreads), count, is_list)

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
) -> tuple[PriceFit, tuple[int, ...]]:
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
    return PriceFit(Unknowns.of(start, free), options, quotes, spreads, method, shapes), days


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
