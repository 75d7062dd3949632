"""The profit on a grid of moves in spot, volatility and time, which all underlyings share."""

# pandas has no types of its own, and those that are inferred for it are wrong.
# pyright: reportAttributeAccessIssue=false, reportArgumentType=false, reportCallIssue=false

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtree.portfolio.positions.shocks import Shocks
from jaxtree.portfolio.risk.totals import group_names


class Rungs(NamedTuple):
    days: np.ndarray
    vol: np.ndarray
    spot: np.ndarray

    @classmethod
    def of(cls, **axes: Any) -> "Rungs":
        return cls(**{name: np.unique(np.asarray(own, float)) for name, own in axes.items()})

    def shocks(self, names: tuple[str, ...]) -> Shocks:
        days, vol, spot = (own.ravel() for own in np.meshgrid(*self, indexing="ij"))
        return Shocks.of(spot, vol, days, names)[0]

    @property
    def labels(self) -> list[str]:
        """Those of the columns, one for each move of the spot."""
        return [f"{100 * move:+.6g}%" if move else "0%" for move in self.spot]


def ladders(
    pnl: np.ndarray, positions: pd.DataFrame, rungs: Rungs
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """In all, by underlying and by position. `pnl` has shape (positions, rungs), or NaN."""
    owners = positions.assign(underlying=group_names(positions))
    profits, is_known = pd.DataFrame(pnl), pd.Series(~np.isnan(pnl).any(1))

    def by(*keys: str) -> pd.DataFrame:
        groups = [owners[key] for key in keys]
        sums = profits.groupby(groups, sort=False).sum()
        complete = is_known.groupby(groups, sort=False).all().to_numpy()
        heads = sums.index.to_frame(index=False).assign(complete=complete)
        return _unfolded(heads, sums.to_numpy(), rungs)

    each = _unfolded(positions.loc[:, ["line", "name", "currency"]], pnl, rungs)
    return by("currency").assign(complete=is_known.all()), by("currency", "underlying"), each


def _unfolded(heads: pd.DataFrame, pnl: np.ndarray, rungs: Rungs) -> pd.DataFrame:
    """A row for each head, horizon and shift of the volatility."""
    days, vol = np.array(list(itertools.product(rungs.days, rungs.vol))).T
    table = heads.iloc[np.arange(len(heads)).repeat(len(days))].reset_index(drop=True)
    table = table.assign(days=np.tile(days, len(heads)), vol=np.tile(vol, len(heads)))
    return table.join(pd.DataFrame(pnl.reshape(len(table), -1) + 0.0, columns=rungs.labels))
