"""Pictures of surfaces, of the risk to their quotes, and of notes."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxtree.cli.plots import figure_of
from jaxtree.contracts.autocallable import Autocallable
from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Vanilla
from jaxtree.core.batches import map_named
from jaxtree.core.rules import on_host
from jaxtree.implied.smile import black_market, model_vols
from jaxtree.markets.one_asset import OneAsset
from jaxtree.method import Method
from jaxtree.montecarlo.method import MonteCarlo
from jaxtree.pricing.implied_vol import implied_vol
from jaxtree.pricing.price import price
from jaxtree.surface.fit import SurfaceFit

_SMILES = 6
_PERFORMANCES = np.linspace(0.4, 1.2, 17)


def surface(path: Path, fit: SurfaceFit) -> None:
    lives, market = fit.report.listing.maturities, on_host(fit.market)
    even = np.linspace(np.sqrt(lives[0]), np.sqrt(lives[-1]), _SMILES) ** 2
    shown = np.unique(lives[abs(lives - even[:, None]).argmin(1)])
    deviation = np.sqrt(market.variance(lives[-1:]))
    prices = market.spot * np.exp(np.linspace(-2.6, 1.6, 240) * np.minimum(deviation, 0.6))
    title = (
        f"{fit.date}: {fit.report.inside:.1%} of {len(fit.report.model):,} quotes inside the spread"
    )
    with figure_of(path, title, (12, 8)) as figure:
        (smiles, local), (term, fan) = figure.subplots(2, 2)
        for index, life in enumerate(shown):
            _smile(smiles, fit, life, prices[[0, -1]], f"C{index}")
            fan.plot(
                prices,
                fit.density(prices, life),
                label=f"{round(365 * life, int(life < 0.01)):g} days",
                linewidth=1,
            )
        at_the_money = 100 * np.asarray(fit.implied_vol(fit.forward(lives), lives))
        smiles.set(title="Smiles, with bids and asks", xlabel="strike", ylabel="volatility, %")
        smiles.set_ylim(0, most := 4 * np.median(at_the_money))
        fan.set(title="Risk-neutral densities", xlabel="price", yscale="log")
        top = 1 / (market.spot * at_the_money[0] / 100 * np.sqrt(shown[0]))
        fan.set_ylim(min(top, 1 / (market.spot * deviation[0])) / 1e3, top)
        fan.legend(fontsize=8)
        _local_vols(local, market, prices, most)
        term.plot(lives, at_the_money, ".-", label="volatility at the money")
        term.plot(lives, -100 * np.log(fit.discount(lives)) / lives, ".-", label="zero rate")
        term.set(title="Term structure", xlabel="years", ylabel="%")
        term.legend(fontsize=8)


def _smile(axes: Any, fit: SurfaceFit, life: float, ends: np.ndarray, colour: str) -> None:
    """The quotes out of the money, less any premium for early exercise."""
    listing = fit.report.listing
    outside = listing.side * (listing.strike - fit.forward(life)) >= 0
    rows = (
        outside
        & (listing.maturity == life)
        & (abs(listing.strike - ends.mean()) < np.ptp(ends) / 2)
    )
    if not rows.any():
        return
    own = listing.rows(rows)
    option = Option(Vanilla(own.strike, own.is_call), life)
    premium = fit.report.model[rows] - np.asarray(price(option, fit))
    quotes = np.stack([own.bid, own.ask]) - premium
    bid, ask = 100 * np.asarray(implied_vol(quotes, option, black_market(fit.market, life)).vol)
    strikes = np.linspace(own.strike.min(), own.strike.max(), 200)
    axes.vlines(own.strike, bid, ask, color=colour, alpha=0.6, linewidth=1.5)
    axes.plot(
        strikes, 100 * np.asarray(fit.implied_vol(strikes, life)), color=colour, linewidth=0.8
    )


def _local_vols(axes: Any, market: Any, prices: np.ndarray, most: float) -> None:
    edges = np.concatenate([[0], market.times])
    times = (edges[:-1] + edges[1:]) / 2
    paid = market.spot - market.net_spot(times)
    net = prices[:, None] * np.exp(-market.carry(times)) + paid - market.escrow
    vols = 100 * market.vol_at(times, net)
    middles = np.concatenate([prices[:1], (prices[1:] + prices[:-1]) / 2, prices[-1:]])
    mesh = axes.pcolormesh(edges, middles, vols, vmax=min(most, vols.max()), rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label="%")
    axes.set(title="Local volatility", xlabel="years", ylabel="price")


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


def note(path: Path, title: str, deal: tuple[Autocallable, Any, Method], found: dict) -> None:
    """`found` has the deal's results."""
    contract, market, method = deal
    method = MonteCarlo(2**15) if isinstance(method, MonteCarlo) else method  # enough for a line
    contract, spots = on_host(contract.struck(market.spots)), np.ravel(market.spots)
    times, life = contract.schedule.times.ravel(), contract.maturity.item()
    now = float(np.min(spots / contract.payoff.on.reference.ravel()))
    with figure_of(path, title, (13, 4)) as figure:
        smiles, chances, values = figure.subplots(1, 3)
        legs = [market] if isinstance(market, OneAsset) else getattr(market, "markets", [])
        shares = np.linspace(0.5, 1.3, 60)
        for index, leg in enumerate(legs):
            vols = model_vols(leg, shares * spots[index], life)
            smiles.plot(shares, 100 * np.asarray(vols), label=f"asset {index}")
        for index, vol in enumerate([] if legs else np.ravel(getattr(market, "vol", []))):
            smiles.plot(shares, 100 * vol + 0 * shares, label=f"asset {index}")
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
        values.plot(
            _PERFORMANCES, [price(contract, m, method).item() for m in moved], label="value"
        )
        values.plot(now, found["price"], "o", label="today")
        values.set(title="Value, as all spots move together", xlabel="worst performance")
        for axes in (smiles, chances, values):
            if axes.has_data():
                axes.legend(fontsize=8)
