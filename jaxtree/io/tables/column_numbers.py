"""A whole column's numbers at once: `cells.Numerals`, for the spellings that most cells have.

A cell that is not read here is NaN, and is left to `Numerals`, which reads or explains it.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl

from jaxtree.io.tables.cells import GROUPED, NOISE, Numerals
from jaxtree.io.tables.columns import distinct

_JSON_NUMBER = r" *-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)? *"
_PAIR = rf" *\[{_JSON_NUMBER},{_JSON_NUMBER}\] *"


class NumberColumn:
    """A `readable` column that should hold numbers. `per_cent` marks the cells with a % sign."""

    def __init__(self, column: pl.Series) -> None:
        self._column = self._digits = column
        self.per_cent = self._negative = np.zeros(len(column), bool)
        if column.dtype != pl.String:
            return
        if not column.str.contains("^[0-9.,eE+-]*$").all():
            self._strip_signs()
        # The regular expressions of Polars take any script's digits, and its numbers do not.
        is_ascii = self._digits.str.contains("^[+-]?[.,]?[0-9][0-9.,eE+-]*$")
        self._fits = {
            mark: is_ascii
            & self._digits.str.contains(f"^(?:{form.pattern})$".replace(r"\d", "[0-9]"))
            for mark, form in GROUPED.items()
        }

    def _strip_signs(self) -> None:
        text = self._column.str.strip_chars().str.replace_all(NOISE.pattern, "")
        negative = text.str.starts_with("(") & text.str.ends_with(")")
        if negative.any():
            text = text.str.strip_prefix("(").str.strip_suffix(")").zip_with(negative, text)
        self._negative, self.per_cent = negative.to_numpy(), text.str.ends_with("%").to_numpy()
        self._digits = text.str.strip_suffix("%").str.replace("−", "-", literal=True)

    def witnesses(self) -> list[object]:
        """A few cells that say as much of the decimal mark as the whole column does."""
        if self._column.dtype != pl.String:
            return distinct(self._column)[0] if self._column.dtype == pl.Object else []
        point, comma = self._fits["."], self._fits[","]
        examples = [self._column.filter(only).head(1) for only in (point & ~comma, comma & ~point)]
        unread = self._column.filter(~point & ~comma)
        return pl.concat(
            [*examples, unread.filter(~unread.str.contains(r"[\[|;]")).unique()]
        ).to_list()

    def values(self, numerals: Numerals) -> np.ndarray:
        """The numbers as they are written: 20 for "20%"."""
        if self._column.dtype.is_numeric():
            return self._column.cast(pl.Float64).to_numpy(writable=True)
        if self._column.dtype != pl.String:
            return np.full(len(self._column), np.nan)
        if numerals.mark is not None:
            values = self._with_mark(numerals.mark)
        else:
            point, comma = self._with_mark("."), self._with_mark(",")
            settled = (point == comma) | np.isnan(comma)
            if numerals.points_are_decimal:
                settled |= self._digits.str.contains(".", literal=True).to_numpy()
            values = np.where(np.isnan(point), comma, np.where(settled, point, np.nan))
        return np.where(self._negative, -values, values)

    def _with_mark(self, mark: str) -> np.ndarray:
        text = self._digits.str.replace_all("," if mark == "." else ".", "", literal=True)
        if mark == ",":
            text = text.str.replace(",", ".", literal=True)
        values = text.cast(pl.Float64, strict=False).to_numpy()
        return np.where(self._fits[mark].to_numpy(), values, np.nan)


def hundredths(values: np.ndarray) -> np.ndarray:
    """Per cent as fractions. Moving the decimal point, unlike dividing, makes 1.1% just 0.011."""
    return (pl.Series(values).cast(pl.String) + "e-2").cast(pl.Float64, strict=False).to_numpy()


def lists_of_pairs(column: pl.Series) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows with a JSON list of pairs, and their numbers (rows, pairs, 2), length by length."""
    if column.dtype != pl.String:
        return
    rows = column.str.contains(rf"^\[{_PAIR}(?:,{_PAIR})*\]$").arg_true()
    texts = column.gather(rows)
    counts = texts.str.count_matches("[", literal=True).to_numpy() - 1
    for count in np.unique(counts).tolist():
        chosen = counts == count
        bare = texts.filter(chosen).str.replace_many(["[", "]", " "], ["", "", ""])
        numbers = bare.str.split(",").cast(pl.List(pl.Float64)).list.to_array(2 * count)
        yield rows.to_numpy()[chosen], numbers.to_numpy().reshape(-1, count, 2)
