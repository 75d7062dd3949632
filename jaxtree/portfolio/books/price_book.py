"""The verb `price_book`."""

import datetime
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
from jax.sharding import Mesh

from jaxtree.core.precision import untraced
from jaxtree.core.rules import one_of, whole_number
from jaxtree.core.slices import Progress, Runner
from jaxtree.io.deals.build_method import METHODS
from jaxtree.io.files import FileError, check_target
from jaxtree.io.tables.cells import AmbiguityError
from jaxtree.io.tables.dates import read_date
from jaxtree.io.tables.frames import is_pandas, is_polars, to_pandas, to_polars
from jaxtree.io.tables.table import Hints
from jaxtree.portfolio.books.loading import Book, load_book
from jaxtree.portfolio.books.output import (
    SUFFIXES,
    result_columns,
    source_rows,
    table_of,
    write_results,
)
from jaxtree.portfolio.books.results import Results
from jaxtree.portfolio.books.scheduling import price_deals
from jaxtree.portfolio.books.valuation import Request
from jaxtree.portfolio.books.wording import in_python

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl


@untraced("price and greeks trace, on a batch")
def price_book(
    book: "str | os.PathLike | pd.DataFrame | pl.DataFrame",
    *,
    greeks: bool = False,
    markets: Any = None,
    date: datetime.date | str | None = None,
    columns: Mapping[str, str] | None = None,
    method: str | Sequence[str] | None = None,
    steps: int | None = None,
    scheme: str | None = None,
    force: bool = False,
    range: bool = False,
    output: str | os.PathLike | None = None,
    mesh: Mesh | None = None,
    progress: Progress | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Any:
    """Price a table with a deal in each row, as `jaxtree price` does. It computes in float64.

    A bad row gets the reason as its `status`, and the others are priced. What concerns the whole
    book raises `ValueError`, and what was assumed is a warning.

    Args:
        book: a DataFrame of pandas or Polars, or the path of a book (CSV, xlsx, Parquet) or of a
            deal file (TOML, JSON). Times are in years, and rates and volatilities are fractions.
        greeks: add the Greeks, per unit and per year; for several assets they are lists.
        markets: those of the rows' underlyings, as `read_portfolio` takes them.
        date: the valuation date, from which expiry dates count. It overrides the book's own.
        columns: key to header, for what is not recognised, such as `{"spot": "Px"}`.
        method, steps, scheme: override the rows' own. Several methods give each row once for each.
        force: start even a tree that is too large.
        range: add the `low` and `high` prices that the same moments allow.
        output: also write the results to this .csv, .xlsx, .parquet, .json or .jsonl file.
        mesh: a `jax.sharding.Mesh` with one axis, whose devices share the work.
        progress: called in this thread with the fraction priced. If it raises, the run stops.
        day_first, decimal, encoding, sheet: settle what a table leaves open.

    Returns:
        The book's rows and columns, and then `price`, `error_estimate`, whatever else was asked
        for, `method` and `status`. A name that the book has already gets the prefix `jaxtree_`.
        It is a Polars frame for a Polars frame, and else a pandas one, with the book's index.

    Examples:
        >>> import pandas as pd
        >>> book = pd.DataFrame({"right": ["call", "put"], "strike": [100, -5], "maturity": 1})
        >>> jt.price_book(book.assign(spot=100, vol=0.2, rate=0.05))["price"].round(2).tolist()
        [10.45, nan]
    """
    Runner(mesh)  # a bad mesh is the caller's fault, and no row's
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}: give '.' or ','")
    if not isinstance(columns, Mapping | None):
        raise TypeError(f"columns is {columns!r}: give keys and headers, such as {{'spot': 'Px'}}")
    named = {key: str(name) for key, name in (columns or {}).items()}
    hints = Hints(encoding, sheet, decimal, day_first, named)
    given = method if isinstance(method, list | tuple) else [] if method is None else [method]
    methods = [one_of("method", name, METHODS) for name in given]
    steps = None if steps is None else whole_number("steps", steps)

    notes: list[str] = []
    try:
        if output is not None:
            sources = jax.tree.leaves([book, markets])
            inputs = [Path(own) for own in sources if isinstance(own, str | os.PathLike)]
            check_target(Path(output), SUFFIXES, *inputs)
        loaded = load_book(book, hints, read_date("date", date, hints), notes.append, markets)
        deals = loaded.deals.with_settings(methods, steps, scheme)
        results = price_deals(deals, Request(greeks, range, force, mesh), progress)
        statuses = results.columns["status"]
        statuses[results.failed] = list(map(in_python, statuses[results.failed]))
        if output is not None:
            write_results(Path(output), loaded, results, None)
    except (FileError, AmbiguityError) as error:
        raise type(error)(in_python(str(error))) from None
    for note in notes + results.notes:
        warnings.warn(in_python(note), stacklevel=3)
    return _frame(book, loaded, results)


def _frame(given: object, book: Book, results: Results) -> "pd.DataFrame | pl.DataFrame":
    """A frame's own columns are passed on untouched."""
    if is_polars(given):
        added = result_columns(results, given.columns)
        return given[source_rows(book, results)].hstack(
            to_polars(list(added), list(added.values()))
        )
    if is_pandas(given):
        added = result_columns(results, map(str, given.columns))
        return given.take(source_rows(book, results)).assign(**added)
    return to_pandas(*table_of(book, results, typed=True))
