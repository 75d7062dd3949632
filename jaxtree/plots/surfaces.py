"""The picture of a fitted surface."""

from typing import TYPE_CHECKING

import numpy as np

from jaxtree.calibration.black_vols import black_market
from jaxtree.calibration.surface.fit import SurfaceFit
from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Vanilla
from jaxtree.core.precision import in_float64, untraced
from jaxtree.core.rules import on_host
from jaxtree.markets.futures import FuturesStrip
from jaxtree.markets.local_vol import LocalVol
from jaxtree.plots.figures import new_figure
from jaxtree.pricing.implied_vol import implied_vol
from jaxtree.pricing.price import price

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SMILES = 6


@untraced()
@in_float64
def surface_fit(fit: SurfaceFit, *, title: str | None = None) -> "Figure":
    """The smiles among the quotes, Dupire's local volatility, the term structure and the densities.

    For a model, its misses take the place of the local volatility.

    Args:
        fit: of `fit_surface` or `load_surface`.
    """
    if not isinstance(fit, SurfaceFit):
        raise TypeError(f"fit is a {type(fit).__name__}: give what fit_surface returns")
    if title is None:
        quotes = len(fit.report.model)
        title = f"{fit.date}: {fit.report.inside:.1%} of {quotes:,} quotes inside the spread"
    figure = new_figure(title, (12, 8))
    (smiles, local), (term, fan) = figure.subplots(2, 2)

    lives, market = fit.report.listing.maturities, on_host(fit.market)
    even = np.linspace(np.sqrt(lives[0]), np.sqrt(lives[-1]), _SMILES) ** 2
    shown = np.unique(lives[abs(lives - even[:, None]).argmin(1)])
    deviation = np.sqrt(on_host(fit.underlying(lives[-1:])).variance(lives[-1:]))
    down, up = (-1.3, 2.2) if isinstance(market, FuturesStrip) else (-2.6, 1.6)
    prices = market.spot * np.exp(np.linspace(down, up, 240) * np.minimum(deviation, 0.6))
    for index, life in enumerate(shown):
        _smile(smiles, fit, life, prices[[0, -1]], f"C{index}")
        days = round(365 * life, 1 if life < 0.01 else 0)
        fan.plot(prices, fit.density(prices, life), label=f"{days:g} days", linewidth=1)
    at_the_money = 100 * np.asarray(fit.implied_vol(fit.forward(lives), lives))
    smiles.set(title="Smiles, with bids and asks", xlabel="strike", ylabel="volatility, %")
    most = float(4 * np.median(at_the_money))  # a short wing may rise far above the rest
    smiles.set_ylim(np.clip(smiles.get_ylim(), 0, most).tolist())
    fan.set(title="Risk-neutral densities", xlabel="price", yscale="log")
    top = 1 / (market.spot * at_the_money[0] / 100 * np.sqrt(shown[0]))
    fan.set_ylim(min(top, 1 / (market.spot * deviation[0])) / 1e3, top)
    which = f"{len(shown)} of {len(lives)} expiries"
    for axes in (smiles, fan):
        axes.legend(*fan.get_legend_handles_labels(), fontsize=8, title=which, title_fontsize=8)
    if (model := fit.report.fitted_model) is None:
        _local_vols(local, fit.market, prices, most)
    elif isinstance(fit.market, LocalVol):
        _local_vols(local, fit.market, prices, most)
        local.set(title="Leverage times the mean volatility")
    else:
        _misses(local, fit, prices[[0, -1]])
    if model is not None:
        values = (f"{name.split('.')[-1]} {value:.3g}" for name, value in model["values"].items())
        figure.supxlabel(f"{model['name']}: {', '.join(values)}", fontsize=10)
    term.plot(lives, at_the_money, ".-", label="volatility at the money")
    term.plot(lives, -100 * np.log(fit.discount(lives)) / lives, ".-", label="zero rate")
    for event in fit.report.events:
        term.axvline(
            event["time"], color="grey", linestyle=":", label=f"event of {event['move']:.1%}"
        )
    term.set(title="Term structure", xlabel="years", ylabel="%")
    term.legend(fontsize=8)
    return figure


def _smile(axes: "Axes", fit: SurfaceFit, life: float, ends: np.ndarray, colour: str) -> None:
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
    black = black_market(fit.underlying(life), life)
    bid, ask = 100 * np.asarray(implied_vol(quotes, option, black).vol)
    strikes = np.linspace(own.strike.min(), own.strike.max(), 200)
    axes.vlines(own.strike, bid, ask, color=colour, alpha=0.6, linewidth=1.5)
    axes.plot(
        strikes, 100 * np.asarray(fit.implied_vol(strikes, life)), color=colour, linewidth=0.8
    )


def _misses(axes: "Axes", fit: SurfaceFit, ends: np.ndarray) -> None:
    report = fit.report
    own, model = report.listing.rows(report.targets.used), report.model[report.targets.used]
    misses = (model - own.mid) / own.half_spread
    most = max(1.0, np.quantile(abs(misses), 0.95))
    dots = axes.scatter(own.maturity, own.strike, 9, misses, cmap="coolwarm", vmin=-most, vmax=most)
    axes.figure.colorbar(dots, ax=axes, label="half spreads")
    axes.set(title="Model less mid", xlabel="years", ylabel="strike", xscale="log", ylim=ends)


def _local_vols(axes: "Axes", local: LocalVol, prices: np.ndarray, most: float) -> None:
    market = on_host(local)
    edges = np.concatenate([[0], market.times])
    times = (edges[:-1] + edges[1:]) / 2
    paid = market.spot - market.net_spot(times)
    net = prices[:, None] * np.exp(-market.carry(times)) + paid - market.escrow
    vols = 100 * market.vol_at(times, net)
    middles = np.concatenate([prices[:1], (prices[1:] + prices[:-1]) / 2, prices[-1:]])
    mesh = axes.pcolormesh(edges, middles, vols, vmax=min(most, vols.max()), rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label="%")
    axes.set(title="Local volatility", xlabel="years", ylabel="price")
