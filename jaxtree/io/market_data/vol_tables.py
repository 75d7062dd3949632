"""Tables of implied volatilities: long, or a grid. `vol_axes.py` reads their labels."""

import itertools
import re
from typing import Any, NamedTuple

import numpy as np

from jaxtree.calibration.chains.vol_table import VolTable, as_fractions
from jaxtree.calibration.notes import as_warning
from jaxtree.io.files import FileError
from jaxtree.io.market_data.chain_columns import RIGHTS
from jaxtree.io.market_data.chain_headers import EXPIRY, WHEN, header_words
from jaxtree.io.market_data.chain_words import keyword
from jaxtree.io.market_data.symbols import symbol_readings
from jaxtree.io.market_data.vol_axes import (
    UNITS,
    bare,
    days_of,
    is_a_level,
    is_a_life,
    lives_of,
    numbers_of,
    strikes_of,
    tenor,
)
from jaxtree.io.tables.cells import Numerals, is_blank
from jaxtree.io.tables.dates import Calendar
from jaxtree.io.tables.headers import listed, named_columns
from jaxtree.io.tables.table import Cell, Hints, Table

_DELTA = re.compile(
    r"[+-]?[\d.]+ ?(?:(?:d|δ|delta) ?(?:c|p|call|put|rr|bf|fly)|δ|delta|c|p|rr|bf)"
    r"|(?:rr|bf|[cp]|call|put|δ|delta) ?[\d.]+ ?d?"
)
_VOL = {"vol", "vols", "iv", "ivol", "volatility", "sigma", "impvol", "impliedvol"}
_LIFE = {"tenor", "term", "t", "ttm", "tau", "time", *EXPIRY, *(u for u in UNITS if len(u) > 1)}
_STRIKE = {"strike", "strikes", "k", "moneyness", "logmoneyness"}
_PRICES = {"bid", "ask", "offer", "last", "settle", "premium"}
_ROLES = ("vol", "maturity", "expiry", "days", "strike", "moneyness", "spot", "date", "root")

_TITLES = 4
"""The lines that may stand above a grid."""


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
    are_labels = all(is_a_level(n) or tenor(n) or _DELTA.fullmatch(n.lower()) for n in labels)
    is_named = not (is_a_level(names[0]) or tenor(names[0]))
    return (len(labels) > 1 and are_labels) * (2 if has_a_corner else int(is_named))


def with_its_index(source: Any) -> Any:
    """A grid in pandas has its rows' labels in an index, which counts only if it has a name."""
    index = getattr(source, "index", None)
    if not hasattr(index, "names") or any(source.index.names) or hasattr(index, "step"):
        return source
    names = list(map(str, getattr(source, "columns", ())))
    are_labels = all(is_a_level(name) or is_a_life(name, Hints()) for name in names)
    is_a_count = names == list(map(str, range(len(names))))  # a frame with no header has those
    return source.rename_axis(" ") if are_labels and not is_a_count else source


def read_vol_table(table: Table, hints: Hints) -> VolTable | None:
    """None if it is not one."""
    points = _long(table, hints) or _grid(table, hints)
    if points is None:
        return None
    others, notes = points.others, []
    numerals = Numerals(map(bare, [*points.vols, *points.strikes]), table.delimiter, hints)
    calendar = Calendar([*points.lives, *others.get("date", [])], hints)
    vols = numbers_of(points.vols, numerals)
    strikes, basis = strikes_of(points.strikes, points.strike_name, numerals)
    known = lives_of(points.lives, points.life_name, numerals, calendar, notes)
    readers = {
        "spot": lambda cells: numbers_of(cells, numerals),
        "date": lambda cells: days_of(cells, calendar),
        "root": lambda cells: np.array([str(cell).strip().upper() for cell in cells]),
        "is_call": lambda cells: np.array([RIGHTS.get(keyword(cell), True) for cell in cells]),
    }
    known |= {role: readers[role](cells) for role, cells in others.items()}
    placed = (
        (strikes > 0) & (strikes < np.inf) & ((known["years"] > 0) | ~np.isnat(known["expiry"]))
    )
    if not (kept := placed & (vols > 0)).any():
        raise FileError(f"{table.source} has no volatility with a strike and a maturity")
    signed = np.array(["%" in str(cell) for cell in points.vols])[kept]
    vols, per_cent = np.where(signed, vols[kept] / 100, vols[kept]), ()
    if not signed.all():
        vols[~signed], per_cent = as_fractions(vols[~signed])
    if unread := int((np.array([not is_blank(cell) for cell in points.vols]) & ~kept).sum()):
        notes.append(as_warning(f"could not read {unread} of the table's points"))
    columns = {name: column[kept] for name, column in known.items()}
    return VolTable.of(strikes[kept], vols, basis, (*notes, *per_cent), **columns)


def _long(table: Table, hints: Hints) -> _PointCells | None:
    titles = list(map(header_words, table.header))
    named = named_columns(table, hints, _ROLES) if set(hints.columns) <= set(_ROLES) else {}

    def fitting(roles: tuple[str, ...], words: set[str], unlike: set[str]) -> list[int]:
        """The plainest first. A bare "vol" may be the volume."""
        found = [i for i, own in enumerate(titles) if own & words and not own & unlike]
        found.sort(key=lambda i: (titles[i] == {"vol"}, len(titles[i] - {"implied", "mid"})))
        return [named[role] for role in roles if role in named] or found

    vols = fitting(("vol",), _VOL, _PRICES | _STRIKE)
    lives = fitting(("maturity", "expiry", "days"), _LIFE - {"time"}, _VOL | {"quote"})
    strikes = fitting(("strike", "moneyness"), _STRIKE, _VOL)
    _refuse_deltas(
        table, bool(vols and lives and not strikes) and any("delta" in t for t in titles)
    )
    if not (vols and lives and strikes):
        return None
    assets = fitting((), {"spot", "underlying"}, _STRIKE)
    prices = [index for index in assets if any(map(is_a_level, table.column(index)))]
    names = [
        *fitting(("root",), {"root", "ticker", "symbol"}, set()),
        *sorted({*assets} - {*prices}),
    ]
    others = {
        "spot": fitting(("spot",), set(), set()) or prices,
        "date": fitting(("date",), {*WHEN, "as"}, _LIFE),
        "root": [i for i in names if not any(map(symbol_readings, table.column(i)[:1]))],
        "is_call": fitting((), {"type", "right", "cp"}, set()),
    }
    sides = [index for index in vols if titles[index] & {"call", "put"}]
    vols = sides if len(sides) == 2 and vols[0] in sides else vols[:1]
    columns = {role: table.column(own[0]) * len(vols) for role, own in others.items() if own}
    if len(vols) == 2:
        rights = ("call" if "call" in titles[index] else "put" for index in vols)
        columns["is_call"] = [right for right in rights for _ in table.rows]
    roles = {index: role for role, index in named.items()}
    life_name, strike_name = (
        f"{roles.get(i, '')} {table.header[i]}" for i in (lives[0], strikes[0])
    )
    down, across = (table.column(own[0]) * len(vols) for own in (lives, strikes))
    cells = [cell for index in vols for cell in table.column(index)]
    return _PointCells(down, across, cells, life_name, strike_name, columns)


def _grid(table: Table, hints: Hints) -> _PointCells | None:
    """The first column labels the rows. A header of plain numbers may have passed for a title."""

    def is_a_label(cell: Cell) -> bool:
        return is_a_level(cell) or is_a_life(cell, hints)

    rows = [*(row.cells for row in table.titles), table.header, *(row.cells for row in table.rows)]
    lines = [line for line in rows if not all(map(is_blank, line))]
    for index, (corner, *labels) in enumerate(lines[: len(table.titles) + _TITLES]):
        filled, below = [label for label in labels if not is_blank(label)], lines[index + 1 :]
        _refuse_deltas(table, _are_deltas(filled, corner) or _are_deltas([b[0] for b in below], ""))
        body = list(itertools.takewhile(lambda line: is_a_label(line[0]), below))
        if len(filled) < 2 or not body or is_a_level(corner) or tenor(corner):
            continue
        odd = [label for label in filled if not is_a_label(label)]
        is_a_row = any(not is_blank(line[-1]) and len(line) > len(filled) for line in lines[:index])
        if 0 < 2 * len(odd) < len(filled) and not is_a_row:  # of a table whose header is above
            raise FileError(
                f"{table.source} has {str(odd[0])[:40]!r} among the labels of its volatilities: "
                "give a strike or a maturity, or remove that column"
            )
        if odd or (is_a_life(corner, hints) and is_a_life(body[0][0], hints) and index):
            continue
        rest = below[len(body) :]
        if rest and is_a_label(rest[-1][0]) and not any(own[1:] == labels for own in rest):
            body += [line for line in rest if not is_blank(line[0])]  # one label is garbled
        cells = [(line[0], *cell) for line in body for cell in zip(labels, line[1:], strict=False)]
        down, across, vols = map(list, zip(*cells, strict=True))
        first, *others = re.split(r"[\\|]|(?<!\b[kfs])/| by | x ", str(corner).lower())
        title = " ".join(str(cell) for line in lines[:index] for cell in line).lower()
        name = " ".join([str(corner), *re.findall(r"(?:forward |fwd |log.)?moneyness", title)])
        if _are_lives_down(table, hints, first, others, down, across):
            return _PointCells(down, across, vols, first, name, {})
        return _PointCells(across, down, vols, " ".join(others), name, {})
    return None


def _are_lives_down(
    table: Table, hints: Hints, first: str, others: list[str], down: list[Cell], across: list[Cell]
) -> bool:
    """Of two lists of plain numbers, maturities span a far wider ratio than strikes."""
    is_down, is_across = (any(is_a_life(cell, hints) for cell in own) for own in (down, across))
    if is_down != is_across:
        return is_down
    numerals = Numerals(map(bare, [*down, *across]), table.delimiter, hints)
    spans = [np.sort(abs(numbers_of(own, numerals))) for own in (down, across)]
    tall, wide = (np.fmax.reduce(own) / max(own[0], 1e-9) for own in spans)
    is_clear, corner = min(tall, wide) < 2.01 and max(tall, wide) > 2.99, header_words(first)
    if corner & (_LIFE | _STRIKE) and not (others and is_clear):  # A/B is written both ways round
        return not corner & _STRIKE
    if not is_clear:
        raise FileError(
            f"{table.source} does not say which labels are the maturities: name the first "
            "column, as years, days or strike"
        )
    return bool(tall > wide)


def _refuse_deltas(table: Table, by_delta: bool) -> None:
    if by_delta:
        raise FileError(
            f"{table.source} has volatilities by delta, under {listed(table.header)}. Which strike "
            "a delta means depends on conventions that a table does not give (spot or forward, "
            "with the premium or without): convert them to strikes or moneyness"
        )


def _are_deltas(labels: list[Cell], corner: Cell) -> bool:
    if "delta" in header_words(str(corner)) and len(labels) > 1:
        return all(map(is_a_level, labels)) or any(tenor(label) for label in labels)
    texts = [str(label).strip().lower() for label in labels]
    is_fx = "atm" in texts and sum(bool(re.fullmatch(r"\d\d ?d", text)) for text in texts) > 1
    return is_fx or sum(bool(_DELTA.fullmatch(text)) for text in texts) > max(1, len(texts) / 2)
