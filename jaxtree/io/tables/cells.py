"""Numbers as a table spells them. The whole table decides what one cell cannot."""

import re
import unicodedata
from collections.abc import Iterable

from jaxtree.io.tables.table import Hints, stripped
from jaxtree.io.words import brief

_BLANKS = {"", "-", "--", "—", "–", "n/a", "na", "#n/a", "nan", "null", "none"}
NOISE = re.compile(r"[\s'’$€£¥₹]|^=|\"|^(?:USD|EUR|GBP)|(?:USD|EUR|GBP)$")
GROUPED = {
    ".": re.compile(r"[+-]?(?:\d*|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?(?:[eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?(?:[eE][+-]?\d+)?"),
}


class AmbiguityError(ValueError):
    """A cell can be read in two ways, and nothing in its table says which."""


def is_blank(cell: object) -> bool:
    return isinstance(cell, str) and stripped(cell).lower() in _BLANKS


class Numerals:
    """Reads numbers with the decimal mark that the given cells use."""

    def __init__(self, cells: Iterable[object], delimiter: str | None, hints: Hints) -> None:
        self.mark = hints.decimal
        if self.mark is None:
            texts = {_bare(cell)[0] for cell in set(cells) if isinstance(cell, str)}
            readings = {
                tuple(mark for mark, form in GROUPED.items() if form.fullmatch(text))
                for text in texts
            }
            marks = [reading[0] for reading in readings if len(reading) == 1]
            if len(marks) == 1:
                self.mark = marks[0]
            elif not marks and delimiter in (",", None):
                self.mark = "."
        self.points_are_decimal = delimiter != ";"

    def read(self, name: str, cell: object) -> float:
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return float(cell)
        text, scale = _bare(str(cell))
        values = {
            mark: float(text.replace("," if mark == "." else ".", "").replace(",", ".")) / scale
            for mark in (self.mark or ".,")
            if GROUPED[mark].fullmatch(text) and re.match(r"[+-]?[.,]?\d", text)
        }
        if not values:
            raise ValueError(f"{name} is {brief(cell)}: give a number")
        if len(set(values.values())) > 1 and not (self.points_are_decimal and "." in text):
            raise AmbiguityError(
                f"{name} is {brief(cell)}, which may be {values['.']:g} or {values[',']:g}: "
                "give --decimal . or --decimal ,"
            )
        return next(iter(values.values()))


def _bare(text: str) -> tuple[str, float]:
    """A number's digits and marks, and what to divide it by."""
    text = NOISE.sub("", unicodedata.normalize("NFKC", stripped(text))).replace("−", "-")
    scale = 1.0
    if text.startswith("(") and text.endswith(")"):
        text, scale = text[1:-1], -1.0
    if text.endswith("%"):
        text, scale = text[:-1], scale * 100
    return text, scale
