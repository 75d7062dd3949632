"""The pictures of one expiry's fit and of a density."""

from typing import TYPE_CHECKING

import numpy as np

from jaxtree.calibration.black_vols import black_vols
from jaxtree.calibration.densities.density import Density
from jaxtree.calibration.densities.fit import ChainFit
from jaxtree.core.precision import in_float64, untraced
from jaxtree.core.rules import on_host
from jaxtree.plots.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@untraced()
@in_float64
def chain_fit(fit: ChainFit, *, title: str | None = None) -> "Figure":
    """The smile among the quotes, the risk-neutral density and the state prices of `fit_chain`."""
    if not isinstance(fit, ChainFit):
        raise TypeError(f"fit is a {type(fit).__name__}: give what fit_chain returns")
    if title is None:
        title = f"Expiry {fit.expiry}, quoted on {fit.date}"
    figure = new_figure(title, (12, 3.8))
    smile, law, states = figure.subplots(1, 3)

    q, forward = on_host(fit.european), fit.forward
    prices = np.stack([q.bid, q.ask, np.asarray(q.payoffs(fit.scenarios)) @ fit.state_prices])
    bid, ask, model = 100 * black_vols(prices, fit.european, forward, fit.discount, fit.maturity)
    outside = np.flatnonzero(q.side * (q.strike - forward) >= 0)
    shown = outside[np.argsort(q.strike[outside])]
    smile.vlines(q.strike[shown], bid[shown], ask[shown], color="C1", label="bid to ask")
    smile.plot(q.strike[shown], model[shown], linewidth=1, label="fit")
    smile.set(title="Smile, out of the money", xlabel="strike", ylabel="volatility, %")

    _density(law, fit.density)
    law.set(title="Risk-neutral density", xlabel="price at expiry")

    states.semilogy(fit.scenarios, fit.state_prices, ".", markersize=3)
    states.set(title="State prices", xlabel="price at expiry")
    states.set_ylim(max(1e-8, fit.state_prices.min() / 2), 2 * fit.state_prices.max())
    for axes in (smile, law, states):
        axes.axvline(forward, color="grey", linewidth=0.6, label="forward")
    smile.legend(fontsize=8)
    law.legend(fontsize=8)
    return figure


@untraced()
@in_float64
def density(density: Density, *, title: str | None = None) -> "Figure":
    """Any `Density`. It is dotted where no quote pins it down."""
    if not isinstance(density, Density):
        raise TypeError(f"density is a {type(density).__name__}: give a Density")
    figure = new_figure(type(density).__name__ if title is None else title, (5.5, 3.8))
    _density(figure.subplots(), density)
    return figure


def _density(axes: "Axes", density: Density) -> None:
    first, last = np.asarray(density.quantile([2e-3, 1 - 2e-4]))
    x = np.linspace(first, last, 600)
    low, high = density.quoted or (x[0], x[-1])
    pdf, quoted = np.asarray(density.pdf(x)), (x >= float(low)) & (x <= float(high))
    axes.plot(x, np.where(quoted, pdf, np.nan), label="between quoted strikes")
    if not quoted.all():
        axes.plot(x, np.where(quoted, np.nan, pdf), "C0:", label="extrapolated")
    axes.set(ylim=(0, None), xlabel="value", ylabel="density")
