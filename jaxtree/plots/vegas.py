"""The picture of the risk to each quote."""

from typing import TYPE_CHECKING

import numpy as np

from jaxtree.plots.figures import new_figure

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_COLUMNS = ("asset", "maturity", "strike", "vega")


def vega_map(table: "pd.DataFrame", *, title: str | None = None) -> "Figure":
    """The table of `jaxtree.vega_map` by expiry and strike, with a panel for each asset.

    A dot is the vega of a call and a put together, for one point of volatility.
    """
    if not set(_COLUMNS) <= set(getattr(table, "columns", ())):
        raise TypeError(
            f"table lacks the columns {', '.join(_COLUMNS)}: give what vega_map returns"
        )
    assets = table.groupby("asset")
    figure = new_figure(title, (1 + 5.5 * len(assets), 4.6))
    panels = figure.subplots(1, len(assets), squeeze=False)[0]
    for axes, (asset, own) in zip(panels, assets, strict=True):
        sums = own.pivot_table("vega", ["maturity", "strike"], aggfunc="sum")
        lives, strikes = (np.asarray(sums.index.get_level_values(i), float) for i in (0, 1))
        vegas = np.asarray(sums["vega"], float) / 100
        most = max(abs(vegas).max(), 1e-12)
        shown = abs(vegas) > most / 500
        sizes = 8 + 90 * abs(vegas[shown]) / most
        dots = axes.scatter(
            lives[shown], strikes[shown], sizes, vegas[shown], cmap="RdBu_r", vmin=-most, vmax=most
        )
        figure.colorbar(dots, ax=axes, label="for one point of volatility")
        axes.set(title=f"Vega of asset {asset}", xlabel="expiry, years", ylabel="strike")
    return figure
