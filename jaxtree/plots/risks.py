"""The picture of a portfolio's risk."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtree.plots.figures import new_figure

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LABELS = 60
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 7}


def risk(report: Any, *, title: str | None = None) -> "Figure":
    """For each currency of a `RiskReport`, its first ladder and its profits over the scenarios."""
    if "ladder" not in getattr(report, "tables", ()):
        raise TypeError(f"report is a {type(report).__name__}: give what risk returns")
    totals, columns = report.totals.to_dict("records"), 1 + (len(report.scenarios) > 0)
    if title is None:
        title = repr(report).splitlines()[0] + ", incomplete" * (not report.complete)
    figure = new_figure(title, (6.5 * columns, 0.5 + 3.6 * len(totals)))
    panels = figure.subplots(len(totals), columns, squeeze=False)
    for (ladder, *losses), total in zip(panels, totals, strict=True):
        currency = total["currency"]
        _ladder(ladder, report.ladder.loc[report.ladder["currency"] == currency], currency)
        for axes in losses:
            _losses(axes, report.scenarios.loc[report.scenarios["currency"] == currency], total)
    return figure


def _ladder(axes: "Axes", ladder: "pd.DataFrame", currency: str) -> None:
    days = min(ladder["days"])
    first = ladder.loc[ladder["days"] == days]
    moves = list(first.columns)[list(first.columns).index("vol") + 1 :]
    profits = first[moves].to_numpy(float)
    most = np.nan_to_num(abs(profits)).max() or 1.0
    cells = axes.imshow(profits, cmap="RdBu", vmin=-most, vmax=most, origin="lower", aspect="auto")
    axes.figure.colorbar(cells, ax=axes, label=currency)
    if profits.size <= _MOST_LABELS:
        for (row, column), profit in np.ndenumerate(profits):
            colour = "white" if abs(profit) > 0.6 * most else "black"
            axes.text(column, row, _short(profit), color=colour, **_CENTRED)
    axes.set_xticks(range(len(moves)), moves, fontsize=8)
    axes.set_yticks(range(len(first)), [f"{100 * shift:+g}" for shift in first["vol"]])
    axes.set(title=f"Profit after {days:g} days" if days else "Profit at once")
    axes.set(xlabel="move of every spot", ylabel="shift of volatility, points")


def _short(amount: float) -> str:
    """To two digits, as 4.2k or 13M."""
    unit, suffix = (
        (1e6, "M") if abs(amount) >= 1e6 else (1e3, "k") if abs(amount) >= 1e3 else (1, "")
    )
    return f"{float(f'{round(amount, 2) / unit:.2g}') + 0.0:g}{suffix}"


def _losses(axes: "Axes", scenarios: "pd.DataFrame", total: dict[str, Any]) -> None:
    axes.hist(scenarios["pnl"], 41, weights=100 * scenarios["probability"], color="0.6")
    for key, name, style in (("var", "value at risk", "--"), ("es", "expected shortfall", "-")):
        axes.axvline(-total[key], color="C3", linestyle=style, label=f"{name} {total[key]:,.0f}")
    axes.set(title="Profit in the scenarios", xlabel=total["currency"], ylabel="probability, %")
    axes.legend(fontsize=8)
