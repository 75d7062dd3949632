"""The commands' pictures. Matplotlib is optional, and is imported only to draw one."""

import contextlib
import importlib.util
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtree.calibration.black_vols import black_vols
from jaxtree.cli.console import printable
from jaxtree.core.rules import on_host
from jaxtree.io import files

if TYPE_CHECKING:  # slow to import
    from jaxtree.calibration.densities.fit import ChainFit


def check_target(path: Path) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib: install it, or jaxtree's extra [plot]")
    files.check_target(path, (".png", ".svg", ".pdf"))


@contextlib.contextmanager
def figure_of(path: Path, title: str, size: tuple[float, float]) -> Iterator[Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(printable(title), parse_math=False)
    yield figure
    with files.replacing(path) as draft:
        figure.savefig(draft, dpi=110)


def convergence(
    path: Path, title: str, steps: Sequence[int], lines: Mapping[str, Sequence[float]], best: float
) -> None:
    with figure_of(path, title, (7.5, 4.4)) as figure:
        axes = figure.subplots()
        axes.axhline(best, color="black", linewidth=0.8, linestyle="--", label="default method")
        for name, prices in lines.items():
            axes.plot(steps, prices, ".-", label=name)
        axes.set(xlabel="steps", ylabel="price")
        axes.legend(fontsize=8)


def chain_fit(path: Path, fit: "ChainFit") -> None:
    q, forward = on_host(fit.european), fit.forward
    prices = np.stack([q.bid, q.ask, np.asarray(q.payoffs(fit.scenarios)) @ fit.state_prices])
    bid, ask, model = 100 * black_vols(prices, fit.european, forward, fit.discount, fit.maturity)
    outside = np.flatnonzero(q.side * (q.strike - forward) >= 0)
    shown = outside[np.argsort(q.strike[outside])]
    first, last = np.asarray(fit.density.quantile([2e-3, 1 - 2e-4]))
    x = np.linspace(first, last, 600)
    low, high = fit.density.quoted or (x[0], x[-1])
    pdf, quoted = np.asarray(fit.density.pdf(x)), (x >= float(low)) & (x <= float(high))

    with figure_of(path, f"Expiry {fit.expiry}, quoted on {fit.date}", (12, 3.8)) as figure:
        smile, density, states = figure.subplots(1, 3)
        smile.vlines(q.strike[shown], bid[shown], ask[shown], color="C1", label="bid to ask")
        smile.plot(q.strike[shown], model[shown], linewidth=1, label="fit")
        smile.set(title="Smile, out of the money", xlabel="strike", ylabel="volatility, %")
        density.plot(x, np.where(quoted, pdf, np.nan), label="between quoted strikes")
        if not quoted.all():
            density.plot(x, np.where(quoted, np.nan, pdf), "C0:", label="extrapolated")
        density.set(title="Risk-neutral density", xlabel="price at expiry", ylim=(0, None))
        states.semilogy(fit.scenarios, fit.state_prices, ".", markersize=3)
        states.set(title="State prices", xlabel="scenario", ylim=(1e-8, 2 * fit.state_prices.max()))
        for axes in (smile, density, states):
            axes.axvline(forward, color="grey", linewidth=0.6, label="forward")
        smile.legend(fontsize=8)
        density.legend(fontsize=8)
