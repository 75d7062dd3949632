"""Scenarios, as arrays by underlying."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtree.core.host import namespace
from jaxtree.core.rules import Rule, enforce, is_traced
from jaxtree.core.values import as_numbers
from jaxtree.io.positions.scenario_files import columns_of
from jaxtree.io.words import brief

_MOST_MOVE, _MOST_SHIFT = 20, 3
"""Larger ones are most likely per cent, or prices."""


@dataclass(frozen=True)
class Shocks:
    """Relative moves of the spots, what is added to the volatilities, and the years that pass."""

    spot: Float[np.ndarray, "scenarios underlyings"]
    vol: Float[np.ndarray, "scenarios underlyings"]
    years: Float[np.ndarray, " scenarios"]

    @classmethod
    def of(cls, spot: Any, vol: Any, days: Any, names: Sequence[str]) -> tuple["Shocks", tuple]:
        """From what a user gives, and with the shape that the scenarios have there."""
        given = {
            "spot": _by_underlying("spot", spot, names),
            "vol": _by_underlying("vol", vol, names),
        }
        given["days"] = _numbers("days", days)
        shapes = {name: numbers.shape for name, numbers in given.items()}
        counts = {shape[0] for shape in shapes.values() if shape} - {1}
        is_wide = all(shape[1:] in ((), (1,), (len(names),)) for shape in shapes.values())
        if len(counts) > 1 or 0 in counts or not is_wide or given["days"].ndim > 1:
            listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
            raise ValueError(
                f"the shapes are {listed}: give each one number, or shape (scenarios,); for spot "
                f"and vol also (scenarios, {len(names)}), with a column for each underlying"
            )
        spot, vol, days = given.values()
        rules = [
            Rule("spot", spot, (spot >= -1) & (spot < _MOST_MOVE), "give a move, so -10% is -0.1"),
            Rule("vol", vol, abs(vol) < _MOST_SHIFT, "give a fraction, so 5 points are 0.05"),
            Rule("days", days, (days >= 0) & (days < 1e5), "give days from now, 0 or more"),
        ]
        enforce(rule for rule in rules if not is_traced(rule.value))
        xp, count = namespace(given), max(counts, default=1)
        spot, vol = (
            xp.broadcast_to(own.reshape(len(own) if own.ndim else 1, -1), (count, len(names)))
            for own in (spot, vol)
        )
        years = (np if not is_traced(days) else xp).broadcast_to(days / 365, (count,))
        return cls(spot, vol, years), (count,) if any(shapes.values()) else ()

    def __len__(self) -> int:
        return len(self.years)

    def part(self, chosen: Any) -> "Shocks":
        return Shocks(self.spot[chosen], self.vol[chosen], self.years[chosen])

    def then(self, other: "Shocks") -> "Shocks":
        return Shocks(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        )


def _numbers(name: str, given: Any) -> Any:
    if is_traced(given):
        return as_numbers(name, given)
    try:
        return np.asarray(given, float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} is {brief(given)}: give a number or a regular array") from None


def _by_underlying(name: str, given: Any, names: Sequence[str]) -> Any:
    """A dictionary or a frame moves the underlyings that it names, and no others."""
    if not (isinstance(given, Mapping) or hasattr(given, "columns")):
        return _numbers(name, given)
    keys = list(given if isinstance(given, Mapping) else given.columns)
    found = columns_of(list(map(str, keys)), names)
    if unknown := [key for index, key in enumerate(keys) if index not in found.values()]:
        raise ValueError(f"{name} has {unknown[0]!r}: the underlyings are {', '.join(names)}")
    columns = [_numbers(name, given[keys[found[n]]] if n in found else 0.0) for n in names]
    xp = namespace(columns)
    return xp.stack(xp.broadcast_arrays(*map(xp.atleast_1d, columns)), -1)
