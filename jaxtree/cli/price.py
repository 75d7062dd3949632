"""`jaxtree price`."""

import argparse
import math
import sys
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtree.cli.console import print_table, progress_bar, tell
from jaxtree.cli.hints import date_of, hints_of
from jaxtree.cli.one_deal import draw_and_map, only_batch
from jaxtree.cli.plotting import check_plot
from jaxtree.cli.signals import sigterm_as_interrupt
from jaxtree.io.files import FileError, check_target
from jaxtree.io.json_text import json_list
from jaxtree.portfolio.books.loading import load_book
from jaxtree.portfolio.books.output import SUFFIXES, write_results
from jaxtree.portfolio.books.results import Results
from jaxtree.portfolio.books.scheduling import price_deals
from jaxtree.portfolio.books.valuation import Request

_FORMATS = {"error_estimate": ".1e", "moment_error": ".1e", "seconds": ".3g"}
_TEXT = ("id", "method", "size", "status", "implied_vol_status", "warning")
_MOST_MESSAGES = 20


def run(arguments: argparse.Namespace, mesh: Mesh | None) -> int:
    path, output = arguments.file, arguments.output
    if output:
        check_target(output, SUFFIXES, path, *arguments.market or ())
    if arguments.vega_map:
        check_target(arguments.vega_map, (".csv", ".xlsx"), path)
    if arguments.plot:
        check_plot(arguments.plot)
    with progress_bar("reading"):
        date = date_of(arguments, "date")
        book = load_book(path, hints_of(arguments), date, tell, arguments.market)
    deals = book.deals.with_settings(arguments.method or [], arguments.steps, arguments.scheme)
    if for_one := arguments.plot or arguments.vega_map:
        only_batch(path, deals)
    request = Request(arguments.greeks, arguments.range, arguments.force, mesh)
    with progress_bar("pricing") as progress:
        results = price_deals(deals, request, progress)

    if jax.process_index() == 0:  # every process has the results, and the first reports them
        for note in results.notes:
            tell(note)
        _tell_failures(path, results)
        if output:
            with sigterm_as_interrupt(), progress_bar("writing") as progress:
                write_results(output, book, results, progress)
        if arguments.json:
            sys.stdout.writelines(json_list(results.records()))
        elif not output:
            _print(results)
        if for_one and not results.failed.any():
            with progress_bar("drawing"):
                draw_and_map(arguments, results, request.fits)
    return int(results.failed.any())


def _tell_failures(path: Path, results: Results) -> None:
    deals, statuses = results.deals, results.columns["status"]
    failed = np.flatnonzero(results.failed)
    if len(failed) == len(deals) and deals.lines is None:
        raise FileError(f"{path}: {statuses[0]}")
    for row in failed[:_MOST_MESSAGES]:
        which = f"deal {deals.ids()[row]}: " if deals.lines is None else ""
        tell(f"{path}: {which}{statuses[row]}")
    if len(failed) > _MOST_MESSAGES:
        tell(f"{len(failed):,} of {len(deals):,} deals failed; each has its reason as its status")


def _print(results: Results) -> None:
    keys = ["id", *results.columns]
    rows = [[_shown(key, record.get(key)) for key in keys] for record in results.records()]
    if len(rows) == 1 and "fair_coupon" in keys:  # too wide for a row
        header, *lines = zip(keys, rows[0], strict=True)
        print_table(header, lines, left=header)
    else:
        print_table(keys, rows, left=_TEXT)


def _shown(key: str, value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(_shown(key, item) for item in value)}]"
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        plain = value == 0 or abs(value) >= 1e-3
        value += 0.0  # so that -0.0 shows no sign
        return format(value, _FORMATS.get(key, ".6f" if plain else ".3e"))
    return "" if value is None else str(value)
