"""De-Americanisation on the smile: fitting American quotes by fixed-point iteration.

Each turn fits the local volatility to European targets, from the model's prices in the turn before:

    target = European + (mid - American) / leverage,    leverage = American vega / European vega.

1. A first smile takes the quotes out of the money as European.
2. The first early-exercise premiums are those of a flat volatility, and the later ones those of the
   smile itself.
3. What calls and puts still miss by, apart from the volatility, moves the carry.

Most chains need no turn. For the others, a coarse grid tells how the prices change in each, and the
default one prices only the first and the last.
"""

from typing import NamedTuple

import numpy as np

from jaxtree.calibration.black import black_deviations
from jaxtree.calibration.chains.listing import Listing
from jaxtree.calibration.chains.quotes import Statistics
from jaxtree.calibration.forwards.carry import Carry
from jaxtree.calibration.forwards.fit import Forwards
from jaxtree.calibration.forwards.flat import flat_prices
from jaxtree.calibration.forwards.pairs import fit_pairs
from jaxtree.calibration.forwards.payers import with_dates_moved
from jaxtree.calibration.forwards.regression import CarryFit
from jaxtree.calibration.surface.bootstrap import (
    ROUGH,
    Bootstrap,
    SmileSearch,
    Targets,
    bootstrap,
    timed,
)
from jaxtree.calibration.surface.timing import Timing
from jaxtree.contracts.exercise import American, European
from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Vanilla
from jaxtree.core.rules import on_host
from jaxtree.core.values import assembled, updated
from jaxtree.markets.curves import Curve
from jaxtree.markets.dividends import Dividends
from jaxtree.markets.local_vol import LocalVol
from jaxtree.methods.finite_difference.grid import Grid
from jaxtree.pricing.price import price

_TURNS, _SETTLED = 6, 0.15
"""The turns end once 19 prices in 20 move by less than this share of their half-spreads, or all
are inside."""

_COARSE = Grid(128, 8)
"""Enough to tell how prices change from one turn to the next."""

_CLOSE = 3e-3
"""The tolerance of a turn's search. Its targets are no more exact."""

_LEAST_LEVERAGE, _VOL_BUMP = 0.05, 1.03
"""A quote that is nearly exercised has no vega, and its miss must not be divided by 0."""


class SmileFit(NamedTuple):
    """A market, and the fresh quotes' prices on it."""

    market: LocalVol
    prices: np.ndarray
    targets: Targets
    solution: CarryFit
    timing: Timing


def fit_american(forwards: Forwards, timing: Timing) -> SmileFit:
    """The turn with the most quotes inside their spreads is kept."""
    listing, solution = forwards.fresh, forwards.solution
    levels = solution.carry.forward(listing.maturity), solution.carry.spot
    outside = np.all([listing.side * (listing.strike - level) > 0 for level in levels], axis=0)
    outside |= ~np.isin(listing.maturity, listing.maturity[outside])
    targets = Targets(listing.mid, np.ones(len(outside)), outside)
    smile = bootstrap(listing, solution.carry, targets, SmileSearch(tolerance=ROUGH))
    timing = timing.fitted(smile.term, listing)
    targets = _targets(listing, solution.carry, solution.carry, _europeans(listing, smile), None)
    smile = timed(listing, solution.carry, targets, SmileSearch(timing, smile.market, _CLOSE))
    prices = prices_of(listing, smile.market, american=True)
    first = SmileFit(smile.market, prices, targets._replace(used=smile.used), solution, timing)
    if _are_close(listing, prices, _expected(listing, targets, smile)):
        return first

    turns, offsets = [first], prices - prices_of(listing, smile.market, True, _COARSE)
    while len(turns) < _TURNS:
        before, solution = solution.carry, _corrected(forwards, solution, prices)
        targets = _targets(listing, before, solution.carry, _europeans(listing, smile), prices)
        smile = bootstrap(
            listing, solution.carry, targets, SmileSearch(timing, smile.market, _CLOSE)
        )
        prices = offsets + prices_of(listing, smile.market, True, _COARSE)
        used = targets._replace(used=smile.used)
        turns.append(SmileFit(smile.market, prices, used, solution, timing))
        if _are_close(listing, prices, turns[-2].prices) or _inside(listing, prices) == 1:
            break
    best = max(reversed(turns), key=lambda turn: _inside(listing, turn.prices))
    return first if best is first else best._replace(prices=prices_of(listing, best.market, True))


def _expected(listing: Listing, targets: Targets, smile: Bootstrap) -> np.ndarray:
    """The American prices that the targets took to go with these European ones."""
    return listing.mid + targets.leverage * (smile.prices - targets.european)


def _are_close(listing: Listing, prices: np.ndarray, others: np.ndarray) -> bool:
    return bool(np.mean(abs(prices - others) > _SETTLED * listing.half_spread) <= 0.05)


def _europeans(listing: Listing, smile: Bootstrap) -> np.ndarray:
    """An expiry that was left out may be in order once it has lost its premiums."""
    prices, missing = smile.prices.copy(), np.isnan(smile.prices)
    if missing.any():
        prices[missing] = prices_of(listing.rows(missing), smile.market, american=False)
    return prices


def _inside(listing: Listing, prices: np.ndarray) -> float:
    return Statistics.within(prices, listing.bid, listing.ask).mean()


def _corrected(forwards: Forwards, solution: CarryFit, prices: np.ndarray) -> CarryFit:
    """The carry once more, now that the smile has shown what the pairs' flat prices lack."""
    if forwards.pairs is None:
        return solution
    pairs = forwards.pairs.on_a_smile(prices, solution.carry)
    found = fit_pairs(pairs, solution.carry, forwards.prior)
    if forwards.prior.amounts:
        while (moved := with_dates_moved(found, forwards.calendar)) is not found:
            found = moved
    return found.solution._replace(covariance=solution.covariance)  # which knows of rival fits


def _targets(
    listing: Listing,
    before: Carry,
    after: Carry,
    europeans: np.ndarray,
    americans: np.ndarray | None,
) -> Targets:
    """The European prices that would mend the misses, once the carry has moved.

    `europeans` and `americans` are the prices on the smile before. How they move with the carry and
    with the volatility is taken from a flat one.
    """
    life, forward = listing.maturity, before.forward(listing.maturity)
    gain = np.maximum(listing.side * (forward - listing.strike), 0)
    time_values = (europeans / before.discount(life) - gain) / forward
    vols = black_deviations(listing.strike / forward, np.maximum(time_values, 1e-7)) / life**0.5
    earlier = flat_prices(listing, vols, before)
    flat = flat_prices(listing, np.array([vols, vols * _VOL_BUMP]), after)
    flat_american, flat_european = flat.american, flat.european
    vegas = np.diff(flat_european, axis=0)[0]
    shares = np.diff(flat_american, axis=0)[0] / np.maximum(vegas, 1e-12 * forward)
    is_outside = listing.side * (listing.strike - before.spot) > 0
    leverage = np.clip(
        np.where(is_outside & (vegas < 1e-5 * forward), 1, shares), _LEAST_LEVERAGE, 1
    )

    european = europeans + flat_european[0] - earlier.european
    if americans is None:
        american = european + flat_american[0] - flat_european[0]
    else:
        american = americans + flat_american[0] - earlier.american
    wanted = european + (listing.mid - american) / leverage
    return Targets(wanted, leverage, np.full(len(wanted), True))


def prices_of(
    listing: Listing, market: LocalVol, american: bool, method: Grid | None = None
) -> np.ndarray:
    payoff, exercise = Vanilla(listing.strike, listing.is_call), American if american else European
    option = Option(payoff, listing.maturity, exercise())
    return np.asarray(price(option, lengthened(market), method))


def lengthened(market: LocalVol) -> LocalVol:
    """The same market with 64 dates or more, and a dividend, so that all chains compile alike."""

    def longer(table: np.ndarray, are_times: bool = False) -> np.ndarray:
        extra = np.arange(1, 65 - len(table))
        return np.concatenate(
            [table, table[-1] + 100.0 * extra if are_times else table[0 * extra - 1]]
        )

    def longer_curve(curve: Curve) -> Curve:
        times, values = np.asarray(curve.times), np.asarray(curve.values)
        return updated(curve, times=longer(times, True), values=longer(values))

    market = on_host(market)
    curves = {name: longer_curve(getattr(market, name)) for name in ("rate", "div_yield")}
    tables = {name: longer(getattr(market, name)) for name in ("levels", "vols")}
    none = assembled(Dividends, times=market.times[-1:], amounts=np.zeros(1), model="escrowed")
    dividends = market.dividends or none
    return updated(
        market,
        times=longer(np.asarray(market.times), True),
        dividends=dividends,
        **curves,
        **tables,
    )
