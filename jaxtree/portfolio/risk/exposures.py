"""Each position's Greeks in money."""

from typing import NamedTuple

import numpy as np

from jaxtree.core.threads import cores, side_by_side
from jaxtree.portfolio.positions.groups import OptionGroup, Outrights
from jaxtree.portfolio.positions.ledger import Ledger
from jaxtree.portfolio.positions.shocks import Shocks
from jaxtree.pricing.greeks import greeks

UNITS = {
    "delta": "the money in the underlying that moves alike",
    "gamma": "the change in that for a rise of 1%",
    "vega": "for a point of volatility",
    "theta": "for a day of the calendar",
    "rho": "for a point of interest",
}

_POINT, _DAY = 0.01, 1 / 365


class Exposures(NamedTuple):
    """Of one unit of some positions. The first three are by asset, of shape (positions, assets)."""

    rows: np.ndarray
    assets: np.ndarray
    delta: np.ndarray
    gamma: np.ndarray
    vega: np.ndarray
    theta: np.ndarray
    rho: np.ndarray
    maturity: np.ndarray | None = None


def exposures(ledger: Ledger, smile: str) -> list[Exposures]:
    with side_by_side(_of_options, ledger.forms(smile), cores()) as found:
        return [*found, *(_of_outrights(own, len(ledger.underlyings)) for own in ledger.outrights)]


def _of_options(group: OptionGroup) -> Exposures:
    found = greeks(group.option, group.market, group.method)
    count, assets = group.assets.shape
    spots = np.broadcast_to(group.market.spots, (count, assets))

    def each(values: object, *shape: int) -> np.ndarray:
        return np.broadcast_to(np.reshape(values, (-1, *shape)), (count, *shape))  # type: ignore[call-overload]

    delta = each(found.delta, assets) * spots
    gamma = _POINT * spots * (each(found.gamma, assets, assets) * spots[:, None]).sum(-1)
    if group.smile_follows:
        delta, gamma = _with_the_smile(group)
    others = _POINT * each(found.vega, assets), _DAY * each(found.theta), _POINT * each(found.rho)
    return Exposures(group.rows, group.assets, delta, gamma, *others, each(group.option.maturity))


def _with_the_smile(group: OptionGroup) -> tuple[np.ndarray, np.ndarray]:
    """By repricing, since `greeks` holds a smile still. Gamma leaves out pairs of assets."""
    moves = _POINT * np.eye(group.assets.shape[1])[:, None]
    up, down = (
        np.stack([group.repriced(sign * move, 0 * move, np.zeros(1)) for move in moves], 1)
        for sign in (1, -1)
    )
    return (up - down) / (2 * _POINT), (up - 2 * group.price[:, None] + down) / _POINT


def _of_outrights(own: Outrights, underlyings: int) -> Exposures:
    """They are linear in the spot. A stock's dividends are income, and not decay."""
    spot = np.array([[1.0], [0.0]]).repeat(underlyings, 1)
    delta, theta = own.pnl(Shocks(spot, 0 * spot, np.array([0, _DAY]))).T
    zero = np.zeros_like(delta)
    if own.maturity is None:
        theta, rho = zero, zero
    else:
        rho = (own.with_rate_raised(_POINT / 100).price - own.price) * 100
    return Exposures(own.rows, own.assets, delta[:, None], zero[:, None], zero[:, None], theta, rho)
