"""The picture of a calibration."""

from typing import TYPE_CHECKING

import numpy as np

from jaxtree.calibration.models.report import Calibration
from jaxtree.core.precision import untraced
from jaxtree.plots.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@untraced()
def calibration(fit: Calibration, *, title: str | None = None) -> "Figure":
    """The model's prices among the quotes of `calibrate`, and its misses.

    Several fits get a panel of their parameters, and the other panels then show the last fit.
    """
    if not isinstance(fit, Calibration):
        raise TypeError(f"fit is a {type(fit).__name__}: give what calibrate returns")
    tables, fits = fit.tables, np.size(fit.report.rmse)
    quotes = tables["quotes"]
    if fits > 1:
        quotes = quotes.loc[quotes["fit"] == fits - 1]
    figure = new_figure(repr(fit).splitlines()[0] if title is None else title, (12, 4.2))
    prices, misses, *over_fits = figure.subplots(1, 2 + (fits > 1))

    has_strikes = bool(quotes["strike"].notna().all())
    places = quotes["strike"] if has_strikes else np.arange(len(quotes))
    across, colours = "strike" if has_strikes else "quote", {"c": quotes["maturity"]}
    prices.scatter(places, quotes["quote"], 60, "none", edgecolors="grey", label="quote")
    dots = prices.scatter(places, quotes["model"], 12, **colours, label="model")
    prices.set(title="Prices", xlabel=across)
    prices.legend(fontsize=8)

    errors, stale, unit = quotes["miss"], quotes["stale"].to_numpy(), "price"
    if bool(quotes["half_spread"].notna().all()):
        errors, unit = errors / quotes["half_spread"], "half spreads"
        misses.axhspan(-1, 1, color="0.92", label="inside the spread")
    misses.scatter(places, errors, 20, **colours, label="miss")
    if stale.any():
        misses.scatter(places[stale], errors[stale], 60, "C3", marker="x", label="stale")
        least = 1e-3 * abs(errors).max() if unit == "price" else 2.0
        misses.set_yscale("symlog", linthresh=max(least, abs(errors[~stale]).max()))
        misses.yaxis.set_major_formatter("{x:g}")
    misses.set(title="Model less quote", xlabel=across, ylabel=unit)
    misses.legend(fontsize=8)
    figure.colorbar(dots, ax=misses, label="maturity, years")

    for axes in over_fits:
        for name, own in tables["parameters"].groupby("name", sort=False):
            axes.plot(own["fit"], own["value"], ".-", label=name)
        axes.set(title="Parameters", xlabel="fit")
        axes.legend(fontsize=8)
    return figure
