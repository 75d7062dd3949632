"""The market that a batch of deals describes.

The fits are slow to import, so each is imported by the deals that need it.
"""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxtree.core.rules import Rule, enforce
from jaxtree.core.values import per_asset
from jaxtree.io.deals.batch import Batch
from jaxtree.io.deals.build_model import MODEL_KEYS, has_heston, with_model
from jaxtree.io.deals.fits import Asset, Fits, FitSettings
from jaxtree.markets.black_scholes import Black, BlackScholes
from jaxtree.markets.correlated import Correlated
from jaxtree.markets.curves import Curve
from jaxtree.markets.dependence import Autocorrelation, MeanReversion, VolatilityClustering
from jaxtree.markets.dividends import Dividends
from jaxtree.markets.events import Events
from jaxtree.markets.market import Market, as_market
from jaxtree.markets.moments import Moments
from jaxtree.markets.multi_black_scholes import MultiBlackScholes
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.markets.subtree import Subtree

if TYPE_CHECKING:
    from jaxtree.calibration.surface.fit import SurfaceFit


class BuiltMarket(NamedTuple):
    """`legs` has each asset's fit or market, where some are surfaces."""

    market: Market
    moment_error: np.ndarray | None = None
    maturity: float | None = None
    notes: Sequence[str] = ()
    legs: Sequence["SurfaceFit | Market"] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class Legs:
    """The value of the key `market`: the fit or the market of each of a deal's underlyings."""

    markets: Sequence["SurfaceFit | Market"]


def build_market(batch: Batch, fits: Fits) -> BuiltMarket:
    built = _independent(batch, fits)
    if batch.setting("on_future", False) and not isinstance(built.market, Black):
        raise ValueError(
            "on_future applies to one asset with a vol: set each div_yield to the rate"
        )
    if not isinstance(built.market, ScenarioMarket):
        return built
    rules = []
    if "autocorrelation" in batch:
        rules.append(Autocorrelation(batch.numbers("autocorrelation")))
    if "reversion_speed" in batch:
        level = batch.numbers("reversion_level", built.market.spot)
        rules.append(MeanReversion(batch.numbers("reversion_speed"), level))
    if "clustering_alpha" in batch:
        beta = batch.numbers("clustering_beta", 0.0)
        rules.append(VolatilityClustering(batch.numbers("clustering_alpha"), beta))
    market = dataclasses.replace(built.market, dependence=rules)
    if batch.setting("correct", False):
        from jaxtree.calibration.moments.stage_moments import correct

        market = correct(market)
    return built._replace(market=market)


def _independent(batch: Batch, fits: Fits) -> BuiltMarket:
    if "market" in batch:
        legs = batch.setting("market").markets
        corr = _correlation(batch, len(legs))
        return BuiltMarket(Correlated(legs, corr) if legs[1:] else as_market(legs[0]), legs=legs)
    if "asset" in batch:
        return _from_assets(batch, fits)
    if "surface" in batch:
        from jaxtree.io.deals.smile_assets import surface_of

        fit = surface_of(batch.setting("surface"), fits)
        return BuiltMarket(fit.market, legs=[fit])
    if "tree" in batch:
        return _from_saved_tree(batch)
    if "returns" in batch or "probs" in batch:
        compounding = batch.setting("compounding", "discrete")
        subtree = Subtree(batch.setting("returns"), batch.setting("probs"), compounding)
        return BuiltMarket(_scenarios(batch, subtree))
    if "std" in batch or ("periods" in batch and "vol" not in batch):
        return _from_moments(batch, fits)
    assets = len(batch.setting("spot"))
    if assets == 1:
        model = {key: batch.numbers(key) for key in MODEL_KEYS if key in batch}
        return BuiltMarket(with_model(_one_asset(batch, has_heston(model)), model))
    spot, vol, corr = batch.numbers("spot"), batch.numbers("vol"), _correlation(batch, assets)
    carry = batch.single("rate", 0.0), batch.numbers("div_yield", 0.0)
    return BuiltMarket(MultiBlackScholes(spot, vol, corr, *carry))


def _from_assets(batch: Batch, fits: Fits) -> BuiltMarket:
    """Chains make one scenario tree, as in the papers, unless the deal asks for more than that."""
    assets = [Asset(**dict(pairs)) for pairs in batch.setting("asset")]
    corr = _correlation(batch, len(assets)) if "corr" in batch else None
    is_note = batch.setting("kind", None) == "autocallable" and "periods" not in batch
    whole = {"surface", "vol", "dividends", "heston", "jumps"}
    if is_note:
        whole.add("chain")
    if any(asset.keys() & whole for asset in assets):
        from jaxtree.io.deals.smile_assets import join_assets

        joined, legs, notes = join_assets(assets, batch, corr, fits)
        return BuiltMarket(joined, notes=notes, legs=legs)
    from jaxtree.io.deals.fit_assets import fit_assets

    (market, target), notes = fit_assets(assets, batch, corr, fits)
    assert isinstance(market.subtree, Subtree)
    return BuiltMarket(market, _moment_error(market.subtree, target), notes=notes)


def _from_saved_tree(batch: Batch) -> BuiltMarket:
    from jaxtree.io.market_data.saved_trees import load_tree

    market, maturity = load_tree(batch.setting("tree"))
    given = batch.numbers("maturity", np.array([maturity]))
    remedy = f"the tree was fitted for {maturity:.6g} years; leave the maturity out"
    enforce([Rule("maturity", given, abs(given - maturity) < 0.5 / 365, remedy)])
    return BuiltMarket(market, maturity=maturity)


def _one_asset(batch: Batch, is_heston: bool) -> BlackScholes:
    if is_heston and "vol" in batch:
        raise ValueError("the deal has both a vol and heston, whose v0 gives it: remove one")
    dividends = None
    if "cash_dividends" in batch:
        times, amounts = np.moveaxis(batch.numbers("cash_dividends"), -1, 0)
        dividends = Dividends(times, amounts, batch.setting("dividend_model", "spot"))
    vol = _term(batch, "vol") if "vol" in batch or not ("quote" in batch or is_heston) else 0.0
    rate, div_yield = (_term(batch, key) if key in batch else 0.0 for key in ("rate", "div_yield"))
    _correlation(batch, 1)  # a book of mixed deals may give every row a corr
    timing: dict[str, Any] = {}
    if "calendar" in batch:
        from jaxtree.calibration.chains.trading_days import trading_clock

        timing["clock"] = trading_clock(*batch.setting("calendar"))
    if "event_times" in batch or "event_moves" in batch:
        timing["events"] = Events(batch.numbers("event_times"), batch.numbers("event_moves"))
    if batch.setting("on_future", False):
        paid = {
            "div_yield": batch.numbers("div_yield", 0.0),
            "a dividend": batch.numbers("cash_dividends", np.zeros(2))[..., 1],
        }
        remedy = "a future pays nothing; leave it out"
        enforce(Rule(name, value, value == 0, remedy) for name, value in paid.items())
        return Black(batch.single("spot"), vol, rate, **timing)
    return BlackScholes(batch.single("spot"), vol, rate, div_yield, dividends, **timing)


def _term(batch: Batch, key: str) -> np.ndarray | Curve:
    if f"{key}_times" in batch:
        return Curve(batch.numbers(f"{key}_times"), batch.numbers(key))
    return batch.single(key)


def _from_moments(batch: Batch, fits: Fits) -> BuiltMarket:
    """The moments are those of the whole life. Without a mean, it is the risk-neutral one."""
    from jaxtree.calibration.moments.fit import fit_subtree, usual_branches

    periods = batch.setting("periods")
    _, std = per_asset(spot=batch.setting("spot"), std=batch.numbers("std"))
    life = Moments(
        batch.numbers("mean", 0.0),
        std,
        batch.numbers("skew", 0.0),
        batch.numbers("kurt", 3.0),
        _correlation(batch, std.shape[-1]),
        batch.setting("compounding", "discrete"),
    )
    carry = None
    if "mean" not in batch:
        carry = batch.single("rate", 0.0), batch.numbers("div_yield", 0.0)
        life = life.risk_neutral(carry[0], batch.numbers("maturity"), carry[1])
    target = life.per_period(periods)
    branches = batch.setting("branches", usual_branches(life.assets))
    settings = FitSettings.of(batch)
    subtree = fits.once(
        lambda: fit_subtree(target, branches, **settings.keywords()), target, branches, settings
    )
    if carry is not None:
        subtree = subtree.risk_neutral(carry[0], batch.numbers("maturity") / periods, carry[1])
    return BuiltMarket(_scenarios(batch, subtree), _moment_error(subtree, target))


def _moment_error(subtree: Subtree, target: Moments) -> np.ndarray:
    from jaxtree.calibration.moments.moment_loss import moment_error

    return np.asarray(moment_error(subtree, target))


def _scenarios(batch: Batch, subtree: Subtree) -> ScenarioMarket:
    spot, rate = batch.numbers("spot"), batch.single("rate", 0.0)
    return ScenarioMarket(spot, subtree, batch.setting("periods"), rate)


def _correlation(batch: Batch, assets: int) -> np.ndarray | float:
    if "corr" not in batch:
        if assets > 1:
            raise ValueError("corr is missing: give a matrix, or one number for every pair")
        return 0.0
    corr = batch.numbers("corr")
    if corr.ndim == 2:
        raise ValueError("corr is a list: give a matrix, or one number for every pair")
    return np.where(np.eye(assets), 1.0, corr[:, None, None]) if corr.ndim == 1 else corr
