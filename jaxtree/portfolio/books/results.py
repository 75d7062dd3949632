"""The results of all the deals, as columns in the deals' order."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxtree.io.deals.fields import Deals

_ALWAYS = ("price", "error_estimate", "method")
"""Every deal has these, and they are blank for one that failed."""

_BLOCK = 2**14
"""The deals that become Python values at once, so that a long book never does as a whole."""

_MOST_NOTES = 10


class Priced(NamedTuple):
    """Some deals' results. A column leads with the `rows`, or with 1 if they all have its value."""

    rows: np.ndarray
    columns: Mapping[str, np.ndarray | list]
    errors: np.ndarray
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Results:
    """A column holds floats, with NaN for a blank, or else text and lists, with None.

    Attributes:
        columns: the last is `status`, which is "ok" or says what is wrong.
        failed: which deals have another status.
        layouts: each deal has the keys `layouts[layout_of[row]]`, since kinds differ in theirs.
    """

    deals: Deals
    columns: dict[str, np.ndarray]
    failed: np.ndarray
    layouts: list[tuple[str, ...]]
    layout_of: np.ndarray
    notes: list[str]

    @classmethod
    def gathered(cls, deals: Deals, parts: list[Priced]) -> "Results":
        errors, layout_of = deals.errors.copy(), np.zeros(len(deals), np.int32)
        layouts: dict[tuple[str, ...], int] = {_ALWAYS: 0}
        for part in parts:
            errors[part.rows] = part.errors
            layout_of[part.rows] = layouts.setdefault(tuple(part.columns) or _ALWAYS, len(layouts))
        failed = errors.astype(bool)
        fullest_first = sorted(layouts, key=lambda keys: (-len(keys), keys))
        keys = dict.fromkeys(key for layout in fullest_first for key in layout)
        columns = {key: _column(key, parts, len(deals)) for key in keys}
        for key in _ALWAYS:
            columns[key][failed] = None
        columns["status"] = _statuses(deals, errors, failed)
        notes = list(dict.fromkeys(note for part in parts for note in part.notes))
        notes += _rough_prices(deals, columns) if "warning" in columns else []
        return cls(deals, columns, failed, list(layouts), layout_of, notes)

    def records(self) -> Iterator[dict[str, Any]]:
        """Each deal's `id` and results, as plain Python values."""
        ids, layouts = self.deals.ids(), [_with_status(keys) for keys in self.layouts]
        for start in range(0, len(ids), _BLOCK):
            rows = slice(start, start + _BLOCK)
            block = {key: column[rows].tolist() for key, column in self.columns.items()}
            for index, layout in enumerate(self.layout_of[rows].tolist()):
                yield {"id": ids[start + index]} | {
                    key: block[key][index] for key in layouts[layout]
                }


def _rough_prices(deals: Deals, columns: dict[str, np.ndarray]) -> list[str]:
    warnings, errors, names = columns["warning"], columns["error_estimate"], deals.ids()
    rows = np.flatnonzero(warnings.astype(bool))
    notes = [
        f"deal {names[row]} may be out by {errors[row]:.2g}, and is {warnings[row]}"
        for row in rows[:_MOST_NOTES]
    ]
    if len(rows) > _MOST_NOTES:
        notes.append(f"{len(rows):,} prices are rough; each has a warning")
    return notes


def _with_status(keys: tuple[str, ...]) -> tuple[str, ...]:
    after = keys.index("method") + 1
    return (*keys[:after], "status", *keys[after:])


def _column(key: str, parts: list[Priced], deals: int) -> np.ndarray:
    pieces = [(part.rows, np.asarray(part.columns[key])) for part in parts if key in part.columns]
    numeric = key != "method" and all(v.dtype.kind == "f" and v.ndim <= 1 for _, v in pieces)
    column = np.full(deals, np.nan) if numeric else np.full(deals, None, object)
    for rows, values in pieces:
        column[rows] = (
            np.fromiter(values.tolist(), object) if values.ndim > 1 else values.astype(column.dtype)
        )
    return column


def _statuses(deals: Deals, errors: np.ndarray, failed: np.ndarray) -> np.ndarray:
    statuses = np.where(failed, errors, np.array("ok", object))
    if deals.lines is not None:
        places = zip(deals.lines[failed].tolist(), errors[failed], strict=True)
        statuses[failed] = np.fromiter(
            (f"{deals.unit} {n}: {error}" for n, error in places), object
        )
    return statuses
