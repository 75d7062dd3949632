"""A table as rows of cells, and what a user may have to say of it."""

import datetime
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypedDict, TypeVar

from jaxtree.io.files import FileError

MOST_COLUMNS = 2000

_MOST_PADDING = 10**7

Cell = str | float | datetime.date | datetime.time | datetime.timedelta
"""Text, or from a workbook or a frame also a number or a date. A blank is empty text."""

_Cell = TypeVar("_Cell")

HeaderScore = Callable[[list[str]], int]
"""How many of a row's cells name a column that the caller knows."""


@dataclass(frozen=True)
class Hints:
    """What a file cannot say of itself. Each has a command-line flag of the same name."""

    encoding: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    columns: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        columns = {role: str(name).strip() for role, name in self.columns.items()}
        object.__setattr__(self, "columns", columns)

    @property
    def numbered(self) -> list[int]:
        """The indices of the columns that are given by their numbers."""
        numbers = (int(name) for name in self.columns.values() if re.fullmatch(r"\d{1,4}", name))
        return [number - 1 for number in numbers if 0 < number <= MOST_COLUMNS]


class FileHints(TypedDict, total=False):
    """The `Hints` that the readers of market data take as keywords."""

    encoding: str | None
    sheet: str | None
    decimal: str | None
    day_first: bool | None


class TableRow(NamedTuple):
    line: int
    cells: list[Cell]


@dataclass
class Table:
    """Every row is at least as long as the header. `titles` are the rows above the header."""

    source: str
    header: list[str]
    rows: list[TableRow]
    titles: list[TableRow] = field(default_factory=list)
    delimiter: str | None = None

    def column(self, index: int) -> list[Cell]:
        return [row.cells[index] for row in self.rows]


class UnknownCell(str):
    """A cell of a workbook that has a value, but does not store it. Its text is its formula."""

    reason: str
    place: str

    def __new__(cls, text: str, reason: str = "", place: str = "") -> "UnknownCell":
        cell = super().__new__(cls, text)
        cell.reason, cell.place = reason, place
        return cell


def check_padding(source: object, cells: int) -> None:
    """A few long rows among many short ones would make a small file a vast table."""
    if cells > _MOST_PADDING:
        raise FileError(
            f"{source} has rows so uneven that over {_MOST_PADDING:,} cells are missing: delete "
            "the columns that are not used"
        )


def stripped(cell: _Cell) -> _Cell | str:
    return cell.strip().strip("\ufeff\u200b") if isinstance(cell, str) else cell
