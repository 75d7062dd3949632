"""`jaxtree converge`."""

import argparse

import numpy as np
from jax.sharding import Mesh

from jaxtree.books.loading import load_book
from jaxtree.cli import plots
from jaxtree.cli.console import print_table, progress_bar, tell
from jaxtree.cli.hints import date_of, hints_of
from jaxtree.cli.one_deal import only_batch
from jaxtree.io.deals.build_market import build_market
from jaxtree.io.deals.build_option import build_option
from jaxtree.io.deals.fits import Fits
from jaxtree.io.json_text import as_json
from jaxtree.pricing.defaults import default_tree
from jaxtree.pricing.price import price

_MOST_POINTS = 2000
_USUAL_LINES = {
    "binomial": ["crr", "rendleman-bartter", "kyng+smooth"],
    "lattice": ["beg", "rendleman-bartter", "decoupled", "decoupled+smooth"],
}


def run(arguments: argparse.Namespace, mesh: Mesh | None) -> int:
    if arguments.plot:
        plots.check_target(arguments.plot)
    first, last, stride = arguments.steps
    if not 0 < first <= last or stride < 1:
        raise ValueError(f"--steps is {first} {last} {stride}: give a range such as 20 100 4")
    if (last - first) // stride > _MOST_POINTS:
        raise ValueError(f"--steps is {first} {last} {stride}: give at most {_MOST_POINTS} counts")
    deals = load_book(arguments.file, hints_of(arguments), date_of(arguments, "date"), tell).deals
    batch = only_batch(arguments.file, deals)
    market = build_market(batch, Fits()).market
    option = build_option(batch, market.assets)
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
        plots.convergence(arguments.plot, str(deals.ids()[0]), steps, lines, best)
    if arguments.json:
        print(as_json({"steps": steps, "prices": lines, "default": best}))
    else:
        rows = [[str(n), *(f"{p[i]:.6f}" for p in lines.values())] for i, n in enumerate(steps)]
        print_table(["steps", *lines], rows, ())
        print(f"default method: {best:.6f}")
    return 0
