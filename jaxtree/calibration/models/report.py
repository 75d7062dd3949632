"""What a calibration found."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxtree.markets.market import Market


class CalibrationReport(eqx.Module):
    """The quotes' arrays have the shape of the prices, or are lists like them. The dictionaries go
    by the names of the free numbers.

    Attributes:
        model, misses: each price on the fitted market, and that less its quote. They may be NaN
            where there is no quote.
        stale: the quotes that miss by so much more than the others that they hardly count.
        rmse: the root of the mean squared miss, without the stale quotes.
        inside: the share of the quotes that are within half their spread; without spreads, within
            1e-4 of the mean quote.
        values, standard_errors: of the free numbers. No quote counts as surer than that width.
        loose: those that the quotes do not determine to within about half their size.
        at_bounds: those that would have gone further.
        steps: the Jacobians that it took, from all starts.
    """

    model: Any
    misses: Any
    stale: Any
    rmse: Array
    inside: Array
    values: dict[str, Array]
    standard_errors: dict[str, Array]
    loose: dict[str, Array]
    at_bounds: dict[str, Array]
    steps: Array
    converged: Array

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The names of which any entry is `loose`. It needs concrete numbers."""
        return tuple(name for name, flags in self.loose.items() if np.any(flags))

    def __str__(self) -> str:
        def short(numbers: Array) -> str:
            return np.array2string(np.asarray(numbers), precision=4, threshold=12)

        lines = [f"misses by {short(self.rmse)} (root mean square); {short(self.inside)} inside"]
        for name, value in self.values.items():
            marks = {"undetermined": self.loose[name], "at a bound": self.at_bounds[name]}
            words = "".join(f", {word}" for word, flags in marks.items() if np.any(flags))
            lines.append(f"{name} = {short(value)} ± {short(self.standard_errors[name])}{words}")
        return "\n".join(lines)


class Calibration(NamedTuple):
    """The verbs and `Correlated` take it in place of its `market`."""

    market: Market
    report: CalibrationReport
