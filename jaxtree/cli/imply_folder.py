"""`jaxtree imply --all` on a folder: a surface for each underlying, fitted side by side."""

import argparse
import warnings
from pathlib import Path
from typing import Any

from jaxtree.calibration.notes import FitWarning
from jaxtree.cli.console import print_table, progress_bar, tell
from jaxtree.cli.imply_all import fitted_surface
from jaxtree.cli.imply_inputs import chain_of, rate_of
from jaxtree.core.threads import cores, one_blas_thread, side_by_side
from jaxtree.io.json_text import as_json
from jaxtree.io.market_data.saved_surfaces import save_surface
from jaxtree.io.market_data.underlyings import Source, chain_files, reason_of, underlyings_in

_OF_ONE_ASSET = ("spot", "dividends", "event", "plot")


def run(arguments: argparse.Namespace) -> int:
    """The exit code is 1 if some failed, and 2 if all did."""
    _check(arguments)
    sources = underlyings_in(chain_files(arguments.files), lambda paths: chain_of(arguments, paths))
    if (folder := arguments.save) is not None:
        _prepare(folder, sources)
    lines: list[dict[str, Any]] = []
    with (
        warnings.catch_warnings(action="ignore", category=FitWarning),  # each line has its own
        progress_bar("fitting") as move,
        one_blas_thread,
        side_by_side(lambda source: _line(arguments, source), sources, cores()) as results,
    ):
        for line in results:
            lines.append(line)
            move(len(lines) / len(sources))
    if arguments.json:
        print(as_json(lines))
    else:
        _show(lines)
    if folder is None:
        tell("saved nothing: name a folder with --save")
    failed = [line["error"] is not None for line in lines]
    return any(failed) + all(failed)


def _line(arguments: argparse.Namespace, source: Source) -> dict[str, Any]:
    line = {"underlying": source.name, "files": list(map(str, source.paths)), "error": source.error}
    if source.chain is None:
        return line
    try:
        fit = fitted_surface(arguments, source.chain, rate_of(arguments, source.chain))
        if (saved := arguments.save and _target(arguments.save, source)) is not None:
            save_surface(saved, fit)
    except Exception as error:  # whatever one chain does, the others go on
        return line | {"error": reason_of(error)}
    report = fit.report
    return line | {
        "date": fit.date,
        "spot": fit.market.spot.item(),
        "exercise": report.exercise,
        "quotes": len(report.model),
        "inside": report.inside,
        "notes": report.notes,
        "warnings": report.warnings,
        "saved": saved and str(saved),
    }


def _show(lines: list[dict[str, Any]]) -> None:
    formats = {"date": "", "spot": "g", "exercise": "", "quotes": ",d", "inside": ".1%"}
    rows = [
        [
            line["underlying"],
            *(format(line[key], spec) if key in line else "" for key, spec in formats.items()),
            "; ".join(line["warnings"]) if line["error"] is None else f"failed: {line['error']}",
        ]
        for line in lines
    ]
    words = ["underlying", "date", "exercise", "warnings"]
    print_table(["underlying", *formats, "warnings"], rows, words)


def _target(folder: Path, source: Source) -> Path:
    return folder / f"{source.name}.json"


def _prepare(folder: Path, sources: list[Source]) -> None:
    """A chain may be JSON too, and must not be written over."""
    if folder.is_file() or (folder.suffix == ".json" and not folder.is_dir()):
        raise ValueError(f"--save is {folder}: for a folder of chains, name a folder")
    read = {path.resolve() for source in sources for path in source.paths}
    for target in (_target(folder, source) for source in sources):
        if target.resolve() in read:
            raise ValueError(f"--save would replace the chain {target}: name another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"--save is {folder}: {error.strerror}") from None


def _check(arguments: argparse.Namespace) -> None:
    if not arguments.all:
        raise ValueError("a folder of chains needs --all")
    for flag in _OF_ONE_ASSET:
        if getattr(arguments, flag) is not None:
            raise ValueError(f"--{flag} is for one underlying: give its file, and not a folder")
