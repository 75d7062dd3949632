"""`jaxtree imply`.

`imply_one` and `imply_all` each give `fit`, `save`, `summarise` and `show`. Only the one
that is needed is imported, since both are slow to import.
"""

import argparse
import importlib
import warnings

from jax.sharding import Mesh

from jaxtree.calibration.notes import FitWarning
from jaxtree.cli.console import tell
from jaxtree.cli.imply_inputs import chain_of, rate_file, rate_of
from jaxtree.cli.plotting import check_plot, save_plot
from jaxtree.io.files import check_target
from jaxtree.io.json_text import as_json


def run(arguments: argparse.Namespace, mesh: Mesh | None) -> int:
    _check(arguments)
    if any(path.is_dir() for path in arguments.files):
        from jaxtree.cli import imply_folder

        return imply_folder.run(arguments)
    _check_targets(arguments)
    chain = chain_of(arguments, arguments.files)
    mode = importlib.import_module(f"jaxtree.cli.imply_{'all' if arguments.all else 'one'}")
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # they are among the notes
        fit = mode.fit(arguments, chain, rate_of(arguments, chain))
    for note in fit.report.notes:
        tell(note)
    if arguments.save:
        mode.save(arguments.save, fit)
    if arguments.plot:
        save_plot(arguments.plot, fit.plot())
    summary = mode.summarise(fit)
    if arguments.json:
        print(as_json(summary))
    else:
        mode.show(summary)
    return 0


def _check(arguments: argparse.Namespace) -> None:
    if arguments.all and (arguments.density or arguments.scenarios is not None):
        raise ValueError("--density and --scenarios are for one expiry: leave them out with --all")
    for flag in ("dividends", "event", "calendar", "futures", "model"):
        if getattr(arguments, flag) and not arguments.all:
            raise ValueError(f"--{flag} needs --all")


def _check_targets(arguments: argparse.Namespace) -> None:
    if arguments.plot:
        check_plot(arguments.plot)
    if arguments.save:
        sources = [*arguments.files, *filter(None, [arguments.dividends, rate_file(arguments)])]
        check_target(arguments.save, [".json"], *sources)
