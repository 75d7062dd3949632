"""`jaxtree converge`."""

import argparse
from pathlib import Path

import numpy as np
from jax.sharding import Mesh

from jaxtree.cli import plots
from jaxtree.cli.console import print_table, progress_bar, tell
from jaxtree.cli.options import add_table_flags, load_deals
from jaxtree.io import writers
from jaxtree.io.deals.batch import Batch
from jaxtree.io.deals.build_market import build_market
from jaxtree.io.deals.build_option import build_option
from jaxtree.pricing.defaults import default_tree
from jaxtree.pricing.price import price

_USUAL_LINES = {
    "binomial": ["crr", "rendleman-bartter", "kyng+smooth"],
    "lattice": ["beg", "rendleman-bartter", "decoupled", "decoupled+smooth"],
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a file with one deal")
    parser.add_argument("--plot", type=Path, metavar="OUT", help="draw price against steps")
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")
    parser.add_argument(
        "--steps", type=int, nargs=3, default=(20, 112, 4), metavar=("FROM", "TO", "BY")
    )
    parser.add_argument(
        "--scheme",
        action="append",
        help="such as crr or decoupled+smooth+extrapolate; repeat it for each line",
    )
    add_table_flags(parser)


def run(arguments: argparse.Namespace, mesh: Mesh | None) -> int:
    if arguments.plot:
        plots.check_target(arguments.plot)
    first, last, stride = arguments.steps
    if not 0 < first <= last or stride < 1:
        raise ValueError(f"--steps is {first} {last} {stride}: give a range such as 20 100 4")
    deals, _ = load_deals(arguments)
    if len(deals) > 1 or deals[0].error:
        raise ValueError(f"{arguments.file}: {deals[0].error or 'give a file with one deal'}")
    batch = Batch([deals[0].fields])
    market = build_market(batch).market
    option = build_option(batch, market.assets)
    tree = type(default_tree(option, market))
    steps, lines = list(range(first, last + 1, stride)), {}

    with progress_bar("trees", True) as progress:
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
                if progress:
                    progress((number + (i + 1) / len(steps)) / len(names))
            if refusal:
                tell(f"{name} has gaps: {refusal}")
    best = price(option, market, mesh=mesh).item()

    if arguments.plot:
        plots.convergence(arguments.plot, str(deals[0].id), steps, lines, best)
    if arguments.json:
        print(writers.as_json({"steps": steps, "prices": lines, "default": best}))
    else:
        rows = [[str(n), *(f"{p[i]:.6f}" for p in lines.values())] for i, n in enumerate(steps)]
        print_table(["steps", *lines], rows, ())
        print(f"default method: {best:.6f}")
    return 0
