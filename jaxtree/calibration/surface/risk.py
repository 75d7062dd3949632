"""The verb `vega_map`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.calibration.surface.fit import SurfaceFit
from jaxtree.contracts.option import Option
from jaxtree.core.numerics import normal_pdf
from jaxtree.core.precision import in_float64, untraced
from jaxtree.core.threads import one_blas_thread
from jaxtree.core.types import Numbers
from jaxtree.markets.correlated import Correlated
from jaxtree.markets.market import Market
from jaxtree.methods.method import Method
from jaxtree.pricing.price import price

if TYPE_CHECKING:
    import pandas as pd


@untraced("or differentiate price(option, fit.market_for(mids))")
@in_float64
@one_blas_thread
def vega_map(
    option: Option,
    fits: SurfaceFit | Sequence[SurfaceFit | Market],
    method: Method | None = None,
    *,
    corr: Numbers | None = None,
) -> "pd.DataFrame":
    """The sensitivity of a price, or a batch's total, to every quote, from one reverse pass.

    Forwards and discount factors are held fixed, and so is every other quote. For a grid of strikes
    by expiries, call `.pivot_table("vega", "strike", "expiry", "sum")` on the result.

    Args:
        fits: one `SurfaceFit`; or, with `corr`, what `Correlated` takes.

    Returns:
        A row for each quote of each fit, with `asset`, the columns of `report.quotes`, and:
        `sensitivity`, the derivative in its mid, which is how many of them hedge the option;
        and `vega`, the derivative in its implied volatility.

    Examples:
        >>> fit = jt.fit_surface(jt.read_chain("examples/market/index.csv"))
        >>> knock_out = jt.Option(jt.Call(100), 0.75, barriers=jt.Barrier("down-out", 85))
        >>> jt.vega_map(knock_out, fit).groupby("expiry")["vega"].sum().map(round).tolist()
        [0, 0, 10, 19, 0, 0]
    """
    import pandas as pd

    legs = [fits] if isinstance(fits, SurfaceFit) else list(fits)
    if not any(isinstance(leg, SurfaceFit) for leg in legs):
        raise TypeError("fits has no SurfaceFit: give what fit_surface or load_surface returns")
    if any(isinstance(leg, SurfaceFit) and leg.report.fitted_model for leg in legs):
        raise ValueError("a vega map needs local volatilities: fit the chain without a model")
    if corr is None and len(legs) > 1:
        raise ValueError("corr is missing: give a matrix, or one number for every pair")
    if isinstance(fits, SurfaceFit):
        slopes = [_gradient(fits.market, option, method)]
    else:
        slopes = _gradient(Correlated(legs, 0.0 if corr is None else corr), option, method).markets
    tables = []
    for asset, (fit, own) in enumerate(zip(legs, slopes, strict=True)):
        if isinstance(fit, SurfaceFit):
            _, pull_back = jax.vjp(
                lambda mids, f=fit: f.market_for(mids).vols, fit.report.listing.mid
            )
            sensitivity = np.asarray(pull_back(own.vols)[0])
            columns = {"sensitivity": sensitivity, "vega": sensitivity * _vegas(fit)}
            tables.append(pd.DataFrame(fit.report.quotes).assign(asset=asset, **columns))
    return pd.concat(tables, ignore_index=True)


@eqx.filter_jit
@eqx.filter_grad
def _gradient(market: Market, option: Option, method: Method | None) -> Array:
    return price(option, market, method).sum()


def _vegas(fit: SurfaceFit) -> np.ndarray:
    """Each quote's own, at the fitted volatility."""
    listing = fit.report.listing
    life, forward = listing.maturity, fit.forward(listing.maturity)
    deviation = np.asarray(fit.implied_vol(listing.strike, life)) * np.sqrt(life)
    score = np.log(forward / listing.strike) / deviation + deviation / 2
    european = (
        fit.discount(life) * forward * np.sqrt(life) * np.asarray(normal_pdf(jnp.asarray(score)))
    )
    return np.nan_to_num(european) * fit.report.targets.leverage
