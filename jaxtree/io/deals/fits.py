"""What the fits of one run share: their settings, and their results."""

import functools
import math
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict, TypeVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxtree.core.times_of_day import When
from jaxtree.io.deals.batch import Batch

if TYPE_CHECKING:
    from jaxtree.calibration.moments.copulas import Copula
    from jaxtree.calibration.moments.history import History

Result = TypeVar("Result")


class Asset(TypedDict, total=False):
    """One of a deal's `[[asset]]` tables, as `vocabulary.ASSET_KEYS` have read it."""

    spot: float
    div_yield: float
    vol: float
    mean: float
    std: float
    skew: float
    kurt: float
    chain: tuple[Path, ...]
    chain_spot: float
    date: When
    expiry: When
    root: str
    surface: Path
    dividends: Path
    history: Path
    column: str
    smooth: bool
    heston: tuple[tuple[str, float], ...]
    jumps: tuple[tuple[str, float], ...]


class _SubtreeKeywords(TypedDict):
    key: PRNGKeyArray
    equal_probs: bool
    copula: "Copula | None"


class Fits:
    """Each file is read once and each subtree fitted once, however many batches ask.

    It lasts for one run, since files may change before the next.
    """

    def __init__(self) -> None:
        self._locks: dict[Hashable, threading.Lock] = {}
        self._results: dict[Hashable, Any] = {}

    def once(self, compute: Callable[[], Result], *inputs: object) -> Result:
        """`compute()`, unless it was called for equal `inputs`, which may be any pytrees."""
        leaves, structure = jax.tree.flatten(inputs)
        key = structure, tuple(map(_hashable, leaves))
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._results:
                self._results[key] = compute()
        return self._results[key]

    def history(self, asset: Asset) -> "History":
        from jaxtree.io.market_data.histories import read_history  # few deals need it

        assert "history" in asset
        path = asset["history"]
        history = self.once(lambda: read_history(path), path)
        if "column" in asset:
            return history.select(asset["column"])
        if len(history.names) > 1:
            raise ValueError(f"{path.name} has {', '.join(history.names)}: name a column")
        return history

    def joint_history(self, assets: list[Asset]) -> "History":
        """All the assets' prices on the dates that they share, for correlations."""
        if not all("history" in asset for asset in assets):
            raise ValueError(
                "give corr, or for correlations from the past a history for each asset"
            )
        return functools.reduce(lambda joined, own: joined.join(own), map(self.history, assets))

    def last_price(self, asset: Asset) -> float:
        if "history" not in asset:
            raise ValueError("an asset without a chain or a history needs a spot")
        prices = self.history(asset).prices[:, 0]
        return float(prices[np.isfinite(prices)][-1])


def _hashable(leaf: Hashable) -> Hashable:
    if isinstance(leaf, np.ndarray | jax.Array):
        return leaf.shape, np.asarray(leaf).tobytes()
    return leaf


class FitSettings(NamedTuple):
    copula: str
    copula_df: float
    seed: int
    equal_probs: bool

    @classmethod
    def of(cls, batch: Batch) -> "FitSettings":
        copula = batch.setting("copula", "gaussian")
        df = batch.setting("copula_df", 4.0) if copula == "student" else math.inf
        return cls(copula, df, batch.setting("seed", 0), batch.setting("equal_probs", False))

    def keywords(self, past_returns: np.ndarray | None = None) -> _SubtreeKeywords:
        """The settings as `fit_subtree` takes them."""
        from jaxtree.calibration.moments.copulas import (
            GaussianCopula,
            HistoricalCopula,
            StudentCopula,
        )

        copula = None
        if self.copula == "gaussian":
            copula = GaussianCopula()
        elif self.copula == "student":
            copula = StudentCopula(self.copula_df)
        elif self.copula == "history":
            if past_returns is None:
                raise ValueError("copula is 'history': give each asset a history")
            copula = HistoricalCopula(past_returns)
        return {"key": jax.random.key(self.seed), "equal_probs": self.equal_probs, "copula": copula}
