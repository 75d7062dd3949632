"""`jaxtree risk`."""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd
from jax.sharding import Mesh

from jaxtree.cli.console import print_table, progress_bar, tell
from jaxtree.cli.hints import date_of, hints_of, shared_hints
from jaxtree.io.files import check_target
from jaxtree.io.market_data.histories import read_history
from jaxtree.io.tables.table import Hints
from jaxtree.portfolio.books.loading import BookFile
from jaxtree.portfolio.positions.ledger import Ledger
from jaxtree.portfolio.risk.ladders import Rungs
from jaxtree.portfolio.risk.report import SUFFIXES, RiskReport
from jaxtree.portfolio.risk.risk import Assessor, scenario_set
from jaxtree.portfolio.risk.shortfall import check_level

_MOST_MESSAGES, _MOST_UNDERLYINGS = 20, 30


def run(arguments: argparse.Namespace, mesh: Mesh | None) -> int:
    """The exit code is 1 if a total is incomplete, and 2 if nothing could be valued."""
    given, hints = arguments.scenarios, shared_hints(arguments)
    scenarios = given and (int(given) if given.isdecimal() else Path(given))
    inputs = [arguments.file, *arguments.market, *arguments.history, *arguments.previous]
    for output in arguments.output:
        check_target(output, SUFFIXES, *inputs, *filter(None, [given and Path(given)]))
    check_level(arguments.level)
    rungs = Rungs.of(
        days=arguments.ladder_days, vol=arguments.vol_shifts, spot=arguments.spot_moves
    )
    rungs.shocks(())  # a bad rung raises before anything is fitted
    history = read_history(arguments.history, **hints) if arguments.history else None

    with progress_bar("valuing") as progress:
        file = BookFile(arguments.file, hints_of(arguments), of_positions=True)
        ledger = Ledger(
            file, arguments.market or None, date_of(arguments, "date"), history, progress
        )
    _tell_failures(arguments.file, ledger)
    if ledger.failed.all():
        for note in ledger.notes:
            tell(note)
        raise ValueError(f"{arguments.file}: no position could be valued")
    with progress_bar("revaluing") as progress:
        settings = arguments.moments, arguments.seed, arguments.days, Hints(**hints)
        chosen = scenario_set(ledger, history, scenarios, *settings)
        assessor = Assessor(ledger, ledger.quantities, arguments.smile, str, progress)
        previous = arguments.previous or None, date_of(arguments, "previous_date")
        report = assessor.report(rungs, chosen, arguments.level, *previous)

    for note in (*report.notes, *report.warnings):
        tell(note)
    with progress_bar("writing"):
        for output in arguments.output:
            report.save(output)
    if arguments.json:
        print(report.to_json())
    else:
        _show(report)
        _show_ladder(report.ladder)
    return int(not report.complete)


def _tell_failures(path: Path, ledger: Ledger) -> None:
    columns: dict[str, Any] = ledger.columns(ledger.quantities, str)
    for row in ledger.failed.nonzero()[0][:_MOST_MESSAGES]:
        tell(f"{path}: {ledger.deals.unit} {columns['line'][row]}: {columns['status'][row]}")


def _show(report: RiskReport) -> None:
    underlyings = report.underlyings.drop(columns=["market", "spot"])
    if len(underlyings) > _MOST_UNDERLYINGS:
        tell(f"showing the {_MOST_UNDERLYINGS} underlyings with most delta; -o and --json have all")
        underlyings = underlyings.loc[underlyings.delta.abs().nlargest(_MOST_UNDERLYINGS).index]
    table = pd.concat([underlyings, report.totals.assign(underlying="total")])
    amounts = list(table.columns[table.columns.get_loc("value") :])  # type: ignore[misc]
    rows = [
        [
            row["underlying"] + ("" if row["complete"] else " (incomplete)"),
            row["currency"],
            *(f"{round(row[key], 2) + 0.0:,.2f}" for key in amounts),
        ]
        for row in table.to_dict("records")
    ]
    print_table(["underlying", "currency", *amounts], rows, left=("underlying", "currency"))
    if report.basis:
        print(report.basis)


def _show_ladder(ladder: pd.DataFrame) -> None:
    """At its first horizon. The files have the others."""
    days, moves = min(ladder["days"]), list(ladder)[list(ladder).index("vol") + 1 :]
    rows = [
        [
            row["currency"],
            f"{100 * row['vol']:+g}",
            *(f"{round(row[m], 0) + 0.0:,.0f}" for m in moves),
        ]
        for row in ladder.to_dict("records")
        if row["days"] == days
    ]
    when = f"after {days:g} days" if days else "at once"
    print(f"\nprofit {when}, by shift of volatility in points and move of every spot")
    print_table(["currency", "vol", *moves], rows, left=("currency",))
