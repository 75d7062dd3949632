"""Flags that more than one command has."""

import argparse
import datetime

from jaxtree.cli.console import tell
from jaxtree.io.deals.book_rows import read_book
from jaxtree.io.deals.deal_files import DEAL_SUFFIXES, Deal, read_deals
from jaxtree.io.files import FileError
from jaxtree.io.tables.cells import Calendar
from jaxtree.io.tables.reading import Hints, Table


def add_table_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("for what a table leaves open")
    group.add_argument("--date", metavar="D", help="the valuation date; it overrides a book's")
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


def hints_of(arguments: argparse.Namespace) -> Hints:
    columns = {}
    for pair in ",".join(arguments.columns or []).split(","):
        role, equals, name = pair.partition("=")
        if pair and not (role.strip() and equals and name.strip()):
            raise ValueError(f"--columns has {pair!r}: write ROLE=NAME, such as strike=K")
        columns |= {role.strip(): name.strip()} if pair else {}
    return Hints(
        arguments.encoding, arguments.sheet, arguments.decimal, arguments.day_first, columns
    )


def date_of(arguments: argparse.Namespace, flag: str) -> datetime.date | None:
    text = getattr(arguments, flag)
    return None if text is None else Calendar([text], hints_of(arguments)).read(f"--{flag}", text)


def load_deals(arguments: argparse.Namespace) -> tuple[list[Deal], Table | None]:
    """The deals of `arguments.file`, and their table if it is a book."""
    path, hints, date = arguments.file, hints_of(arguments), date_of(arguments, "date")
    if path.suffix.lower() in DEAL_SUFFIXES:
        table, deals = None, read_deals(path, hints.encoding, date)
    else:
        table, deals, notes = read_book(path, hints, date)
        for note in notes:
            tell(f"{path}: {note}")
    if not deals:
        raise FileError(f"{path} holds no deals")
    for deal in deals:
        deal.find_files_from(path.parent)
    return deals, table
