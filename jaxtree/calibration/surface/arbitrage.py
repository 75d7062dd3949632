"""Which points of a table of volatilities no market could give. Strikes are over the forward."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtree.calibration.black import black_time_values


class Breach(NamedTuple):
    """A spread that costs less than nothing, and the points that it is made of."""

    kind: str
    points: tuple[int, ...]


class TablePoints(NamedTuple):
    """By maturity and then by strike. Each volatility may be off by the `tolerance`."""

    lives: np.ndarray
    strikes: np.ndarray
    vols: np.ndarray
    tolerance: float

    def culprits(self) -> dict[int, str]:
        """Few points whose loss leaves no arbitrage, with the kind that each was part of."""
        kept, found, oddness = np.full(len(self.vols), True), {}, self._oddness()
        while breaches := list(self._breaches(kept)):
            counts = np.bincount([i for b in breaches for i in b.points], minlength=len(kept))
            worst = int(np.argmax(counts * (oddness + 1e-9)))
            found[worst] = next(breach.kind for breach in breaches if worst in breach.points)
            kept[worst] = False
        for point in sorted(found, key=lambda point: oddness[point]):  # some only stood beside one
            kept[point] = True
            kept[point] = not any(self._breaches(kept))
        return {point: kind for point, kind in sorted(found.items()) if not kept[point]}

    def _smiles(self, kept: np.ndarray) -> list[np.ndarray]:
        return [np.flatnonzero(kept & (self.lives == t)) for t in np.unique(self.lives[kept])]

    def _breaches(self, kept: np.ndarray) -> Iterator[Breach]:
        smiles, roots = self._smiles(kept), np.sqrt(self.lives)
        low, high = (np.maximum(self.vols + k * self.tolerance, 1e-6) * roots for k in (-1, 1))
        bids, asks = (black_time_values(self.strikes, deviations) for deviations in (low, high))
        for rows in smiles:
            yield from self._butterflies(rows, bids[rows], asks[rows])
        for earlier, later in itertools.pairwise(smiles):
            strikes = self.strikes[later]
            for point in earlier[
                (self.strikes[earlier] >= strikes[0]) & (self.strikes[earlier] <= strikes[-1])
            ]:
                if low[point] > np.interp(self.strikes[point], strikes, high[later]):
                    nearest = later[abs(strikes - self.strikes[point]).argmin()]
                    yield Breach("calendar", (point, nearest))

    def _butterflies(
        self, rows: np.ndarray, bids: np.ndarray, asks: np.ndarray
    ) -> Iterator[Breach]:
        """A call is worth 1 at a strike of 0 and nothing far out. That bounds the ends."""
        strikes = np.concatenate([[0], self.strikes[rows], [1e9]])
        asks, intrinsic = np.pad(asks, 1), np.maximum(1 - strikes, 0)
        share = np.diff(strikes)[1:] / (strikes[2:] - strikes[:-2])
        is_across = (strikes[:-2] < 1) & (strikes[2:] > 1)  # elsewhere it would be all rounding
        bend = share * intrinsic[:-2] + (1 - share) * intrinsic[2:] - intrinsic[1:-1]
        wings = share * asks[:-2] + (1 - share) * asks[2:] + is_across * bend
        for middle in np.flatnonzero(bids > wings):
            yield Breach("butterfly", tuple(rows[max(middle - 1, 0) : middle + 2]))

    def _oddness(self) -> np.ndarray:
        """How far each log volatility lies from its neighbours in strike and in time."""
        smiles, logs = self._smiles(np.full(len(self.vols), True)), np.log(self.vols)
        odd = np.zeros(len(logs))
        for index, rows in enumerate(smiles):
            strikes, own = self.strikes[rows], logs[rows]
            if len(rows) > 2:
                share = np.diff(strikes)[1:] / (strikes[2:] - strikes[:-2])
                bends = abs(own[1:-1] - share * own[:-2] - (1 - share) * own[2:])
                odd[rows] += np.pad(bends, 1, "edge")
            others = [*smiles[max(index - 2, 0) : index], *smiles[index + 1 : index + 3]]
            if others:
                usual = [np.interp(strikes, self.strikes[near], logs[near]) for near in others]
                odd[rows] += abs(own - np.array(usual)).min(0)
        return odd
