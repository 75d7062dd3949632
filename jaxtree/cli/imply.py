"""`jaxtree imply`.

`imply_one` and `imply_all` each give `fit`, `save`, `draw`, `summarise` and `show`. Only the one
that is needed is imported, since both are slow to import.
"""

import argparse
import dataclasses
import importlib
import re
import warnings
from pathlib import Path

from jax.sharding import Mesh

from jaxtree.calibration.chains.chain import Chain
from jaxtree.calibration.notes import FitWarning
from jaxtree.cli.console import tell
from jaxtree.cli.hints import date_of, hints_of, shared_hints
from jaxtree.cli.plotting import check_plot, save_plot
from jaxtree.io.deals.value_readers import fraction
from jaxtree.io.files import check_target
from jaxtree.io.json_text import as_json
from jaxtree.io.market_data.chains import read_chain
from jaxtree.markets.curves import Curve


def run(arguments: argparse.Namespace, mesh: Mesh | None) -> int:
    _check(arguments)
    chain = read_chain(
        arguments.files,
        date=date_of(arguments, "date"),
        expiry=date_of(arguments, "expiry"),
        spot=arguments.spot,
        root=arguments.root,
        settlement=arguments.settlement,
        **dataclasses.asdict(hints_of(arguments)),
    )
    mode = importlib.import_module(f"jaxtree.cli.imply_{'all' if arguments.all else 'one'}")
    rate = _rate(arguments, chain)
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # they are among the notes
        fit = mode.fit(arguments, chain, rate)
    for note in fit.report.notes:
        tell(note)
    if arguments.save:
        mode.save(arguments.save, fit)
    if arguments.plot:
        save_plot(arguments.plot, mode.draw(fit))
    summary = mode.summarise(fit)
    if arguments.json:
        print(as_json(summary))
    else:
        mode.show(summary)
    return 0


def _rate(arguments: argparse.Namespace, chain: Chain) -> float | Curve | None:
    if arguments.rate is None:
        return None
    if (path := _rate_file(arguments)) is None:
        return fraction(1)("--rate", arguments.rate)
    from jaxtree.io.market_data.rate_files import read_rates

    return read_rates(path, date=chain.on_one_day().date[0], **shared_hints(arguments))


def _rate_file(arguments: argparse.Namespace) -> Path | None:
    """What has no letters but an exponent's is a number."""
    is_a_name = re.search(r"[^\W\deE]", arguments.rate or "")
    return Path(arguments.rate) if is_a_name else None


def _check(arguments: argparse.Namespace) -> None:
    if arguments.all and (arguments.density or arguments.scenarios is not None):
        raise ValueError("--density and --scenarios are for one expiry: leave them out with --all")
    if arguments.dividends and not arguments.all:
        raise ValueError("--dividends needs --all")
    if arguments.plot:
        check_plot(arguments.plot)
    if arguments.save:
        sources = [*arguments.files, *filter(None, [arguments.dividends, _rate_file(arguments)])]
        check_target(arguments.save, [".json"], *sources)
