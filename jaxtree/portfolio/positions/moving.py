"""What a scenario does to contracts and markets. Each function takes a tile, in NumPy or traced.

Spots and volatilities move at once, and stay there while the time passes. So whatever falls due
meanwhile, such as an expiry or a fixing, sees the scenario's spot.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.core.host import namespace
from jaxtree.core.rules import is_traced
from jaxtree.core.values import rebuilt, updated
from jaxtree.markets.correlated import Correlated
from jaxtree.markets.curves import Curve, integral
from jaxtree.markets.dividends import Dividends
from jaxtree.markets.heston import Heston
from jaxtree.markets.local_vol import LocalVol
from jaxtree.markets.market import Market
from jaxtree.markets.one_asset import OneAsset
from jaxtree.pricing.shifts import Shifts, shifted
from jaxtree.pricing.time_decay import aged

_LEAST_SPOT = 1e-6
"""The share of its price that an asset keeps in a move of -100%."""


def shocked(
    option: Option,
    market: Market,
    moves: Float[Array | np.ndarray, "#options assets"],
    shifts: Float[Array | np.ndarray, "#options assets"],
    years: Any,
    smile_follows: bool = False,
) -> tuple[Option, Market]:
    """`years` has shape (#options,). If the `smile_follows`, a local volatility moves with spot."""
    xp = namespace(moves, shifts, years)
    growth = xp.where(moves > _LEAST_SPOT - 1, 1 + moves, _LEAST_SPOT)
    if market.has_periods:
        life = xp.minimum(years, (1 - 1e-9) * option.maturity)
        zero, rises = 0 * life, market.spots * (growth - 1)
        return shifted(option, market, Shifts(rises, life, shifts, zero, zero, 0 * shifts))  # type: ignore[arg-type]
    option, market = later(option, market, years)
    if isinstance(market, OneAsset):
        return option, _moved(market, growth[:, 0], shifts[:, 0], smile_follows)
    if isinstance(market, Correlated):
        legs = enumerate(market.markets)
        moved = (_moved(leg, growth[:, i], shifts[:, i], smile_follows) for i, leg in legs)
        return option, updated(market, markets=tuple(moved))
    vol = getattr(market, "vol") + shifts  # noqa: B009
    return option, updated(market, spot=market.spots * growth, vol=xp.maximum(vol, 0))


def later(option: Option, market: Market, years: Any) -> tuple[Option, Market]:
    """With the dividends up to then gone, and the dates of exercise before then."""
    if not is_traced(years) and not years.any():
        return option, market
    if not option.exercise.continuous and (dates := option.exercise.dates) is not None:
        is_over = dates < years[:, None] * (1 - 1e-6)
        dates = namespace(dates, years).where(is_over, option.maturity[:, None], dates)
        option = updated(option, exercise=updated(option.exercise, times=dates))
    return aged(option, without_dividends_until(market, years), years)


def without_dividends_until(market: Market, years: Any) -> Market:
    def unpaid(part: Any) -> Any:
        if not isinstance(part, Dividends):
            return part
        return updated(part, amounts=part.amounts * ~_are_paid(part, years))

    return rebuilt(market, unpaid)


def _are_paid(dividends: Dividends, years: Any) -> Any:
    """A stock goes ex-dividend at the open, so one on the last day counts."""
    return (dividends.times <= years[..., None] * (1 + 1e-6)) & (years[..., None] > 0)


def income(market: OneAsset, spots: Any, years: Any) -> Any:
    """What a share pays in so many years, while its price is at `spots`."""
    xp = namespace(spots, years)
    paid = spots * xp.expm1(integral(market.div_yield, years))
    if (dividends := market.dividends) is None:
        return paid
    amounts, due = dividends.amounts, _are_paid(dividends, years)
    if dividends.model == "proportional":  # of the price before each
        return paid + spots * (1 / (1 - due * amounts).prod(-1) - 1)
    return paid + (due * amounts).sum(-1)


def _moved(market: OneAsset, growth: Any, shift: Any, smile_follows: bool) -> OneAsset:
    moved = _within_means(updated(_with_vol(market, shift), spot=market.spot * growth))
    if not (smile_follows and isinstance(market, LocalVol) and isinstance(moved, LocalVol)):
        return moved
    scale = market.level_scale * moved.typical_level / market.typical_level
    return updated(moved, level_scale=scale)


def _with_vol(market: OneAsset, shift: Any) -> OneAsset:
    """No volatility falls below 0."""
    xp = namespace(market, shift)
    if isinstance(market, Heston):
        v0, theta = (xp.maximum(xp.sqrt(own) + shift, 0) ** 2 for own in (market.v0, market.theta))
        return updated(market, v0=v0, theta=theta)
    market = market.with_vol_raised(shift)
    if isinstance(vol := getattr(market, "vol", None), Curve):
        return updated(market, vol=updated(vol, values=xp.maximum(vol.values, 0)))
    return market if vol is None else updated(market, vol=xp.maximum(vol, 0))


def _within_means(market: OneAsset) -> OneAsset:
    """A company cannot pay out more than it is worth, so after a crash its dividends shrink."""
    if (dividends := market.dividends) is None or dividends.model == "proportional":
        return market
    xp, owed = namespace(market), market.dividend_values(dividends.times.max(-1)).sum(-1)
    most = 0.999 * market.spot
    if xp is np and (owed <= most).all():
        return market
    share = most / xp.maximum(owed, most)
    return updated(market, dividends=updated(dividends, amounts=dividends.amounts * share[:, None]))
