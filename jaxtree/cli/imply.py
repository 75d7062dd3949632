"""`jaxtree imply`."""

import argparse
import dataclasses
import importlib

from jax.sharding import Mesh

from jaxtree.cli.options import date_of, hints_of
from jaxtree.io.deals.value_readers import fraction
from jaxtree.io.files import check_target
from jaxtree.io.market_data.chains import read_chain


def run(arguments: argparse.Namespace, mesh: Mesh | None) -> int:
    if arguments.all and (arguments.density or arguments.scenarios is not None):
        raise ValueError("--density and --scenarios are for one expiry: leave them out with --all")
    if arguments.dividends and not arguments.all:
        raise ValueError("--dividends needs --all")
    if arguments.plot:
        from jaxtree.cli import plots

        plots.check_target(arguments.plot)
    if arguments.save:
        check_target(
            arguments.save, [".json"], *arguments.files, *filter(None, [arguments.dividends])
        )
    chain = read_chain(
        arguments.files,
        date=date_of(arguments, "date"),
        expiry=date_of(arguments, "expiry"),
        spot=arguments.spot,
        root=arguments.root,
        settlement=arguments.settlement,
        **dataclasses.asdict(hints_of(arguments)),
    )
    rate = None if arguments.rate is None else fraction(1)("--rate", arguments.rate)
    fitter = importlib.import_module(f"jaxtree.cli.imply_{'all' if arguments.all else 'one'}")
    return fitter.run(arguments, chain, rate)
