"""Pictures of one deal: the risk to each quote of its surfaces, or a note."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxtree.calibration.black_vols import model_vols
from jaxtree.cli.plots import figure_of
from jaxtree.contracts.autocallable import Autocallable
from jaxtree.core.batches import map_named
from jaxtree.core.rules import on_host
from jaxtree.markets.market import Market
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.method import Method
from jaxtree.methods.monte_carlo.method import MonteCarlo
from jaxtree.pricing.price import price

_PERFORMANCES = np.linspace(0.4, 1.2, 17)


def vega_map(path: Path, title: str, table: Any) -> None:
    """A panel for each asset. A point is a call and a put together, for one point of volatility."""
    assets = table.groupby("asset")
    with figure_of(path, title, (1 + 5.5 * len(assets), 4.6)) as figure:
        panels = figure.subplots(1, len(assets), squeeze=False)[0]
        for axes, (asset, own) in zip(panels, assets, strict=True):
            vegas = own.groupby(["maturity", "strike"])["vega"].sum() / 100
            most = max(vegas.abs().max(), 1e-12)
            vegas = vegas[vegas.abs() > most / 500]
            places = (vegas.index.get_level_values(level) for level in (0, 1))
            colours = {"c": vegas, "cmap": "RdBu_r", "vmin": -most, "vmax": most}
            points = axes.scatter(*places, s=8 + 90 * vegas.abs() / most, **colours)
            figure.colorbar(points, ax=axes, label="for one point of volatility")
            axes.set(title=f"Vega of asset {asset}", xlabel="expiry, years", ylabel="strike")


def note(
    path: Path,
    title: str,
    contract: Autocallable,
    market: Market,
    method: Method,
    found: dict[str, Any],
) -> None:
    """Its smiles, its chances by date, and its value against the spots. `found` has its results."""
    method = MonteCarlo(2**15) if isinstance(method, MonteCarlo) else method  # enough for a line
    struck, spots = on_host(contract.struck(market.spots)), np.ravel(market.spots)
    times, life = struck.schedule.times.ravel(), struck.maturity.item()
    now = float(np.min(spots / struck.payoff.on.reference.ravel()))
    with figure_of(path, title, (13, 4)) as figure:
        smiles, chances, values = figure.subplots(1, 3)
        legs = [market] if isinstance(market, OneAsset) else getattr(market, "markets", [])
        shares = np.linspace(0.5, 1.3, 60)
        for index, leg in enumerate(legs):
            vols = model_vols(leg, shares * spots[index], life)
            smiles.plot(shares, 100 * np.asarray(vols), label=f"asset {index}")
        for index, vol in enumerate([] if legs else np.ravel(getattr(market, "vol", []))):
            smiles.plot(shares, np.full_like(shares, 100 * vol), label=f"asset {index}")
        smiles.set(title="Smiles at maturity", xlabel="strike over spot", ylabel="volatility, %")

        width = 0.35 * np.diff(times, prepend=0).min(initial=life, where=times > 0)
        chances.bar(times, 100 * np.array(found["call_probability"]), width, label="called")
        chances.bar(
            life + width, 100 * found["loss_probability"], width, color="C3", label="a loss"
        )
        chances.set(title="Probability by date", xlabel="years", ylabel="%")

        moved = (
            map_named(lambda s, x=x: s * x / now, ["spot"], on_host(market)) for x in _PERFORMANCES
        )
        values.plot(_PERFORMANCES, [price(struck, m, method).item() for m in moved], label="value")
        values.plot(now, found["price"], "o", label="today")
        values.set(title="Value, as all spots move together", xlabel="worst performance")
        for axes in (smiles, chances, values):
            if axes.has_data():
                axes.legend(fontsize=8)
