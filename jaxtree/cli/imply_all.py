"""`jaxtree imply --all`."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from jaxtree.calibration.chains.chain import Chain
from jaxtree.calibration.surface.fit import SurfaceFit, fit_surface
from jaxtree.cli.console import print_table, progress_bar
from jaxtree.cli.hints import hints_of, shared_hints
from jaxtree.core.printing import counted
from jaxtree.io.market_data.dividend_files import read_dividends
from jaxtree.io.market_data.saved_surfaces import save_surface
from jaxtree.io.tables.dates import read_date
from jaxtree.markets.curves import Curve

_MOST_MISSES = 40


def fit(arguments: argparse.Namespace, chain: Chain, rate: float | Curve | None) -> SurfaceFit:
    with progress_bar("fitting"):
        return fitted_surface(arguments, chain, rate)


def fitted_surface(
    arguments: argparse.Namespace, chain: Chain, rate: float | Curve | None
) -> SurfaceFit:
    paid = None
    if arguments.dividends:
        paid = read_dividends(arguments.dividends, **shared_hints(arguments))
    events = [read_date("--event", text, hints_of(arguments)) for text in arguments.event or ()]
    names = ("spot", "exercise", "calendar", "futures", "model")
    terms = {name: getattr(arguments, name) for name in names}
    return fit_surface(
        chain, rate=rate, dividends=paid, events=[day for day in events if day], **terms
    )


def save(path: Path, fit: SurfaceFit) -> None:
    save_surface(path, fit)


def summarise(fit: SurfaceFit) -> dict[str, Any]:
    report, paid = fit.report, fit.market.dividends
    return {
        "date": fit.date,
        "spot": fit.market.spot.item(),
        "exercise": report.exercise,
        "report": report.overall._asdict(),
        "dropped": report.dropped,
        "notes": report.notes,
        "warnings": report.warnings,
        "dividends": [] if paid is None else np.transpose([paid.times, paid.amounts]).tolist(),
        "events": report.events,
        "closed_weight": report.closed_weight,
        "arbitrage": report.arbitrage or (),
        "model": report.fitted_model,
        "expiries": fit.expiry_rows,
        "misses": report.misses,
        "quotes": report.quotes,
    }


def show(summary: dict[str, Any]) -> None:
    def table(records: list[dict[str, Any]], formats: dict[str, str]) -> None:
        rows = [[format(record[key], spec) for key, spec in formats.items()] for record in records]
        print_table(list(formats), rows, ["date", "expiry", "right", "root"])

    report, misses = summary["report"], summary["misses"]
    quotes = f"{report['quotes']:,} {summary['exercise'].capitalize()} quotes"
    print(f"{quotes} of {summary['date']}; spot {summary['spot']:g}\n")
    numbers = {"maturity": ".4f", "forward": ".7g", "discount": ".6f", "vol": ".2%"}
    table(summary["expiries"], {"expiry": "", **numbers, "quotes": "d", "inside": ".1%"})
    if fitted := summary["model"]:
        print()
        errors = fitted["standard_errors"]
        rows = [[name, f"{x:.5g}", f"{errors[name]:.2g}"] for name, x in fitted["values"].items()]
        print_table([fitted["name"], "value", "standard error"], rows, [fitted["name"]])
    if summary["events"]:
        print()
        moves = dict.fromkeys(("move", "mean_move"), ".2%")
        vols = dict.fromkeys(("vol", "ex_event_vol"), ".2%")
        shape = dict.fromkeys(("separation", "up_prob"), ".2f")
        table(summary["events"], {"date": "", **moves, **shape, "expiry": "", **vols})
    print(f"\n{report['inside']:.2%} are inside the spread; {len(misses):,} are not")
    if misses:
        prices = dict.fromkeys(("strike", "bid", "ask", "model"), "g")
        table(misses[:_MOST_MISSES], {"expiry": "", "root": "", "right": "", **prices})
    if len(misses) > _MOST_MISSES:
        print("and more: --json lists them all")
    for reason, rows in summary["dropped"].items():
        print(f"left out {counted(rows, 'row')}: {reason}")
