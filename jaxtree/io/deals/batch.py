"""Deals of one structure, stacked so that they are priced in one call."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxtree.io.deals.vocabulary import Fields

_NOT_BATCHED = {"mean", "std", "skew", "kurt", "returns", "probs", "asset", "copula_df"}
_FIT_KEYS = {"maturity", "rate", "div_yield", "corr"}
"""A subtree is fitted to these, so deals with a fit share a batch only if they agree."""

_REQUIRED: Any = object()


def group(deals: Iterable[tuple[int, Fields]]) -> list[list[int]]:
    """The indices of the deals that can share a batch."""
    groups = defaultdict(list)
    for index, fields in deals:
        fixed = (
            _NOT_BATCHED | _FIT_KEYS if "asset" in fields or "correct" in fields else _NOT_BATCHED
        )
        structure = frozenset(
            (key, value if key in fixed else _structure(value)) for key, value in fields.items()
        )
        groups[structure].append(index)
    return list(groups.values())


def _structure(value: Any) -> Hashable:
    if isinstance(value, tuple):
        return tuple(map(_structure, value))
    return float if isinstance(value, float) else value


class Batch:
    """The fields of like deals. It remembers what was read, so that no key is ignored unseen."""

    def __init__(self, deals: Sequence[Fields]) -> None:
        self._deals = deals
        self._read = {"version", "cash", "dividend_model"}  # harmless where they do not apply

    def __contains__(self, key: str) -> bool:
        return key in self._deals[0]

    def setting(self, key: str, default: Any = _REQUIRED) -> Any:
        """A word or a count, which all the deals share."""
        self._read.add(key)
        if key not in self and default is _REQUIRED:
            raise ValueError(f"{key} is missing")
        return self._deals[0].get(key, default)

    def numbers(self, key: str, default: Any = _REQUIRED) -> Any:
        """An array that leads with the deals, or with an axis of 1 if they all agree."""
        first = self.setting(key, default)
        if key not in self:
            return first
        values = [deal[key] for deal in self._deals]
        return np.array([first] if values.count(first) == len(values) else values, float)

    def single(self, key: str, default: Any = _REQUIRED) -> Any:
        """Like `numbers`, for a key that may hold a list but here must hold one number."""
        values = self.numbers(key, default)
        if key in self and values.shape[1] != 1:
            raise ValueError(f"{key} has {values.shape[1]} values: give one")
        return values[:, 0] if key in self else values

    def check_all_read(self) -> None:
        for key in self._deals[0]:
            if key not in self._read:
                raise ValueError(f"{key} does not apply to this kind of deal: remove it")
