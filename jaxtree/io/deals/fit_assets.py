"""A deal's assets, each given by a chain, a history or moments."""

import numpy as np

from jaxtree.calibration.densities.fit import ChainFit, fit_chain
from jaxtree.calibration.densities.joint import JointFit, fit_market
from jaxtree.io.deals.batch import Batch
from jaxtree.io.deals.fits import Asset, Fits, FitSettings
from jaxtree.io.market_data.chains import read_chain
from jaxtree.markets.moments import Moments


def fit_assets(
    assets: list[Asset], batch: Batch, corr: np.ndarray | float | None, fits: Fits
) -> tuple[JointFit, list[str]]:
    """The market, and what was inferred from the chains on the way."""
    maturity = batch.setting("maturity")
    chains = [_chain_fit(asset, maturity, fits) for asset in assets]
    both = list(zip(assets, chains, strict=True))
    implied = next((chain.parity.rate for chain in chains if chain), 0.0)
    rate = batch.single("rate").item() if "rate" in batch else implied
    periods, branches = batch.setting("periods", 12), batch.setting("branches", None)
    settings = FitSettings.of(batch)

    def fit() -> JointFit:
        laws = [chain or _moments(asset, fits, maturity, periods, rate) for asset, chain in both]
        correlation, past_returns = corr, None
        if (len(assets) > 1 and corr is None) or settings.copula == "history":
            joined = fits.joint_history(assets)
            correlation = joined.moments(maturity / periods).corr if corr is None else corr
            past_returns = joined.returns(maturity / periods)[0]
        return fit_market(
            laws,
            maturity,
            periods,
            corr=correlation,
            spot=[_spot(asset, fits, chain) for asset, chain in both],
            rate=rate,
            branches=branches,
            **settings.keywords(past_returns),
        )

    notes = [
        f"{asset['chain'][0].name}: {note}"
        for asset, chain in both
        if chain and "chain" in asset
        for note in chain.report.notes
    ]
    return fits.once(fit, assets, maturity, rate, periods, branches, corr, settings), notes


def _chain_fit(asset: Asset, maturity: float, fits: Fits) -> ChainFit | None:
    if "chain" not in asset:
        return None
    paths, days = asset["chain"], round(365 * maturity)
    date, expiry = asset.get("date"), asset.get("expiry")
    root, spot = asset.get("root"), asset.get("chain_spot")

    def fit() -> ChainFit:
        chain = read_chain(paths, date=date, expiry=expiry, spot=spot, root=root)
        return fit_chain(chain, days=days)

    return fits.once(fit, paths, date, expiry, root, spot, days)


def _moments(asset: Asset, fits: Fits, maturity: float, periods: int, rate: float) -> Moments:
    """A history's own mean is the real world's, so it gives way to the risk-neutral one."""
    if "std" in asset:
        moments = Moments(
            asset.get("mean", 0.0), asset["std"], asset.get("skew", 0.0), asset.get("kurt", 3.0)
        )
    elif "history" in asset:
        moments = fits.history(asset).moments(maturity / periods, smooth=asset.get("smooth", False))
        moments = moments.compound(periods)
    else:
        raise ValueError("an asset needs a chain, a history or a std")
    return (
        moments
        if "mean" in asset
        else moments.risk_neutral(rate, maturity, asset.get("div_yield", 0.0))
    )


def _spot(asset: Asset, fits: Fits, fit: ChainFit | None) -> float:
    if "spot" in asset:
        return asset["spot"]
    if fit is not None:
        return fit.market.spot.item()
    return fits.last_price(asset)
