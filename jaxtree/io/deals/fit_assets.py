"""A deal's assets, each given by a chain, a history or moments."""

import functools
from typing import Any

import jax
import numpy as np

from jaxtree.distributions.moments import Moments
from jaxtree.implied.fit import ChainFit, fit_chain
from jaxtree.implied.history import History
from jaxtree.implied.joint import JointFit, fit_market
from jaxtree.io.deals.batch import Batch
from jaxtree.io.market_data.chains import read_chain
from jaxtree.io.market_data.histories import read_history
from jaxtree.scenario.copulas import Copula, GaussianCopula, HistoricalCopula, StudentCopula

Asset = dict[str, Any]


def fit_assets(batch: Batch, corr: Any) -> tuple[JointFit, list[str]]:
    """The market, and what was inferred from the chains on the way."""
    assets, maturity = [dict(pairs) for pairs in batch.setting("asset")], batch.setting("maturity")
    fits = [
        _chain_fit(pairs, maturity) if "chain" in dict(pairs) else None
        for pairs in batch.setting("asset")
    ]
    rates = batch.setting("rate", [fit.parity.rate for fit in fits if fit] or [0.0])
    periods = batch.setting("periods", 12)
    laws = [
        fit or _moments(a, maturity, periods, rates[0]) for fit, a in zip(fits, assets, strict=True)
    ]

    needs_history = len(assets) > 1 and corr is None
    joined = None
    if needs_history or batch.setting("copula", None) == "history":
        if not all("history" in asset for asset in assets):
            raise ValueError(
                "give corr, or for correlations from the past a history for each asset"
            )
        joined = functools.reduce(History.join, map(_history, assets))
        corr = joined.moments(maturity / periods).corr if corr is None else corr
    fit = fit_market(
        laws,
        maturity,
        periods,
        corr=corr,
        spot=[_spot(asset, fit) for asset, fit in zip(assets, fits, strict=True)],
        rate=rates[0],
        branches=batch.setting("branches", None),
        **fit_settings(batch, joined and joined.returns(maturity / periods)[0]),
    )
    notes = [
        f"{a['chain'][0].name}: {n}"
        for a, f in zip(assets, fits, strict=True)
        if f
        for n in f.report.notes
    ]
    return fit, notes


def fit_settings(batch: Batch, past_returns: Any = None) -> dict[str, Any]:
    name = batch.setting("copula", "gaussian")
    if name == "history" and past_returns is None:
        raise ValueError("copula is 'history': give each asset a history")
    makers = {
        "gaussian": GaussianCopula,
        "student": lambda: StudentCopula(batch.setting("copula_df", 4.0)),
        "history": lambda: HistoricalCopula(past_returns),
    }
    copula: Copula | None = makers[name]() if name in makers else None
    key = jax.random.key(batch.setting("seed", 0))
    return {"key": key, "equal_probs": batch.setting("equal_probs", False), "copula": copula}


@functools.lru_cache(16)
def _chain_fit(pairs: tuple, maturity: float) -> ChainFit:
    asset = dict(pairs)
    given = {key: asset.get(key) for key in ("date", "expiry", "root")}
    chain = read_chain(asset["chain"], spot=asset.get("chain_spot"), **given)
    return fit_chain(chain, days=round(365 * maturity))


def _history(asset: Asset) -> History:
    history = read_history(asset["history"])
    if "column" in asset:
        return history.select(asset["column"])
    if len(history.names) > 1:
        raise ValueError(f"{asset['history'].name} has {', '.join(history.names)}: name a column")
    return history


def _moments(asset: Asset, maturity: float, periods: int, rate: float) -> Moments:
    """A history's own mean is the real world's, so it gives way to the risk-neutral one."""
    if "std" in asset:
        moments = Moments(
            asset.get("mean", 0.0), asset["std"], asset.get("skew", 0.0), asset.get("kurt", 3.0)
        )
    elif "history" in asset:
        moments = _history(asset).moments(maturity / periods, smooth=asset.get("smooth", False))
        moments = moments.compound(periods)
    else:
        raise ValueError("an asset needs a chain, a history or a std")
    return (
        moments
        if "mean" in asset
        else moments.risk_neutral(rate, maturity, asset.get("div_yield", 0.0))
    )


def _spot(asset: Asset, fit: ChainFit | None) -> float:
    if "spot" in asset:
        return asset["spot"]
    if fit is not None:
        return fit.market.spot.item()
    if "history" not in asset:
        raise ValueError("an asset given by its moments needs a spot")
    prices = _history(asset).prices[:, 0]
    return float(prices[np.isfinite(prices)][-1])
