"""A user's own scenarios: a row for each, and a column of relative moves for each underlying."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtree.io.files import MOST_BYTES, FileError
from jaxtree.io.positions.instruments import is_total, same_name
from jaxtree.io.tables.cells import Numerals, is_blank
from jaxtree.io.tables.headers import listed
from jaxtree.io.tables.reading import read_tables
from jaxtree.io.tables.table import Hints, Table, stripped
from jaxtree.io.words import brief, normal_key

_LABELS = ("name", "scenario", "label", "id", "date")
_PROBABILITIES = ("probability", "prob", "weight")
_SUFFIXED = re.compile(r"(?i)(?P<name>.+?)[ _:-]+(?:(?P<vol>vol|volatility|iv)|spot|move|return)")


class ScenarioSet(NamedTuple):
    """`covered` says which underlyings the source has. The others do not move."""

    names: list[str]
    spot: np.ndarray
    vol: np.ndarray
    days: np.ndarray
    probs: np.ndarray
    covered: np.ndarray
    source: str
    notes: Sequence[str] = ()


def columns_of(header: Sequence[str], names: Sequence[str]) -> dict[str, int]:
    """The index of each name that the header has, however it is spelt."""
    first = {same_name(title): index for index, title in reversed(list(enumerate(header)))}
    exact = {title: index for index, title in enumerate(header)}
    found = {name: exact.get(name, first.get(same_name(name))) for name in names}
    return {name: index for name, index in found.items() if index is not None}


def read_scenarios(source: Any, names: Sequence[str], days: float, hints: Hints) -> ScenarioSet:
    """A column `spot` or `vol` serves each underlying that has none such as `XYZ` or `XYZ vol`."""
    known = {*map(same_name, names), "SPOT", "VOL", "DAYS"}

    def score(header: list[str]) -> int:
        return sum(same_name(_split(title)[0]) in known for title in header)

    (table,) = read_tables(source, score, hints, MOST_BYTES)
    titles, keys = list(map(_split, table.header)), list(map(normal_key, table.header))
    role = {key: keys.index(key) for key in ("spot", "vol", "days", *_PROBABILITIES) if key in keys}
    found = {}
    for kind, is_vol in (("spot", False), ("vol", True)):
        header = [name if own == is_vol else "" for name, own in titles]
        for name in filter(None, header):
            if sum(same_name(other) == same_name(name) for other in header) > 1:
                raise FileError(f"{table.source} has two columns for the {kind} of {name}")
        own = columns_of(header, names)
        found[kind] = [own.get(name, role.get(kind)) for name in names]
    used = {*found["spot"], *found["vol"], *role.values()} - {None}
    if not table.rows or all(index is None for index in found["spot"] + found["vol"]):
        raise FileError(
            f"{table.source} has no scenarios among {listed(table.header)}: give a row for each, "
            f"with a column of moves for each of {brief(list(names))}"
        )

    numerals = Numerals((row.cells[i] for row in table.rows for i in used), table.delimiter, hints)  # type: ignore[index]
    columns = {index: _column(table, index, numerals) for index in used}  # type: ignore[arg-type]
    zero = np.zeros(len(table.rows))
    spot, vol = (np.stack([columns.get(i, zero) for i in found[key]], 1) for key in ("spot", "vol"))
    probs = next((columns[role[key]] for key in _PROBABILITIES if key in role), zero + 1)
    lives = columns[role["days"]] if "days" in role else zero + days
    for wrong, remedy in (
        ((spot < -1).any(1), "a move is below -100%: write -10% as -0.1 or -10%"),
        ((abs(vol) >= 3).any(1), "a shift of volatility is 300 points or more: write 5 as 0.05"),
        ((probs < 0) | (lives < 0) | (probs.sum() <= 0), "a probability or the days are negative"),
    ):
        if wrong.any():
            raise FileError(f"{table.source}, line {table.rows[wrong.argmax()].line}: {remedy}")

    label = next((keys.index(key) for key in _LABELS if key in keys), None)
    labels = [str(row.line if label is None else stripped(row.cells[label])) for row in table.rows]
    if is_total(labels[-1]):
        raise FileError(f"{table.source}, line {table.rows[-1].line}: a total is no scenario")
    unused = [title for i, title in enumerate(table.header) if title and i not in {*used, label}]
    notes = [f"{table.source}: did not use the columns {brief(unused)}"] if unused else []
    if spot.max() > 1:
        notes.append(f"{table.source} has a move of {spot.max():.0%}: a bare 0.05 is 5%")
    covered = np.array([own != (None, None) for own in zip(*found.values(), strict=True)])
    source = f"{len(labels):,} scenarios of {table.source}"
    return ScenarioSet(labels, spot, vol, lives, probs / probs.sum(), covered, source, notes)


def _split(title: str) -> tuple[str, bool]:
    """The underlying, and whether the column is of its volatility."""
    bare = re.sub(r"\s*(?:\(%\)|%)$", "", title)
    match = _SUFFIXED.fullmatch(bare)
    return (match["name"], bool(match["vol"])) if match else (bare, False)


def _column(table: Table, index: int, numerals: Numerals) -> np.ndarray:
    title, values = table.header[index], []
    for line, cells in table.rows:
        try:
            if is_blank(cell := cells[index]):
                raise ValueError(f"{title} is blank: write 0 if that is meant")
            values.append(
                numerals.read(title, cell) / (100 if "%" in title and "%" not in str(cell) else 1)
            )
            if not abs(values[-1]) < np.inf:
                raise ValueError(f"{title} is {brief(cell)}: give a number")
        except ValueError as error:
            raise FileError(f"{table.source}, line {line}: {error}") from None
    return np.array(values)
