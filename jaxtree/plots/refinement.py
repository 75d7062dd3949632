"""The picture of prices against the steps of their trees."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxtree.core.precision import untraced
from jaxtree.core.types import Numbers
from jaxtree.plots.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@untraced()
def convergence(
    steps: Sequence[int],
    prices: Mapping[str, Numbers],
    reference: Numbers | None = None,
    *,
    reference_label: str = "reference",
    title: str | None = None,
) -> "Figure":
    """One option's price against the number of steps, with a line for each scheme.

    Args:
        prices: each line's name, and its price for each of `steps`. NaN leaves a gap.
        reference: a price to draw across, such as a closed form's.
    """
    figure = new_figure(title, (7.5, 4.4))
    axes = figure.subplots()
    if reference is not None:
        level = np.asarray(reference, float).item()
        axes.axhline(level, color="black", linewidth=0.8, linestyle="--", label=reference_label)
    for name, line in prices.items():
        if (values := np.asarray(line, float).ravel()).size != len(steps):
            raise ValueError(f"{name} has {values.size} prices and steps {len(steps)} entries")
        axes.plot(steps, values, ".-", label=name)
    axes.set(xlabel="steps", ylabel="price")
    axes.legend(fontsize=8)
    return figure
