"""Tables of implied volatilities: long, or a grid of tenors and strikes."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxtree.calibration.chains.vol_table import VolTable, as_fractions
from jaxtree.io.files import FileError
from jaxtree.io.market_data.chain_headers import EXPIRY, WHEN, Words, header_words
from jaxtree.io.tables.cells import AmbiguityError, Numerals, is_blank
from jaxtree.io.tables.dates import Calendar
from jaxtree.io.tables.headers import listed, named_columns
from jaxtree.io.tables.table import Cell, Hints, Table

_TENOR = re.compile(r"(\d+(?:[.,]\d+)?) ?(d|days?|w|wks?|weeks?|m|mos?|months?|y|yrs?|years?)")
_YEARS = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}
_DELTA = re.compile(
    r"[+-]?[\d.]+ ?(?:(?:d|δ|delta) ?(?:c|p|call|put|rr|bf|fly)|δ|delta|c|p|rr|bf)"
    r"|(?:rr|bf|[cp]|call|put|δ|delta) ?[\d.]+ ?d?"
)
_VOL = {"vol", "vols", "iv", "ivol", "volatility", "sigma", "impvol", "impliedvol"}
_DAYS, _MONTHS = {"days", "day", "dte", "dtm"}, {"months", "month"}
_LIFE = {"tenor", "term", "years", "t", "ttm", "tau", "time"} | EXPIRY | _DAYS | _MONTHS
_STRIKE = {"strike", "strikes", "k", "moneyness", "logmoneyness"}
_PRICES = {"bid", "ask", "offer", "last", "settle", "premium"}
_ROLES = ("vol", "maturity", "expiry", "days", "strike", "moneyness", "spot", "date", "root")

_MOST_YEARS, _TITLES = 50, 4
"""Plain numbers are days if some are larger; and the lines that may stand above a grid."""


class _PointCells(NamedTuple):
    """The cells of each point, the names of the two axes, and those of any other columns."""

    lives: list[Cell]
    strikes: list[Cell]
    vols: list[Cell]
    life_name: str
    strike_name: str
    others: dict[str, list[Cell]]


def header_score(names: list[str]) -> int:
    """As in `HeaderScore`; 0 if this is no such table's header."""
    words, labels = frozenset().union(*map(header_words, names)), [n for n in names[1:] if n]
    if words & _VOL and words & (_STRIKE | {"delta"}) and words & _LIFE:
        return 3
    has_a_corner = not names[0] or header_words(names[0]) & (_LIFE | _STRIKE | {"delta"})
    are_labels = all(_is_a_level(n) or _tenor(n) or _DELTA.fullmatch(n.lower()) for n in labels)
    is_named = not (_is_a_level(names[0]) or _tenor(names[0]))
    return (len(labels) > 1 and are_labels) * (2 if has_a_corner else int(is_named))


def with_its_index(source: Any) -> Any:
    """A grid in pandas has its rows' labels in an index, which counts only if it has a name."""
    index = getattr(source, "index", None)
    if not hasattr(index, "names") or any(source.index.names) or source.index.dtype.kind == "i":
        return source
    is_a_grid = header_score(["", *map(str, getattr(source, "columns", ()))]) == 2
    return source.rename_axis(" ") if is_a_grid else source


def read_vol_table(table: Table, hints: Hints) -> VolTable | None:
    """None if it is not one."""
    points = _long(table, hints) or _grid(table, hints)
    if points is None:
        return None
    numerals = Numerals(map(_bare, [*points.vols, *points.strikes]), table.delimiter, hints)
    calendar = Calendar([*points.lives, *points.others.get("date", [])], hints)
    vols, notes = _numbers(points.vols, numerals), []
    strikes, basis = _strikes(points, numerals)
    known = _lives(points, numerals, calendar, notes)
    if "spot" in points.others:
        known["spot"] = _numbers(points.others["spot"], numerals)
    if "date" in points.others:
        known["date"] = _days(points.others["date"], calendar)
    if "root" in points.others:
        known["root"] = np.array([str(cell).strip().upper() for cell in points.others["root"]])
    placed = (strikes > 0) & ((known["years"] > 0) | ~np.isnat(known["expiry"]))
    if not (kept := placed & (vols > 0)).any():
        raise FileError(f"{table.source} has no volatility with a strike and a maturity")
    if any("%" in str(cell) for cell in points.vols):
        vols, per_cent = vols[kept] / 100, ()
    else:
        vols, per_cent = as_fractions(vols[kept])
    columns = {name: column[kept] for name, column in known.items()}
    found = VolTable.of(strikes[kept], vols, basis, (*notes, *per_cent), **columns)
    filled = np.array([not is_blank(cell) for cell in points.vols])
    found.unread["unreadable point"] = int((filled & ~kept).sum())
    return found


def _long(table: Table, hints: Hints) -> _PointCells | None:
    titles = list(map(header_words, table.header))
    named = named_columns(table, hints, _ROLES) if set(hints.columns) <= set(_ROLES) else {}

    def find(roles: tuple[str, ...], words: set[str], unlike: set[str]) -> int | None:
        """The plainest of those that fit."""
        fitting = [i for i, own in enumerate(titles) if own & words and not own & unlike]
        fitting.sort(key=lambda index: len(titles[index] - {"implied", "mid"}))
        return next((named[role] for role in roles if role in named), next(iter(fitting), None))

    vol = find(("vol",), _VOL, _PRICES | _STRIKE)
    life = find(("maturity", "expiry", "days"), _LIFE - {"time"}, _VOL | {"quote"})
    strike = find(("strike", "moneyness"), _STRIKE, _VOL)
    if vol is None or life is None:
        return None
    if strike is None:
        _refuse_deltas(table, any("delta" in own for own in titles))
        return None
    others = {
        "spot": find(("spot",), {"spot", "underlying"}, _STRIKE | {"symbol", "ticker"}),
        "date": find(("date",), WHEN, _LIFE),
        "root": find(("root",), {"root", "ticker"}, set()),
    }
    roles = {index: role for role, index in named.items()}
    lives, strikes, vols = map(table.column, (life, strike, vol))
    life_name, strike_name = (f"{roles.get(i, '')} {table.header[i]}" for i in (life, strike))
    columns = {role: table.column(index) for role, index in others.items() if index is not None}
    return _PointCells(lives, strikes, vols, life_name, strike_name, columns)


def _grid(table: Table, hints: Hints) -> _PointCells | None:
    """The first column labels the rows. A header of plain numbers may have passed for a title."""
    rows = [*(row.cells for row in table.titles), table.header, *(row.cells for row in table.rows)]
    lines = [line for line in rows if line]
    for index, (corner, *labels) in enumerate(lines[: len(table.titles) + _TITLES]):
        body = [line for line in lines[index + 1 :] if not is_blank(line[0])]
        filled, sides = (
            [label for label in labels if not is_blank(label)],
            [line[0] for line in body],
        )
        _refuse_deltas(table, _are_deltas(filled, corner) or _are_deltas(sides, ""))
        are_lives = [_is_a_life(label, hints) for label in filled]
        if len(filled) < 2 or not body or not (all(are_lives) or all(map(_is_a_level, filled))):
            continue
        cells = [(line[0], *cell) for line in body for cell in zip(labels, line[1:], strict=False)]
        down, across, vols = map(list, zip(*cells, strict=True))
        first, *others = re.split(r"[\\/|]| by | x ", str(corner).lower().replace("k/", "k over "))
        title = " ".join(str(cell) for line in lines[:index] for cell in line)
        if all(are_lives) or header_words(first) & _STRIKE:
            return _PointCells(across, down, vols, " ".join(others), f"{corner} {title}", {})
        if header_words(first) & _LIFE or _is_a_life(sides[0], hints) or not first.strip():
            return _PointCells(down, across, vols, first, f"{corner} {title}", {})
    odd = [name for name in table.header[1:] if name and not _is_a_level(name)]
    if len(odd) == 1 < len(table.header) - 2 and all(map(_tenor, table.column(0)[:3])):
        raise FileError(f"{table.source} has {odd[0][:40]!r} among its strikes: give a number")
    return None


def _refuse_deltas(table: Table, by_delta: bool) -> None:
    if by_delta:
        raise FileError(
            f"{table.source} has volatilities by delta, under {listed(table.header)}. Which strike "
            "a delta means depends on conventions that a table does not give (spot or forward, "
            "with the premium or without): convert them to strikes or moneyness"
        )


def _are_deltas(labels: list[Cell], corner: Cell) -> bool:
    if "delta" in header_words(str(corner)) and len(labels) > 1:
        return all(map(_is_a_level, labels)) or any(_tenor(label) for label in labels)
    texts = [str(label).strip().lower() for label in labels]
    is_fx = "atm" in texts and sum(bool(re.fullmatch(r"\d\d ?d", text)) for text in texts) > 1
    return is_fx or sum(bool(_DELTA.fullmatch(text)) for text in texts) > max(1, len(texts) / 2)


def _tenor(cell: Cell) -> float | None:
    """In years. A month is a twelfth of one."""
    text = str(cell).strip().lower()
    match = _TENOR.fullmatch("1d" if text in ("on", "o/n") else text)
    return match and float(match[1].replace(",", ".")) * _YEARS[match[2][0]]


def _is_a_life(cell: Cell, hints: Hints) -> bool:
    if _is_a_level(cell) and not re.fullmatch(r"20\d{6}", str(cell)):
        return False
    try:
        return bool(_tenor(cell) or Calendar([], hints).read("", cell))
    except ValueError as error:
        return isinstance(error, AmbiguityError)


def _is_a_level(cell: Cell) -> bool:
    return bool(
        re.fullmatch(r"[$+-]?[\d,]*[.,]?\d+(e[+-]\d+)? ?%?|atmf?", str(cell).strip().lower())
    )


def _bare(cell: Cell) -> Cell:
    return cell.strip().removesuffix("%").strip() if isinstance(cell, str) else cell


def _numbers(cells: list[Cell], numerals: Numerals) -> np.ndarray:
    numbers = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        with _unless_unreadable():
            numbers[index] = numerals.read("a number", _bare(cell))
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _days(cells: list[Cell], calendar: Calendar) -> np.ndarray:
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


def _lives(
    points: _PointCells, numerals: Numerals, calendar: Calendar, notes: list[str]
) -> dict[str, np.ndarray]:
    """The columns `years` and `expiry`, of which each point has one."""
    words = header_words(points.life_name)
    tenors = np.array([_tenor(cell) or np.nan for cell in points.lives])
    numbers = _numbers([cell if _is_a_level(cell) else "" for cell in points.lives], numerals)
    numbers[numbers > 20_000] = np.nan  # dates, as 20250321 or by a workbook's count
    unit = 1 / 365 if words & _DAYS else 1 / 12 if words & _MONTHS else 1.0
    if np.isfinite(numbers).any() and not words & (_DAYS | _MONTHS | {"years"}):
        unit = 1 / 365 if np.nanmax(numbers) > _MOST_YEARS else 1.0
        notes.append(f"took the maturities as {'years' if unit == 1 else 'days'}")
    years = np.fmax(tenors, unit * numbers)
    dated = [cell if life != life else "" for cell, life in zip(points.lives, years, strict=True)]
    return {"years": years, "expiry": _days(dated, calendar)}


def _strikes(points: _PointCells, numerals: Numerals) -> tuple[np.ndarray, str | None]:
    """With their `basis`."""
    words: Words = header_words(points.strike_name)
    name, numbers = points.strike_name.lower(), _numbers(points.strikes, numerals)
    texts = [str(cell).strip().lower() for cell in points.strikes]
    at_the_money = np.isin(texts, ("atm", "atmf"))
    per_cent, is_log = any("%" in text for text in (name, *texts)), bool(words & {"log", "ln"})
    is_log |= "logmoneyness" in words
    by_forward = is_log or bool(words & {"forward", "fwd"}) or "k/f" in name or "atmf" in texts
    is_offset = bool((numbers <= 0).any() and (numbers < 0).any()) or is_log
    is_relative = per_cent or by_forward or is_offset or at_the_money.any()
    if not (is_relative or "moneyness" in words or "k/s" in name):
        return numbers, "price" if words & _STRIKE else None
    in_hundreds = np.nanmax(abs(numbers), initial=0) > (2 if is_offset and not is_log else 5)
    shares = numbers / 100 if in_hundreds or any("%" in text for text in texts) else numbers
    shares = np.exp(shares) if is_log else shares + is_offset
    return np.where(at_the_money, 1.0, shares), "forward" if by_forward else "spot"
