"""Reading and writing xlsx. openpyxl is slow to import, and most files are CSV.

Its books and sheets are `Any`, since the private parts that are read here have no types.
"""

import contextlib
import datetime
import io
import numbers
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxtree.io.files import FileError
from jaxtree.io.tables.table import MOST_COLUMNS, Cell, TableRow, UnknownCell, check_padding

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

MOST_ROWS = 2**20

_NATIVE = None | numbers.Number | datetime.date | datetime.time | datetime.timedelta
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]+\d+:[A-Z]+\d+)"')
_NOT_STORED = "with no stored value: save the file in a spreadsheet, or type the value"
_CONTROLS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def read_sheets(data: bytes, path: Path, name: str | None, most: int) -> list[Iterator[TableRow]]:
    """The rows of the named sheet, or of each visible one."""
    import openpyxl

    def unreadable(error: Exception) -> FileError:
        return FileError(f"{path} is not a readable xlsx workbook ({error}): save it again")

    def rows(sheet: Any) -> Iterator[TableRow]:
        try:
            yield from _rows(book, sheet, path)
        except FileError:
            raise
        except Exception as error:
            raise unreadable(error) from None

    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > 4 * most:
            raise ValueError(f"it unpacks to more than {4 * most >> 20} MB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which play no part
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception as error:  # a damaged workbook can raise nearly anything
        raise unreadable(error) from None
    if name is None:
        return [rows(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if name not in (names := [sheet.title for sheet in book.worksheets]):
        raise FileError(f"{path} has no sheet of cells named {name!r}: it has {', '.join(names)}")
    return [rows(book[name])]


def _rows(book: Any, sheet: Any, path: Path) -> Iterator[TableRow]:
    """Only the cells that hold something are visited, however far apart they lie."""
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as source:
        xml = source.read()
    merges = {}
    for ref in _MERGED.findall(xml):
        left, top, right, bottom = range_boundaries(ref.decode())
        merges[top, left] = min(right or 0, MOST_COLUMNS), bottom
    covering, padding = [], 0
    for line, cells in _cells(book, sheet, xml):
        covering = [area for area in covering if area[-1] >= line]
        covering += [(v, k, *merges[line, k]) for k, v in cells.items() if (line, k) in merges]
        if not cells:
            continue
        if (widest := max(cells)) > MOST_COLUMNS:
            raise FileError(f"{path} has more than {MOST_COLUMNS} columns, in row {line}")
        stored = len(cells)
        for value, left, right, _ in covering:
            reason = f"in a cell that is merged with another column's {value!r}: give each its own"
            cells |= dict.fromkeys(range(left + 1, right + 1), UnknownCell("", reason)) | {
                left: value
            }
        widest = max(cells)
        check_padding(path, padding := padding + widest - stored)
        yield TableRow(line, [cells.get(column, "") for column in range(1, widest + 1)])


def _cells(book: Any, sheet: Any, xml: bytes) -> Iterator[tuple[int, dict[int, Cell]]]:
    """openpyxl's own rows are dense, and have either the formulas or their values."""
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    # Programs that cannot calculate store 0 for each formula, and ask the next one to do it.
    placeholder = 0 if _asks_to_calculate(book) else None

    class Parser(WorkSheetParser):
        def parse_cell(self, element: "Element") -> dict:
            cell = super().parse_cell(element)
            if element.find(FORMULA_TAG) is not None:
                formula = self.parse_formula(element)
                formula = str(getattr(formula, "text", formula))
                if cell["value"] in (None, placeholder) and element.get("t") != "str":
                    reason = f"the formula {formula[:60]}, {_NOT_STORED}"
                    cell["value"] = UnknownCell(formula, reason, element.get("r", ""))
            return cell

    formats = {"date_formats": book._date_formats, "timedelta_formats": book._timedelta_formats}
    parser = Parser(io.BytesIO(xml), sheet._shared_strings, True, book.epoch, **formats)
    for line, cells in parser.parse():
        yield line, {c["column"]: c["value"] for c in cells if c["value"] not in (None, "")}


def _asks_to_calculate(book: Any) -> bool:
    parts = (name for name in book._archive.namelist() if name.endswith("workbook.xml"))
    return any(re.search(rb'fullCalcOnLoad="(1|true)"', book._archive.read(n)) for n in parts)


def write_sheets(path: Path, sheets: Mapping[str, Iterable[Sequence[object]]]) -> None:
    """Text stays text, and so becomes whatever a worksheet has no type for."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.formula.translate import Translator
    from openpyxl.utils import get_column_letter

    book = openpyxl.Workbook(write_only=True)

    def typed(value: object, line: int, column: int) -> object:
        if (
            isinstance(value, UnknownCell) and value.place
        ):  # the user's own formula moves with its row
            with contextlib.suppress(Exception):
                moved = f"{get_column_letter(column)}{line}"
                return Translator(str(value), value.place).translate_formula(moved)
        if isinstance(value, _NATIVE) and getattr(value, "tzinfo", None) is None:
            return value
        cell = WriteOnlyCell(sheet, _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], str(value)))
        cell.data_type = "s"
        return cell

    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for line, row in enumerate(rows, 1):
            sheet.append([typed(value, line, column) for column, value in enumerate(row, 1)])
    book.save(path)
