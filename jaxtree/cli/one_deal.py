"""What the commands do with a file of one deal."""

import argparse
import dataclasses
from pathlib import Path

from jaxtree import plots
from jaxtree.cli.console import printable
from jaxtree.cli.plotting import save_plot
from jaxtree.contracts.autocallable import Autocallable
from jaxtree.io.deals.batch import Batch, batches
from jaxtree.io.deals.build_market import build_market
from jaxtree.io.deals.build_method import build_method
from jaxtree.io.deals.build_option import build_option
from jaxtree.io.deals.fields import Deals
from jaxtree.io.deals.fits import Fits
from jaxtree.io.tables.writing import write_rows
from jaxtree.portfolio.books.results import Results
from jaxtree.pricing.outcomes import Outcomes


def only_batch(path: Path, deals: Deals) -> Batch:
    if len(deals) > 1 or deals.errors[0]:
        raise ValueError(f"{path}: {deals.errors[0] or 'give a file with one deal'}")
    return batches(deals)[0]


def draw_and_map(arguments: argparse.Namespace, results: Results, fits: Fits) -> None:
    """`--plot` and `--vega-map`. The picture of a deal that is no note is its vega map."""
    batch, (found,) = only_batch(arguments.file, results.deals), results.records()
    built, title = build_market(batch, fits), printable(found["id"])
    option = build_option(batch, built.market.assets, built.maturity)
    method = build_method(batch, option, built.market, arguments.force)
    is_note = isinstance(option, Autocallable)
    if is_note and arguments.plot:
        known = Outcomes(
            **{field.name: found[field.name] for field in dataclasses.fields(Outcomes)}
        )
        figure = plots.note(option, built.market, method, outcomes=known, title=title)
        save_plot(arguments.plot, figure)
        if not arguments.vega_map:
            return
    if not built.market.has_smile:
        flag = "--vega-map needs" if arguments.vega_map else "--plot needs an autocallable, or"
        raise ValueError(f"{flag} a deal on a surface")
    from jaxtree.calibration.surface.fit import SurfaceFit
    from jaxtree.calibration.surface.risk import vega_map

    corr, first = getattr(built.market, "corr", None), built.legs[0]
    legs = first if corr is None and isinstance(first, SurfaceFit) else built.legs
    table = vega_map(option, legs, method, corr=corr)
    if arguments.vega_map:
        write_rows(arguments.vega_map, list(table), table.itertuples(index=False), len(table))
    if arguments.plot and not is_note:
        save_plot(arguments.plot, plots.vega_map(table, title=title))
