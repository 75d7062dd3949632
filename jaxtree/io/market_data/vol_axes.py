"""The labels of a table of volatilities, as maturities and as strikes."""

import contextlib
import re
from collections.abc import Iterator

import numpy as np

from jaxtree.calibration.notes import as_warning
from jaxtree.io.files import FileError
from jaxtree.io.market_data.chain_headers import header_words
from jaxtree.io.tables.cells import AmbiguityError, Numerals
from jaxtree.io.tables.dates import Calendar
from jaxtree.io.tables.table import Cell, Hints

_TENOR = r"(\d+(?:[.,]\d+)?) ?(d|days?|w|wks?|weeks?|m|mos?|months?|y|yrs?|years?)"
_YEARS = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}
UNITS = {
    **dict.fromkeys(("d", "day", "days", "dte", "dtm"), "d"),
    **dict.fromkeys(("w", "wks", "week", "weeks"), "w"),
    **dict.fromkeys(("m", "mos", "month", "months"), "m"),
    **dict.fromkeys(("y", "yr", "yrs", "year", "years"), "y"),
}

_MOST_YEARS = 50
"""Plain numbers are days if some are larger."""


def tenor(cell: Cell) -> float | None:
    """In years, from such as 3M, 1Y6M or a timedelta. A month is a twelfth of a year."""
    text = re.sub(r",? 0?0:00:00$", "", str(cell).strip().lower())
    text = "1d" if text in ("on", "o/n") else text
    if not re.fullmatch(f"(?:{_TENOR} ?){{1,2}}", text):
        return None
    return sum(float(n.replace(",", ".")) * _YEARS[unit[0]] for n, unit in re.findall(_TENOR, text))


def is_a_life(cell: Cell, hints: Hints) -> bool:
    """A tenor or a date, and not a plain number."""
    if is_a_level(cell) and not re.fullmatch(r"20\d{6}", str(cell)):
        return False
    try:
        return bool(tenor(cell) or Calendar([], hints).read("", cell))
    except ValueError as error:
        return isinstance(error, AmbiguityError)


def is_a_level(cell: Cell) -> bool:
    text = str(cell).strip().lower()
    return bool(re.fullmatch(r"[$+-]?[\d,]*[.,]?\d+(e[+-]\d+)? ?%?|atmf?", text))


def bare(cell: Cell) -> Cell:
    return cell.strip().removesuffix("%").strip() if isinstance(cell, str) else cell


def numbers_of(cells: list[Cell], numerals: Numerals) -> np.ndarray:
    numbers = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        with _unless_unreadable():
            numbers[index] = numerals.read("a number", bare(cell))
    return np.where(np.isfinite(numbers), numbers, np.nan)


def days_of(cells: list[Cell], calendar: Calendar) -> np.ndarray:
    days = np.full(len(cells), "NaT", "datetime64[D]")
    for index, cell in enumerate(cells):
        with _unless_unreadable():
            days[index] = calendar.read("a date", cell)
    return days


@contextlib.contextmanager
def _unless_unreadable() -> Iterator[None]:
    try:
        yield
    except AmbiguityError as error:
        raise FileError(str(error)) from None
    except (ValueError, TypeError):
        pass


def lives_of(
    cells: list[Cell], name: str, numerals: Numerals, calendar: Calendar, notes: list[str]
) -> dict[str, np.ndarray]:
    """The columns `years` and `expiry`, of which each point has one."""
    tenors = np.array([tenor(cell) or np.nan for cell in cells])
    numbers = numbers_of([cell if is_a_level(cell) else "" for cell in cells], numerals)
    numbers[numbers > 20_000] = np.nan  # dates, as 20250321 or by a workbook's count
    unit = next((UNITS[word] for word in sorted(header_words(name)) if word in UNITS), None)
    if unit is None and (known := numbers[np.isfinite(numbers)]).size:
        unit = "d" if known.max() > _MOST_YEARS else "y"
        note = f"took the maturities as {'days' if unit == 'd' else 'years'}"
        may_be_months = unit == "y" and known.max() > 2 and not (known % 1).any()
        notes.append(as_warning(f"{note}: write 3M for months") if may_be_months else note)
    years = np.fmax(tenors, _YEARS[unit or "y"] * numbers)
    dated = [cell if life != life else "" for cell, life in zip(cells, years, strict=True)]
    return {"years": years, "expiry": days_of(dated, calendar)}


def strikes_of(cells: list[Cell], name: str, numerals: Numerals) -> tuple[np.ndarray, str | None]:
    """With their `basis`, as in `VolTable`."""
    words, numbers = header_words(name), numbers_of(cells, numerals)
    texts = [str(cell).strip().lower() for cell in cells]
    ratio = re.search(r"\b([kfs]) ?/ ?([kfs])\b", name.lower())
    at_the_money, has_signs = np.isin(texts, ("atm", "atmf")), any("%" in text for text in texts)
    is_log = bool(words & {"log", "ln", "logmoneyness"})
    by_forward = bool(words & {"forward", "fwd"}) or "atmf" in texts
    by_forward |= "f" in ratio.groups() if ratio else is_log
    is_offset = any(text.startswith(("+", "-")) for text in texts) and not is_log
    is_said = has_signs or is_log or is_offset or ratio or by_forward or "moneyness" in words
    if not (is_said or at_the_money.any() or ("%" in name and not words & {"vol", "iv"})):
        return numbers, "price" if words & {"strike", "strikes", "k"} else None
    in_hundreds = np.nanmax(abs(numbers), initial=0) > (0.99 if is_offset else 5)
    shares = numbers / 100 if in_hundreds or has_signs else numbers
    shares = np.where(at_the_money, 1.0, np.exp(shares) if is_log else shares + is_offset)
    if np.nanmax(shares, initial=0) > 10:
        raise FileError(
            "the strikes are prices, but are labelled as moneyness: give one of the two"
        )
    with np.errstate(divide="ignore"):
        return 1 / shares if ratio and ratio[
            2
        ] == "k" else shares, "forward" if by_forward else "spot"
