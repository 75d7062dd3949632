"""Writing a table row by row. Users' text stays text."""

import contextlib
import csv
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import IO

from jaxtree.io.files import FileError, replacing
from jaxtree.io.json_text import as_json
from jaxtree.io.tables import workbooks

FORMULA = r"(^|[;\t\r\n])([\s\x1c-\x1f\"]*[=+@-][^;\t\r\n]*)"
"""A spreadsheet would run such text, also in a cell that it splits, but for a `SIGNED_NUMBER`."""

SIGNED_NUMBER = r"^\s*[+-][\d.,]*(?:[eE][+-]?\d+)? ?%?\s*$"


def write_rows(path: Path, header: list[str], rows: Iterable[Sequence[object]], count: int) -> None:
    """`count` rows as an xlsx workbook, or as CSV in UTF-8 with commas and decimal points."""
    table = itertools.chain([header], rows)
    if path.suffix.lower() != ".xlsx":
        with new_csv(path) as file:
            write_csv(file, table)
        return
    if count >= workbooks.MOST_ROWS:
        raise FileError(f"a worksheet holds {workbooks.MOST_ROWS:,} rows: write CSV instead")
    with replacing(path) as draft:
        cells = ([_exact(plain(cell)) for cell in row] for row in table)
        workbooks.write_sheets(draft, {"prices": cells})


def _exact(cell: object) -> object:
    """A spreadsheet keeps 15 digits of a number, so a longer whole one, as an id is, is text."""
    return str(cell) if isinstance(cell, int | Decimal) and abs(cell) >= 10**15 else cell


@contextlib.contextmanager
def new_csv(path: Path) -> Iterator[IO[str]]:
    """An open file that takes the place of `path` once it is written whole."""
    with (
        replacing(path) as draft,
        draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        yield file


def write_csv(file: IO[str], rows: Iterable[Sequence[object]]) -> None:
    csv.writer(file).writerows([inert(plain(cell)) for cell in row] for row in rows)


def plain(cell: object) -> object:
    """A list as JSON, and nothing for a number that is not finite."""
    if isinstance(cell, list | dict):
        return as_json(cell, None)
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell


def inert(cell: object) -> object:
    """With an apostrophe before each `FORMULA`, so that a spreadsheet shows it as text."""

    def guarded(match: re.Match) -> str:
        start, text = match.groups()
        if re.match(SIGNED_NUMBER, text):
            return match[0]
        lead = re.match(r"\s*[\t\r\n]\s*", text)
        blank = "" if lead is None else lead[0]
        return f"{start}{blank}'{text.removeprefix(blank)}"

    return re.sub(FORMULA, guarded, cell) if isinstance(cell, str) else cell
