"""Writing results. Users' text stays text, and a file is replaced whole or not at all."""

import csv
import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxtree.io.files import FileError, replacing

_SIGNED_NUMBER = re.compile(r"[+-][\d.,]*(?:[eE][+-]?\d+)? ?%?")
_CONTROLS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_XLSX_ROWS = 2**20


def as_json(content: Any, indent: int | None = 2) -> str:
    """Strict JSON: what is not finite becomes null."""

    def clean(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: clean(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [clean(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(clean(content), indent=indent, default=str)


def check_target(path: Path, suffixes: Sequence[str], *sources: Path) -> None:
    """Refuse before the work what would fail after it."""
    if path.suffix.lower() not in suffixes:
        raise FileError(f"cannot write {path}: end its name in one of {', '.join(suffixes)}")
    if not path.resolve().parent.is_dir():
        raise FileError(f"cannot write {path}: its folder does not exist")
    if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
        raise FileError(f"cannot write {path}: it is the input, so choose another name")


def write_json(path: Path, content: Any) -> None:
    lines = path.suffix.lower() == ".jsonl"
    text = "\n".join(as_json(item, None) for item in content) if lines else as_json(content)
    with replacing(path) as draft:
        draft.write_text(text + "\n")


def write_table(path: Path, rows: Sequence[Sequence[Any]]) -> None:
    """An xlsx workbook, or CSV in UTF-8 with commas and decimal points."""
    with replacing(path) as draft:
        if path.suffix.lower() == ".xlsx":
            _write_workbook(draft, rows)
            return
        with draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            csv.writer(file).writerows([_inert(_plain(cell)) for cell in row] for row in rows)


def _plain(cell: Any) -> Any:
    if isinstance(cell, list | dict):
        return as_json(cell, None)
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + cell if risky and not _SIGNED_NUMBER.fullmatch(cell.strip()) else cell


def _write_workbook(path: Path, rows: Sequence[Sequence[Any]]) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    if len(rows) > _XLSX_ROWS:
        raise FileError(f"a worksheet holds {_XLSX_ROWS:,} rows: write CSV instead")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("prices")

    def typed(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        cell = WriteOnlyCell(sheet, _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], value))
        cell.data_type = "s"
        return cell

    for row in rows:
        sheet.append([typed(_plain(value)) for value in row])
    book.save(path)
