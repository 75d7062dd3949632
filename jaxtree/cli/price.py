"""`jaxtree price`."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from jax.sharding import Mesh

from jaxtree.cli.console import as_json, print_table, tell
from jaxtree.cli.valuation import Request, Result, value_deals
from jaxtree.io.deals import Deal, read_deals
from jaxtree.io.methods import METHODS
from jaxtree.io.text import FileError, replacing

_FORMATS = {"price": ".6f", "error_estimate": ".1e", "moment_error": ".1e", "seconds": ".3g"}
_TEXT = ("id", "method", "size", "status")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a deal (.toml, .json) or a deal a line (.jsonl)")
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")
    parser.add_argument("-o", "--output", type=Path, metavar="OUT", help="write the results here")
    parser.add_argument(
        "--method", action="append", choices=METHODS, help="use this method; repeat it to compare"
    )
    parser.add_argument("--force", action="store_true", help="start even a tree that is too large")


def run(arguments: argparse.Namespace, mesh: Mesh | None) -> int:
    path = arguments.file
    deals = read_deals(path)
    if not deals:
        raise FileError(f"{path} holds no deals")
    if arguments.method:
        deals = [_with(deal, method=name) for deal in deals for name in arguments.method]
    results = value_deals(deals, Request(mesh, arguments.force))

    failed = [(d, r["status"]) for d, r in zip(deals, results, strict=True) if r["status"] != "ok"]
    if len(failed) == len(deals) and deals[0].line is None:
        raise FileError(f"{path}: {failed[0][1]}")
    for deal, status in failed:
        tell(f"{path}, {f'line {deal.line}' if deal.line else f'deal {deal.id}'}: {status}")
    if arguments.output:
        with replacing(arguments.output) as draft:
            draft.write_text(as_json(results) + "\n")
    elif arguments.json:
        print(as_json(results))
    else:
        _print_results(results)
    return 1 if failed else 0


def _with(deal: Deal, **fields: Any) -> Deal:
    return dataclasses.replace(deal, fields=deal.fields | fields)


def _print_results(results: list[Result]) -> None:
    def cell(key: str, value: Any) -> str:
        return "" if value is None else format(value, _FORMATS.get(key, ""))

    keys = [*dict.fromkeys(k for result in results for k in result if k != "status"), "status"]
    print_table(keys, [[cell(key, result.get(key)) for key in keys] for result in results], _TEXT)
