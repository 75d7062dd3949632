"""`jaxtree price`."""

import argparse
import dataclasses
import math
from pathlib import Path
from typing import Any

import jax
from jax.sharding import Mesh

from jaxtree.cli.console import print_table, tell
from jaxtree.cli.options import add_table_flags, load_deals
from jaxtree.cli.valuation import Request, Result, value_deals
from jaxtree.io import writers
from jaxtree.io.deals.build_method import METHODS
from jaxtree.io.deals.deal_files import Deal
from jaxtree.io.deals.value_readers import normal_key
from jaxtree.io.files import FileError
from jaxtree.io.tables.reading import Table

_FORMATS = {"error_estimate": ".1e", "moment_error": ".1e", "seconds": ".3g"}
_TEXT = ("id", "method", "size", "status", "implied_vol_status")
_RUN_DETAILS = ("size", "seconds")
_MOST_MESSAGES = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=Path,
        help="a deal (.toml, .json), a deal a line (.jsonl) or a book (CSV, xlsx)",
    )
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")
    parser.add_argument("--greeks", action="store_true", help="add delta, gamma, theta, vega, rho")
    parser.add_argument(
        "--range", action="store_true", help="search for the prices that the same moments allow"
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="OUT", help="write .csv, .xlsx, .json or .jsonl"
    )
    parser.add_argument(
        "--method", action="append", choices=METHODS, help="use this method; repeat it to compare"
    )
    parser.add_argument("--steps", type=int, help="use a plain tree with this many steps")
    parser.add_argument("--scheme", help="the tree's scheme")
    parser.add_argument("--force", action="store_true", help="start even a tree that is too large")
    add_table_flags(parser)


def run(arguments: argparse.Namespace, mesh: Mesh | None) -> int:
    path, output = arguments.file, arguments.output
    if output:
        writers.check_target(output, (".csv", ".xlsx", ".json", ".jsonl"), path)
    deals, table = load_deals(arguments)
    methods = arguments.method or [None]
    deals = [
        _with(deal, method=method, steps=arguments.steps, scheme=arguments.scheme)
        for deal in deals
        for method in methods
    ]
    results = value_deals(deals, Request(mesh, arguments.force, arguments.greeks, arguments.range))

    if jax.process_index() != 0:  # every process has the results, and the first reports them
        return int(any(result["status"] != "ok" for result in results))
    failed = [(d, r["status"]) for d, r in zip(deals, results, strict=True) if r["status"] != "ok"]
    if len(failed) == len(deals) and deals[0].line is None:
        raise FileError(f"{path}: {failed[0][1]}")
    for deal, status in failed[:_MOST_MESSAGES]:
        tell(f"{path}: {status}" if deal.line else f"{path}: deal {deal.id}: {status}")
    if len(failed) > _MOST_MESSAGES:
        tell(f"{len(failed):,} of {len(deals):,} deals failed; each has its reason as its status")

    if output and output.suffix.lower() in (".json", ".jsonl"):
        writers.write_json(output, results)
    elif output:
        writers.write_table(output, _as_rows(results, table, len(methods)))
    if arguments.json:
        print(writers.as_json(results))
    elif not output:
        keys = _keys(results)
        print_table(keys, [[_shown(key, r.get(key)) for key in keys] for r in results], _TEXT)
    return 1 if failed else 0


def _with(deal: Deal, **overrides: Any) -> Deal:
    given = {key: value for key, value in overrides.items() if value is not None}
    return dataclasses.replace(deal, fields=deal.fields | given) if given else deal


def _keys(results: list[Result]) -> list[str]:
    fullest_first = sorted({tuple(result) for result in results}, key=lambda k: (-len(k), k))
    return [*dict.fromkeys(k for keys in fullest_first for k in keys if k != "status"), "status"]


def _shown(key: str, value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(_shown(key, item) for item in value)}]"
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        plain = value == 0 or abs(value) >= 1e-3
        return format(value + 0.0, _FORMATS.get(key, ".6f" if plain else ".3e"))
    return "" if value is None else str(value)


def _as_rows(results: list[Result], table: Table | None, repeats: int) -> list[list[Any]]:
    """The user's columns as they were, then the results, under names that clash with none."""
    keys = [key for key in _keys(results) if key not in _RUN_DETAILS]
    if table is None:
        return [keys, *([result.get(key) for key in keys] for result in results)]
    keys.remove("id")
    width = max(len(row.cells) for row in table.rows)
    header = table.header + [""] * (width - len(table.header))
    taken = set(map(normal_key, header))
    for name in keys:
        while name in taken:
            name = f"jaxtree_{name}"
        header.append(name)
    cells = (row.cells for row in table.rows for _ in range(repeats))
    return [header] + [
        own + [""] * (width - len(own)) + [result.get(key) for key in keys]
        for own, result in zip(cells, results, strict=True)
    ]
