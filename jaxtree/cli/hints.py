"""The flags for what a table leaves open, as `Hints` and dates."""

import argparse
import datetime

from jaxtree.io.tables.dates import read_date
from jaxtree.io.tables.table import FileHints, Hints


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


def shared_hints(arguments: argparse.Namespace) -> FileHints:
    """For files of dividends and rates. The other hints name the chain's own sheet and columns."""
    return FileHints(day_first=arguments.day_first, decimal=arguments.decimal)


def date_of(arguments: argparse.Namespace, flag: str) -> datetime.date | None:
    return read_date(f"--{flag}", getattr(arguments, flag), hints_of(arguments))
