"""The picture of an autocallable note."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxtree.calibration.black_vols import model_vols
from jaxtree.contracts.autocallable import Autocallable
from jaxtree.core.batches import map_named
from jaxtree.core.precision import in_float64, untraced
from jaxtree.core.rules import on_host
from jaxtree.core.values import batch_shape
from jaxtree.markets.market import Fit, Market, as_market
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.method import Method
from jaxtree.methods.monte_carlo.method import MonteCarlo
from jaxtree.plots.figures import new_figure
from jaxtree.pricing import outcomes as pricing
from jaxtree.pricing.defaults import default_method
from jaxtree.pricing.price import price

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PERFORMANCES, _STRIKES = np.linspace(0.4, 1.2, 17), np.linspace(0.5, 1.3, 60)

_PATHS = 2**15
"""Enough for a line."""


@untraced()
def note(
    note: Autocallable,
    market: Market | Fit,
    method: Method | None = None,
    *,
    outcomes: pricing.Outcomes | None = None,
    title: str | None = None,
) -> "Figure":
    """A note's smiles, its probabilities of a call and of a loss, and its value by the spots.

    Args:
        note, market, method: as for `price`, but not a batch.
        outcomes: the result of `jaxtree.outcomes` for those, if you have it already.
    """
    if not isinstance(note, Autocallable):
        raise TypeError(f"note is a {type(note).__name__}: give an Autocallable")
    market = as_market(market)
    if math.prod(shape := batch_shape((note, market))) != 1:
        raise ValueError(f"the note and its market are a batch of shape {shape}: give one note")
    figure = new_figure(title, (13, 4))
    if outcomes is None:
        outcomes = pricing.outcomes(note, market, method)
    if method is None:
        method = default_method(note, market)
    if isinstance(method, MonteCarlo):
        method = MonteCarlo(_PATHS)

    struck = on_host(note.struck(market.spots))
    times, life = struck.schedule.times.ravel(), struck.maturity.item()
    smiles = _smiles(market, life)
    *first, probabilities, values = figure.subplots(1, 3 if smiles else 2)
    if smiles:
        _draw_smiles(first[0], smiles)

    width = 0.35 * np.diff(times, prepend=0).min(initial=life, where=times > 0)
    calls, loss = np.ravel(outcomes.call_probability), np.ravel(outcomes.loss_probability)
    probabilities.bar(times, 100 * calls, width, label="called")
    probabilities.bar(life + width, 100 * loss, width, color="C3", label="a loss")
    probabilities.set(title="Probability by date", xlabel="years", ylabel="%")

    now = float(np.min(np.ravel(market.spots) / struck.payoff.on.reference.ravel()))
    moved = (
        map_named(lambda s, x=x: s * x / now, ["spot"], on_host(market)) for x in _PERFORMANCES
    )
    values.plot(_PERFORMANCES, [price(struck, m, method).item() for m in moved], label="value")
    values.plot(now, np.ravel(outcomes.price), "o", label="today")
    values.set(title="Value, as all spots move together", xlabel="worst performance")
    for axes in figure.axes:
        axes.legend(fontsize=8)
    return figure


@in_float64
def _smiles(market: Market, life: float) -> list[np.ndarray]:
    """Each asset's volatilities at `_STRIKES`. A market of scenarios has none."""
    legs = [market] if isinstance(market, OneAsset) else getattr(market, "markets", [])
    if not legs:
        return [np.full_like(_STRIKES, vol) for vol in np.ravel(getattr(market, "vol", []))]
    assets = zip(legs, np.ravel(market.spots), strict=True)
    return [np.ravel(model_vols(leg, _STRIKES * spot, life)) for leg, spot in assets]


def _draw_smiles(axes: "Axes", smiles: list[np.ndarray]) -> None:
    for index, vols in enumerate(smiles):
        axes.plot(_STRIKES, 100 * vols, label=f"asset {index}")
    low, high = axes.get_ylim()
    axes.set_ylim(low - 1, high + 1)  # else a flat smile's axis would magnify its rounding
    axes.set(title="Smiles at maturity", xlabel="strike over spot", ylabel="volatility, %")
