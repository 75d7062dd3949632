"""A deal's assets as one-asset markets: surfaces, saved or fitted now, and flat volatilities."""

from pathlib import Path

import numpy as np

from jaxtree.calibration.surface.fit import SurfaceFit, fit_surface
from jaxtree.core.rules import on_host
from jaxtree.io.deals.batch import Batch
from jaxtree.io.deals.build_model import with_model
from jaxtree.io.deals.fits import Asset, Fits
from jaxtree.io.market_data.chains import read_chain
from jaxtree.io.market_data.dividend_files import read_dividends
from jaxtree.io.market_data.saved_fits import is_saved
from jaxtree.io.market_data.saved_surfaces import load_surface
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.correlated import Correlated
from jaxtree.markets.market import Market, as_market

_KEYS = {
    "surface": {"surface"},
    "chain": {"chain", "date", "root", "chain_spot", "dividends"},
    "heston": {"heston", "jumps", "spot", "div_yield"},
    "vol": {"vol", "jumps", "spot", "div_yield"},
}
"""What gives an asset its law, and what may stand beside that, apart from a history."""

_RATE_GAP = 0.005
"""The assets' rates may differ by this much without a note."""


def surface_of(path: Path, fits: Fits) -> SurfaceFit:
    return fits.once(lambda: load_surface(path), "surface", path)


def join_assets(
    assets: list[Asset], batch: Batch, corr: np.ndarray | float | None, fits: Fits
) -> tuple[Market, list[SurfaceFit | Market], list[str]]:
    """The market, each asset's fit or market, and notes."""
    sources, notes = [_source(asset) for asset in assets], []
    takes_a_rate = set(sources) != {"surface"}  # a saved surface has its own
    given = batch.single("rate").item() if takes_a_rate and "rate" in batch else None
    fitted: dict[int, SurfaceFit] = {}
    for index, asset in enumerate(assets):
        if "surface" in asset:
            fitted[index] = surface_of(asset["surface"], fits)
        elif "chain" in asset:
            fitted[index] = fit = _fitted(asset["chain"], asset, given, fits)
            notes += [f"{asset['chain'][0].name}: {note}" for note in _summary(fit)]
    surfaces = list(fitted.values())
    rate = given if given is not None else surfaces[0].market.rate if surfaces else 0.0
    legs: list[SurfaceFit | Market] = []
    for index, asset in enumerate(assets):
        if index not in fitted:
            spot = asset["spot"] if "spot" in asset else fits.last_price(asset)
            plain = BlackScholes(spot, asset.get("vol", 0.0), rate, asset.get("div_yield", 0.0))
            legs.append(with_model(plain, dict(asset.get("heston", ()) + asset.get("jumps", ()))))
        else:
            legs.append(fitted[index])
    if len(dates := sorted({str(fit.date) for fit in surfaces})) > 1:
        notes.append(f"the assets were quoted on {' and '.join(dates)}: took each as today")
    rates = [-on_host(as_market(leg)).log_discount(np.array(1.0)) for leg in legs]
    if np.ptp(rates) > _RATE_GAP:
        notes.append(f"the assets' rates differ: discounted at the first one's, {rates[0]:.2%}")
    if len(legs) == 1:
        return as_market(legs[0]), legs, notes
    return Correlated(legs, fits.joint_history(assets) if corr is None else corr), legs, notes


def _source(asset: Asset) -> str:
    source = next((key for key in _KEYS if key in asset), None)
    if source is None:
        raise ValueError("beside a surface or a vol, each asset needs a surface, a chain or a vol")
    if extra := asset.keys() - _KEYS[source] - {"history", "column"}:
        raise ValueError(f"an asset has both a {source} and {min(extra)}: remove one")
    return source


def _fitted(paths: tuple[Path, ...], asset: Asset, rate: float | None, fits: Fits) -> SurfaceFit:
    def fit() -> SurfaceFit:
        if is_saved(paths[0]):
            raise ValueError(f"{paths[0].name} is a saved fit: give it as the surface")
        date, root, spot = asset.get("date"), asset.get("root"), asset.get("chain_spot")
        chain = read_chain(paths, date=date, spot=spot, root=root)
        paid = read_dividends(asset["dividends"]) if "dividends" in asset else None
        return fit_surface(chain, spot=spot, rate=rate, dividends=paid)

    return fits.once(fit, {key: asset.get(key) for key in _KEYS["chain"]}, rate)


def _summary(fit: SurfaceFit) -> list[str]:
    report = fit.report
    return [*report.notes, f"{report.inside:.1%} of {len(report.model):,} quotes are fitted inside"]
