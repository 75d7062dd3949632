"""A model for the quotes of a chain, on the forwards that its local volatility was fitted with."""

from typing import Any

import numpy as np

from jaxtree.calibration.black_vols import model_vols
from jaxtree.calibration.chains.listing import Listing
from jaxtree.calibration.chains.quotes import Statistics
from jaxtree.calibration.forwards.carry import Carry
from jaxtree.calibration.models.calibrate import calibrate
from jaxtree.calibration.models.leverage import fit_leverage
from jaxtree.calibration.models.report import Calibration
from jaxtree.calibration.notes import as_warning
from jaxtree.calibration.surface.american import lengthened
from jaxtree.calibration.surface.report import FittedModel, SurfaceReport
from jaxtree.contracts.exercise import American, European
from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Vanilla
from jaxtree.core.values import updated
from jaxtree.markets.heston import Heston
from jaxtree.markets.jump_diffusion import JumpDiffusion
from jaxtree.markets.jumps import KouJumps, MertonJumps
from jaxtree.markets.local_vol import LocalVol
from jaxtree.markets.market import Market
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.finite_difference.heston_grid import HestonGrid
from jaxtree.pricing.price import price

_QUOTES = 512
"""They are padded to a multiple of so many, so that chains compile alike."""

_FOR_AMERICANS = HestonGrid(96, 16, 24)
"""Each strike of a stock with dividends needs a solve, and the default would take minutes."""

_MOST_NOISE = 4.0
"""Under a leverage function, σ² is at most so many times Feller's limit of 2κθ. A variance that
lingers near 0 would need a leverage without bound."""


def fit_model(name: str, local: LocalVol, report: SurfaceReport) -> tuple[Market, SurfaceReport]:
    """It is fitted to the quotes out of the money, to which the others add only their spreads."""
    listing, is_american = report.listing, report.exercise == "american"
    outside = listing.side * (listing.strike - Carry.of(local).forward(listing.maturity)) >= 0
    used, notes = report.targets.used & outside, []
    start, quotes = _start(name, lengthened(local), listing), listing.rows(used)
    if name == "lsv":  # the leverage sees to the quotes, so Europeans will do for the dynamics
        found = _calibrated(start, quotes, np.asarray(price(_options(quotes, False), local)), False)
        market = fit_leverage(local, _tamed(found.market, notes))  # type: ignore[arg-type]
        used = report.targets.used
    else:
        found = _calibrated(start, quotes, quotes.mid, is_american)
        market = updated(found.market, **_carry(local))
    method = _FOR_AMERICANS if is_american else None
    model = np.asarray(price(_options(listing, is_american), market, method))

    fitted = FittedModel(
        name=name,
        values={key: float(value) for key, value in found.report.values.items()},
        standard_errors={key: float(value) for key, value in found.report.standard_errors.items()},
        undetermined=list(found.report.undetermined),
        local_vol_inside=report.inside,
    )
    if name == "lsv":
        fitted["values"]["sigma"] = float(market.sigma)  # type: ignore[attr-defined]
    if fitted["undetermined"]:
        notes.append(as_warning(f"the quotes do not determine {', '.join(fitted['undetermined'])}"))
    if bound := [key for key, flag in found.report.at_bounds.items() if flag]:
        notes.append(as_warning(f"the fit ended on the bounds of {', '.join(bound)}"))
    inside = Statistics.within(model, listing.bid, listing.ask).mean()
    notes.append(
        f"{name} has {inside:.1%} of the quotes inside, a local volatility {report.inside:.1%}"
    )
    return market, report._replace(
        model=model,
        targets=report.targets._replace(used=used),
        notes=(*report.notes, *notes),
        closed_weight=report.closed_weight if name == "lsv" else 1.0,
        fitted_model=fitted,
    )


def _start(name: str, local: LocalVol, listing: Listing) -> OneAsset:
    lives, carry = listing.maturities[[0, -1]], Carry.of(local)
    near, far = np.nan_to_num(np.asarray(model_vols(local, carry.forward(lives), lives)), nan=0.3)
    terms = _carry(local)
    jumps = KouJumps(1.0, 0.3, 15.0, 8.0) if name == "kou" else MertonJumps(0.5, -0.1, 0.1)
    if name in ("merton", "kou"):
        return JumpDiffusion(local.spot, 0.8 * near, jumps, **terms)
    process = near**2, 2.0, far**2, 3 * far, -0.5
    return Heston(local.spot, *process, **terms, jumps=jumps if name == "bates" else None)


def _carry(local: LocalVol) -> dict[str, Any]:
    paid = None if local.dividends is None else updated(local.dividends, model="escrowed")
    return {"rate": local.rate, "div_yield": local.div_yield, "dividends": paid}


def _options(listing: Listing, is_american: bool) -> Option:
    exercise = American() if is_american else European()
    return Option(Vanilla(listing.strike, listing.is_call), listing.maturity, exercise)


def _calibrated(
    start: OneAsset, quotes: Listing, mids: np.ndarray, is_american: bool
) -> Calibration:
    extra, method = (0, -len(mids) % _QUOTES), _FOR_AMERICANS if is_american else None
    options = _options(Listing(*(np.pad(column, extra, "edge") for column in quotes)), is_american)
    mids, spreads = (
        np.pad(x, extra, constant_values=np.nan) for x in (mids, 2 * quotes.half_spread)
    )
    return calibrate(start, options, mids, spreads=spreads, method=method)


def _tamed(heston: Heston, notes: list[str]) -> Heston:
    most = np.sqrt(2 * _MOST_NOISE * np.asarray(heston.kappa) * np.asarray(heston.theta))
    if heston.sigma <= most:
        return heston
    notes.append(f"took sigma from {heston.sigma:.3g} to {most:.3g}, which a leverage can offset")
    return updated(heston, sigma=most)
