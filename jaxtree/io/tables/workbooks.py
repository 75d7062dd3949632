"""Reading and writing xlsx. openpyxl is slow to import, and most files are CSV."""

import datetime
import io
import numbers
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxtree.io.files import FileError
from jaxtree.io.tables.table import Row

MOST_ROWS = 2**20

_NATIVE = None | numbers.Number | datetime.date | datetime.time | datetime.timedelta
_CONTROLS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def read_sheets(data: bytes, path: Path, name: str | None, most: int) -> list[Iterator[Row]]:
    """The rows of the named sheet, or of each visible one."""
    import openpyxl

    def unreadable(error: Exception) -> FileError:
        return FileError(f"{path} is not a readable xlsx workbook ({error}): save it again")

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some programs record them wrongly
        try:
            for line, cells in enumerate(sheet.iter_rows(values_only=True), 1):
                yield Row(line, ["" if cell is None else cell for cell in cells])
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
    if name not in book.sheetnames:
        raise FileError(f"{path} has no sheet {name!r}: it has {', '.join(book.sheetnames)}")
    return [rows(book[name])]


def write_sheet(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """Text stays text, and so becomes whatever a worksheet has no type for."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("prices")

    def typed(value: Any) -> Any:
        if isinstance(value, _NATIVE) and getattr(value, "tzinfo", None) is None:
            return value
        cell = WriteOnlyCell(sheet, _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], str(value)))
        cell.data_type = "s"
        return cell

    for row in rows:
        sheet.append([typed(value) for value in row])
    book.save(path)
