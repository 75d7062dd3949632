"""`jaxtree converge`."""

import argparse

import numpy as np
from jax.sharding import Mesh

from jaxtree import plots
from jaxtree.cli.console import print_table, printable, progress_bar, tell
from jaxtree.cli.hints import date_of, hints_of
from jaxtree.cli.one_deal import only_batch
from jaxtree.cli.plotting import check_plot, save_plot
from jaxtree.contracts.option import Option
from jaxtree.io.deals.batch import Batch
from jaxtree.io.deals.build_market import build_market
from jaxtree.io.deals.build_method import build_method
from jaxtree.io.deals.build_option import build_option
from jaxtree.io.deals.fits import Fits
from jaxtree.io.json_text import as_json
from jaxtree.markets.market import Market
from jaxtree.portfolio.books.loading import load_book
from jaxtree.pricing.defaults import default_tree
from jaxtree.pricing.price import price

_MOST_POINTS = 2000
_USUAL_LINES = {
    "binomial": ["crr", "rendleman-bartter", "kyng+smooth"],
    "lattice": ["beg", "rendleman-bartter", "decoupled", "decoupled+smooth"],
}


def run(arguments: argparse.Namespace, mesh: Mesh | None) -> int:
    if arguments.plot:
        check_plot(arguments.plot)
    first, last, stride = arguments.steps
    if not 0 < first <= last or stride < 1:
        raise ValueError(f"--steps is {first} {last} {stride}: give a range such as 20 100 4")
    if (last - first) // stride > _MOST_POINTS:
        raise ValueError(f"--steps is {first} {last} {stride}: give at most {_MOST_POINTS} counts")
    deals = load_book(arguments.file, hints_of(arguments), date_of(arguments, "date"), tell).deals
    option, market = _option_and_market(only_batch(arguments.file, deals))
    tree = type(default_tree(option, market))
    steps, lines = list(range(first, last + 1, stride)), {}

    with progress_bar("trees") as progress:
        names = arguments.scheme or _USUAL_LINES[tree.name]
        for number, name in enumerate(names):
            scheme, *extras = name.split("+")
            if not set(extras) <= {"smooth", "extrapolate"}:
                raise ValueError(f"--scheme is {name!r}: add only +smooth and +extrapolate")
            methods = [tree(n, scheme, "smooth" in extras, "extrapolate" in extras) for n in steps]
            lines[name], refusal = [np.nan] * len(steps), None
            for i, method in enumerate(methods):
                try:
                    lines[name][i] = price(option, market, method, mesh=mesh).item()
                except ValueError as error:
                    refusal = error
                progress((number + (i + 1) / len(steps)) / len(names))
            if refusal:
                tell(f"{name} has gaps: {refusal}")
    best = price(option, market, mesh=mesh).item()

    if arguments.plot:
        title = printable(deals.ids()[0])
        figure = plots.convergence(
            steps, lines, best, reference_label="default method", title=title
        )
        save_plot(arguments.plot, figure)
    if arguments.json:
        print(as_json({"steps": steps, "prices": lines, "default": best}))
    else:
        rows = [[str(n), *(f"{p[i]:.6f}" for p in lines.values())] for i, n in enumerate(steps)]
        print_table(["steps", *lines], rows, ())
        print(f"default method: {best:.6f}")
    return 0


def _option_and_market(batch: Batch) -> tuple[Option, Market]:
    """The deal's own method and quote play no part, but a key that `price` refuses is refused."""
    built = build_market(batch, Fits())
    option = build_option(batch, built.market.assets, built.maturity)
    if batch.numbers("quote", None) is not None and "vol" not in batch:
        raise ValueError("vol is missing: give the one that `jaxtree price` finds for the quote")
    build_method(batch, option, built.market, force=True)
    batch.check_all_read()
    return option, built.market
