"""The columns that say which option each row of a chain is, and what it is quoted at."""

import dataclasses
from typing import Self

import numpy as np


@dataclasses.dataclass(frozen=True)
class OptionRows:
    """One entry for each option. What is unknown is NaN, NaT or empty text."""

    strike: np.ndarray
    is_call: np.ndarray
    bid: np.ndarray
    ask: np.ndarray
    expiry: np.ndarray
    date: np.ndarray
    root: np.ndarray
    spot: np.ndarray
    exercise: np.ndarray

    def __len__(self) -> int:
        return len(self.strike)

    @property
    def mid(self) -> np.ndarray:
        return (self.bid + self.ask) / 2

    def rows(self, chosen: np.ndarray) -> Self:
        columns = {k: v[chosen] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return dataclasses.replace(self, **columns)
