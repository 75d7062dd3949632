"""Deals of one structure, stacked so that they are priced in one call."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar, overload

import numpy as np

from jaxtree.io.deals.fields import Deals, Field, Shaped

ONE_SIDED_KINDS = ("digital", "asian", "lookback")
"""The kinds whose calls and puts are different payoffs. The others are priced together."""

_MOST_DEALS = 2**17
"""A longer batch would be no faster, and would need more memory."""

_LAW = {"mean", "std", "skew", "kurt", "returns", "probs", "copula_df"}
_FITTED_TO = {"maturity", "rate", "div_yield", "corr"}
_CORRECTED_FOR = {
    *("spot", "autocorrelation", "reversion_speed", "reversion_level"),
    *("clustering_alpha", "clustering_beta"),
}
"""The keys that make a subtree: always; if it is made risk-neutral; and if it is corrected."""

_REQUIRED = object()

_Default = TypeVar("_Default")


class Batch:
    """The fields of like deals. It remembers what was read, so that no key is ignored unseen."""

    def __init__(self, fields: Mapping[str, Field], rows: np.ndarray) -> None:
        self.rows = rows
        self._fields = {key: field for key, field in fields.items() if field.codes[rows[0]]}
        self._read = {"version", "cash", "dividend_model"}  # harmless where they do not apply

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, key: str) -> bool:
        return key in self._fields

    def part(self, chosen: np.ndarray | slice) -> "Batch":
        return Batch(self._fields, self.rows[chosen])

    @property
    def shared(self) -> set[str]:
        """The keys whose numbers make the subtree. The deals agree on them, and so share it."""
        keys = _LAW | ({"corr"} if "std" in self else set())
        if "asset" in self or "correct" in self or ("std" in self and "mean" not in self):
            keys |= _FITTED_TO
        if "correct" in self:
            keys |= _CORRECTED_FOR
        return keys & self._fields.keys()

    def setting(self, key: str, default: object = _REQUIRED) -> Any:
        """A word or a count, which all the deals share; or the first deal's numbers.

        Its type is that of the key's reader.
        """
        self._read.add(key)
        if key not in self:
            if default is _REQUIRED:
                raise ValueError(f"{key} is missing")
            return default
        form = self._fields[key].form(self.rows[0])
        if isinstance(form, Shaped):
            return self._fields[key].stacked(self.rows[:1])[0].tolist()
        return form

    @overload
    def numbers(self, key: str) -> np.ndarray: ...
    @overload
    def numbers(self, key: str, default: _Default) -> np.ndarray | _Default: ...
    def numbers(self, key: str, default: object = _REQUIRED) -> object:
        """An array that leads with the deals, or with an axis of 1 for a `shared` key."""
        first = self.setting(key, default)
        if key not in self:
            return first
        return self._fields[key].stacked(self.rows[:1] if key in self.shared else self.rows)

    @overload
    def single(self, key: str) -> np.ndarray: ...
    @overload
    def single(self, key: str, default: _Default) -> np.ndarray | _Default: ...
    def single(self, key: str, default: object = _REQUIRED) -> object:
        """Like `numbers`, for a key that may hold a list but here must hold one number."""
        if key not in self:
            return self.setting(key, default)
        if (values := self.numbers(key)).shape[1] != 1:
            raise ValueError(f"{key} has {values.shape[1]} values: give one")
        return values[:, 0]

    def are_calls(self) -> np.ndarray:
        self.setting("right")
        return self._fields["right"].is_among("call", rows=self.rows)

    def check_all_read(self) -> None:
        for key in self._fields:
            if key not in self._read:
                raise ValueError(f"{key} does not apply to this kind of deal: remove it")


def batches(deals: Deals, most: int = _MOST_DEALS) -> list[Batch]:
    """The deals that have no error, in batches of at most `most`."""
    fields, good = deals.fields, np.flatnonzero(~deals.errors.astype(bool))
    codes = {key: field.codes[good] for key, field in fields.items()}
    if "right" in fields:
        one_sided = "kind" in fields and fields["kind"].is_among(*ONE_SIDED_KINDS, rows=good)
        codes["right"] = np.where(one_sided, codes["right"], codes["right"] > 0)
    found = []
    for alike in _partition(good, codes.values()):
        shared = [fields[key].stacked(alike) for key in Batch(fields, alike).shared]
        columns = (column for array in shared for column in array.reshape(len(alike), -1).T)
        for rows in _partition(alike, columns):
            found += [Batch(fields, rows[at : at + most]) for at in range(0, len(rows), most)]
    return found


def _partition(rows: np.ndarray, columns: Iterable[np.ndarray]) -> list[np.ndarray]:
    """The sets of rows that agree in every column, in the order of their first rows."""
    if not len(rows):
        return []
    varying = [column for column in columns if (column != column[0]).any()]
    if not varying:
        return [rows]
    order = np.lexsort(varying)
    changes = np.any([np.diff(column[order]) != 0 for column in varying], axis=0)
    return sorted(np.split(rows[order], np.flatnonzero(changes) + 1), key=lambda part: part[0])
