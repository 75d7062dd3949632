"""The pictures of a subtree and of the tree that repeats it."""

from typing import TYPE_CHECKING

import numpy as np

from jaxtree.calibration.densities.joint import JointFit
from jaxtree.core.precision import untraced
from jaxtree.markets.subtree import Subtree
from jaxtree.plots.figures import new_figure
from jaxtree.pricing.simulate import simulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PATHS, _MOST_ASSETS = 100_000, 6


@untraced()
def subtree(subtree: Subtree, *, title: str | None = None) -> "Figure":
    """The probability of each branch against the return of one asset, or of the first two."""
    if not isinstance(subtree, Subtree):
        raise TypeError(f"subtree is a {type(subtree).__name__}: give what fit_subtree returns")
    figure = new_figure(title, (5.5, 4.2))
    _branches(figure.subplots(), subtree)
    return figure


@untraced()
def joint_fit(fit: JointFit, *, title: str | None = None) -> "Figure":
    """The subtree of `fit_market`, the range of prices by period, and their final distribution."""
    if not isinstance(fit, JointFit):
        raise TypeError(f"fit is a {type(fit).__name__}: give what fit_market returns")
    market = fit.market
    figure = new_figure(title, (12, 3.8))
    branches, fan, final = figure.subplots(1, 3)
    _branches(branches, fit.subtree)

    stages = np.arange(market.periods + 1)
    prices = np.asarray(simulate(market, stages, _PATHS).prices)[..., :_MOST_ASSETS]
    changes = 100 * (prices / prices[:, :1] - 1)
    lowest, highest = np.quantile(changes[:, -1], [5e-4, 1 - 5e-4])
    bins = np.linspace(lowest, highest, 41)
    for asset, own in enumerate(np.moveaxis(changes, -1, 0)):
        style = {"color": f"C{asset}", "label": f"asset {asset}"}
        fan.fill_between(stages, *np.quantile(own, [0.05, 0.95], axis=0), alpha=0.3, **style)
        final.hist(own[:, -1], bins, density=True, histtype="step", **style)
    fan.set(title="From the 5% to the 95% quantile", xlabel="period", ylabel="return, %")
    final.set(title="The final distribution", xlabel="return, %")
    final.legend(fontsize=8)
    return figure


def _branches(axes: "Axes", subtree: Subtree) -> None:
    table = subtree.tables["branches"]
    if "tree" in table:
        raise ValueError(f"the subtrees have the shape {subtree.probs.shape[:-1]}: draw one")
    probs, first = table["probability"], 100 * table["asset 0"]
    if subtree.assets == 1:
        axes.stem(first, probs, basefmt="none")
        axes.set(title="Branches", xlabel="return, %", ylabel="probability", ylim=(0, None))
        return
    axes.scatter(first, 100 * table["asset 1"], 2 + 1500 * probs, alpha=0.6)
    axes.margins(0.12)
    axes.set(title="Branches, sized by probability")
    axes.set(xlabel="return of asset 0, %", ylabel="return of asset 1, %")
