"""The commands and their flags. Nothing here imports JAX, so help and usage errors come at once."""

import argparse
import importlib.metadata
from pathlib import Path
from typing import Any, NoReturn

# The library has these names too, but only beside JAX. A test keeps them the same.
METHODS = (
    *("closed-form", "exercise-boundary", "grid", "asian-grid", "path-grid", "binomial"),
    *("implied-tree", "pair-grid", "lattice", "count-lattice", "full-tree", "monte-carlo"),
    *("fourier", "heston-grid"),
)
DENSITIES = ("mixture", "shimko")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def make_parser() -> argparse.ArgumentParser:
    """What it parses has `command`, the name of the module that runs it."""
    parser = _Parser(prog="jaxtree", description="Price options on trees.")
    parser.add_argument(
        "--version", action="version", version=importlib.metadata.version("jaxtree")
    )
    parser.set_defaults(coordinator=None, processes=None, process_index=None)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, add_flags, summary in (
        ("price", _price_flags, "price the deals in a file"),
        ("risk", _risk_flags, "value a portfolio, and report its Greeks and what it can lose"),
        ("imply", _imply_flags, "turn an option chain into state prices, or a whole surface"),
        ("converge", _converge_flags, "price one deal against the steps, scheme by scheme"),
    ):
        command = commands.add_parser(name, help=summary, description=summary)
        add_flags(command)
        command.set_defaults(command=name)
    return parser


def _price_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=Path,
        help="a deal (.toml, .json), a deal a line (.jsonl) or a book (CSV, xlsx, Parquet)",
    )
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")
    parser.add_argument(
        "--greeks", action="store_true", help="add delta, gamma, theta, vega, the rhos"
    )
    parser.add_argument(
        "--range", action="store_true", help="add the price range among trees with these moments"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="OUT",
        help="write .csv, .xlsx, .parquet, .json or .jsonl",
    )
    _market_flag(parser, None)
    one = parser.add_argument_group("for a file with one deal")
    one.add_argument(
        "--plot", type=Path, metavar="OUT", help="draw an autocallable, or else the vega map"
    )
    one.add_argument(
        "--vega-map", type=Path, metavar="OUT", help="write the risk to each quote of its surfaces"
    )
    parser.add_argument(
        "--method", action="append", choices=METHODS, help="use this method; repeat it to compare"
    )
    parser.add_argument(
        "--steps", type=int, help="the method's time steps; alone, it asks for a tree"
    )
    parser.add_argument("--scheme", help="the tree's scheme")
    parser.add_argument("--force", action="store_true", help="start even a tree that is too large")
    _table_flags(parser)
    hosts = parser.add_argument_group("on several hosts, each with the same file")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    hosts.add_argument("--processes", "--num-processes", type=int, metavar="N")
    hosts.add_argument("--process-index", "--process-id", type=int, metavar="I")


def _market_flag(parser: argparse.ArgumentParser, default: list | None) -> None:
    parser.add_argument(
        "--market",
        type=Path,
        action="append",
        default=default,
        metavar="PATH",
        help="a folder or file of chains, saved fits, or a row for each underlying; repeat it",
    )


def _risk_flags(parser: argparse.ArgumentParser) -> None:
    paths: dict[str, Any] = {"type": Path, "action": "append", "default": [], "metavar": "PATH"}
    parser.add_argument("file", type=Path, help="positions: a book, or a broker's export")
    _market_flag(parser, [])
    parser.add_argument("-o", "--output", **paths, help="write .html, .json or .xlsx; repeat it")
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")
    parser.add_argument(
        "--smile",
        choices=["strike", "spot", "local"],
        default="strike",
        help="sticky strike (default), sticky moneyness, or sticky local volatility",
    )

    tail = parser.add_argument_group("value at risk and expected shortfall")
    tail.add_argument("--history", **paths, help="past prices, whose returns are the scenarios")
    tail.add_argument(
        "--scenarios", metavar="FILE|N", help="a table of your own, or so many with matched moments"
    )
    tail.add_argument(
        "--moments",
        choices=["history", "chains"],
        default="history",
        help="the source of the matched moments",
    )
    tail.add_argument("--seed", type=int, default=0, metavar="N", help="of matched scenarios")
    tail.add_argument("--days", type=float, help="the horizon; default: the history's step, or 1")
    tail.add_argument("--level", type=float, default=0.975, help="default: 0.975")

    ladder = parser.add_argument_group("the ladder")
    for flag, default in (
        ("--spot-moves", (-0.2, -0.1, -0.05, -0.02, 0, 0.02, 0.05, 0.1, 0.2)),
        ("--vol-shifts", (-0.05, 0, 0.05, 0.1)),
        ("--ladder-days", (0, 7, 30)),
    ):
        shown = f"default: {' '.join(map(str, default))}"
        ladder.add_argument(flag, type=float, nargs="+", default=default, metavar="X", help=shown)

    since = parser.add_argument_group("the profit since an earlier day")
    since.add_argument("--previous", **paths, help="that day's markets, as --market takes them")
    since.add_argument("--previous-date", metavar="D", help="if they have no date")
    _table_flags(parser)


def _imply_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="CSV, xlsx, Parquet or JSON; or a folder of them",
    )
    parser.add_argument("--all", action="store_true", help="fit one surface to every expiry")
    parser.add_argument(
        "--model",
        choices=["local-vol", "heston", "bates", "merton", "kou", "lsv"],
        help="for --all; default: local-vol",
    )
    parser.add_argument(
        "--dividends",
        type=Path,
        metavar="FILE",
        help="ex-dates and amounts, past or to come, for --all",
    )
    parser.add_argument(
        "--event", action="append", metavar="D", help="the date of earnings or the like; repeat it"
    )
    parser.add_argument("--calendar", metavar="CODE", help="such as XNYS, or 24/7, for --all")
    parser.add_argument(
        "--futures", action=argparse.BooleanOptionalAction, help="each expiry has its own future"
    )
    parser.add_argument("--expiry", metavar="D", help="default: the one nearest 30 days")
    parser.add_argument("--settlement", metavar="TIME", help="when options end, such as 16:00")
    parser.add_argument("--spot", type=float, metavar="X", help="the underlying's price")
    parser.add_argument("--root", metavar="R", help="such as SPXW; default: the most quoted")
    parser.add_argument(
        "--rate", help="such as 0.04 or 4%%, or a file with a curve or the Treasury's par yields"
    )
    parser.add_argument("--exercise", choices=["european", "american"], help="of the quotes")
    parser.add_argument("--scenarios", type=int, metavar="N", help="default: 400")
    parser.add_argument("--density", choices=DENSITIES, help="default: mixture")
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")
    parser.add_argument("--plot", type=Path, metavar="OUT", help="draw the fit")
    parser.add_argument(
        "--save",
        type=Path,
        metavar="OUT",
        help="save the tree or surface; for a folder of chains, OUT is a folder",
    )
    _table_flags(parser)


def _converge_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a file with one deal")
    parser.add_argument("--plot", type=Path, metavar="OUT", help="draw price against steps")
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")
    parser.add_argument(
        "--steps",
        type=int,
        nargs=3,
        default=(20, 112, 4),
        metavar=("FROM", "TO", "BY"),
        help="the numbers of steps; default: 20 112 4",
    )
    parser.add_argument(
        "--scheme",
        action="append",
        help="such as crr or decoupled+smooth+extrapolate; repeat it for each line",
    )
    _table_flags(parser)


def _table_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("how to read a table")
    group.add_argument(
        "--date", metavar="D", help="the valuation date, and any time; it overrides a book's"
    )
    group.add_argument(
        "--columns", action="append", metavar="ROLE=NAME,...", help="say which column is which"
    )
    order = group.add_mutually_exclusive_group()
    order.add_argument("--day-first", action="store_true", default=None, help="01/02 is 1 February")
    order.add_argument(
        "--month-first", action="store_false", dest="day_first", help="01/02 is 2 January"
    )
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument("--sheet", help="the worksheet's name")
