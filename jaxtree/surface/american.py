"""Fitting American quotes, by turns.

1. A first market takes the quotes out of the money as European.
2. Every quote is priced as an American on it, and some are differentiated in all that makes the
   forward. What calls and puts miss by, apart from the volatility, moves the curves (`carry.py`).
3. What they miss by then moves the European prices that the volatility is fitted to.
4. Unless the dividends are known, after two turns the humps in the yield become cash dividends,
   whose amounts and dates move with the curves from then on.
"""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxtree.compilation.programs import program
from jaxtree.contracts.exercise import American, European
from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Vanilla
from jaxtree.core.batches import flatten, map_numbers
from jaxtree.core.rules import on_host
from jaxtree.core.slices import Runner
from jaxtree.core.threads import cores, side_by_side
from jaxtree.core.values import assembled, standard_form, updated
from jaxtree.grid.method import Grid
from jaxtree.markets.curves import Curve
from jaxtree.markets.dividends import Dividends
from jaxtree.markets.local_vol import LocalVol
from jaxtree.pricing.price import price
from jaxtree.surface.bootstrap import Targets, bootstrap
from jaxtree.surface.carry import Carry, Freedom, Slopes, from_parity, improved
from jaxtree.surface.listing import Listing

_TURNS, _TURNS_WITH_A_YIELD = 8, 2
"""The most turns, and those before humps in the yield become dividends."""
_SETTLED = 0.1
"""The turns end once 19 prices in 20 move by less than this share of their half-spreads."""

_SAMPLES, _TILE = 8, 16
"""The strikes of an expiry that are differentiated, and the options that are so at once."""

_LEAST_LEVERAGE = 0.05
"""A quote that is nearly exercised has no vega, and its miss must not be divided by 0."""

_QUARTER, _LEAST_DROP, _BORROW_STEP = 91 / 365, 4e-4, 0.004
"""The usual time between dividends; the least share of the spot that counts as one; and the usual
change of the yield from one expiry to the next, once it is the borrow alone."""


class Fitted(NamedTuple):
    market: LocalVol
    prices: np.ndarray
    targets: Targets


def fit_american(listing: Listing, carry: Carry, freedom: Freedom, find_drops: bool) -> Fitted:
    spot, ones = carry.spot, np.ones(len(listing.bid))
    freedom = freedom._replace(rate_jump=np.inf)  # a dividend that calls escape looks like one
    near = abs(np.log(listing.strike / spot)) < 0.01 + 0.1 * np.sqrt(listing.maturity)
    if near.any():
        carry = from_parity(listing.rows(near), carry, freedom._replace(spot=0, rate=False))
    outside = listing.side * (listing.strike - carry.forward(listing.maturity)) > 0
    outside |= ~np.isin(listing.maturity, listing.maturity[outside])
    targets, earlier = Targets(listing.mid, ones, outside), np.inf
    turn = 0
    while True:
        market, _, used = bootstrap(listing, carry, targets)
        prices = prices_of(listing, market, american=True)
        moved = np.quantile(abs(prices - earlier) / listing.half_spread, 0.95) if turn else np.inf
        if turn == _TURNS or (moved < _SETTLED and not find_drops):
            return Fitted(market, prices, targets._replace(used=used))
        slopes, leverage = _slopes(listing, market, carry)
        (calls, puts), misses = listing.pairs(), (listing.mid - prices) / leverage
        noise = np.hypot(*(listing.half_spread[rows] / leverage[rows] for rows in (calls, puts)))
        apart = Slopes(slopes.expiry[calls], slopes.mix[calls] - slopes.mix[puts], slopes.rows)
        carry = improved(carry, freedom, spot, misses[calls] - misses[puts], noise, apart)
        market, earlier = _with_carry(market, carry), prices
        misses = (listing.mid - prices_of(listing, market, american=True)) / leverage
        targets = Targets(prices_of(listing, market, american=False) + misses, leverage, ones > 0)
        turn += 1
        if find_drops and turn == _TURNS_WITH_A_YIELD:
            (carry, dates), find_drops = _with_drops(carry), False
            freedom = freedom._replace(dates=dates, yield_step=_BORROW_STEP)


def _with_carry(market: LocalVol, carry: Carry) -> LocalVol:
    """The smile keeps its place beside the forward."""
    before = on_host(market)
    after = updated(before, **carry._asdict())
    return updated(after, level_scale=(after.spot - after.escrow) / (before.spot - before.escrow))


def prices_of(listing: Listing, market: LocalVol, american: bool) -> np.ndarray:
    payoff, exercise = Vanilla(listing.strike, listing.is_call), American if american else European
    return np.asarray(price(Option(payoff, listing.maturity, exercise()), _lengthened(market)))


def _lengthened(market: LocalVol) -> LocalVol:
    """The same market with 64 dates or more, and a dividend, so that all chains compile alike."""

    def longer(table: Any, are_times: bool = False) -> np.ndarray:
        extra = np.arange(1, 65 - len(table))
        return np.concatenate(
            [table, table[-1] + 100.0 * extra if are_times else table[0 * extra - 1]]
        )

    def longer_curve(curve: Any) -> Curve:
        return updated(curve, times=longer(curve.times, True), values=longer(curve.values))

    market = on_host(market)
    curves = {name: longer_curve(getattr(market, name)) for name in ("rate", "div_yield")}
    tables = {name: longer(getattr(market, name)) for name in ("levels", "vols")}
    none = assembled(Dividends, times=np.full(1, 1e3), amounts=np.zeros(1), model="escrowed")
    dividends = market.dividends or none
    return updated(
        market, times=longer(market.times, True), dividends=dividends, **curves, **tables
    )


def _slopes(listing: Listing, market: LocalVol, carry: Carry) -> tuple[Slopes, np.ndarray]:
    """Each quote's slopes over its leverage, which is its vega as a share of a European's."""
    lives = listing.maturities
    strikes = np.array([_sample(listing, market, life) for life in lives])
    payoff = Vanilla(strikes[:, None, :], np.array([[False], [True]]))
    option = Option(payoff, lives[:, None, None], American())
    whole = flatten(standard_form(on_host((option, _lengthened(market))), True))

    def one_expiry(index: int) -> LocalVol:
        def own(array: np.ndarray, _: int) -> np.ndarray:
            array = np.broadcast_to(array, (len(lives) * _TILE, *array.shape[1:]))
            return np.array(array[index * _TILE : (index + 1) * _TILE], float)

        return on_host(_gradient(*map_numbers(own, whole)))  # type: ignore[arg-type]

    with side_by_side(one_expiry, range(len(lives)), cores()) as gradients:
        found = jax.tree.map(lambda *arrays: np.concatenate(arrays), *gradients)
    parts = zip(Carry.of(found).parts, carry.parts, strict=True)
    rows = np.hstack([part[:, : len(own)] for part, own in parts]).reshape(len(lives), _TILE, -1)
    vegas = found.vol_shift.reshape(len(lives), 2, _SAMPLES)
    shares = np.clip(vegas / np.maximum(vegas.max(1, keepdims=True), 1e-12), _LEAST_LEVERAGE, 1)

    expiry, place = np.searchsorted(lives, listing.maturity), np.zeros(len(listing.bid))
    for index, own in enumerate(strikes):
        place[expiry == index] = np.interp(listing.strike[expiry == index], own, range(_SAMPLES))
    mix = np.maximum(1 - abs((place + _SAMPLES * listing.is_call)[:, None] - np.arange(_TILE)), 0)
    leverage = (mix * shares.reshape(len(lives), _TILE)[expiry]).sum(1)
    return Slopes(expiry, mix / leverage[:, None], rows), leverage


def _sample(listing: Listing, market: LocalVol, life: float) -> np.ndarray:
    """Strikes that span an expiry's, and are gathered at the money."""
    known, strikes = on_host(market), listing.strike[listing.maturity == life]
    unit = np.sqrt(known.variance(np.array(life)))
    places = np.arcsinh(np.log(strikes / known.spot) / unit)
    low, high = np.clip([places.min() - 0.01, places.max() + 0.01], [-2.8, -2.7], [1.9, 2])
    return known.spot * np.exp(unit * np.sinh(np.linspace(low, high, _SAMPLES)))


@program
def _gradient(option: Option, market: LocalVol) -> LocalVol:
    """Each option has its own copy of the market's numbers, and so its own derivatives."""

    def value(market: LocalVol) -> Array:
        tables = jax.lax.stop_gradient({"levels": market.levels, "vols": market.vols})
        return Grid(96, 24).value(option, updated(market, **tables), Runner()).sum()

    return jax.grad(value)(market)


def _with_drops(carry: Carry) -> tuple[Carry, np.ndarray | None]:
    """The same forwards from a level yield and cash dividends, and the bounds of their dates."""
    ends, yields = np.asarray(carry.div_yield.times), np.asarray(carry.div_yield.values)
    lengths = np.diff(ends, prepend=0)
    short = np.flatnonzero(lengths < _QUARTER / 2)
    days = np.repeat(yields[short], np.ceil(365 * lengths[short]).astype(int))
    borrow = np.quantile(days, 0.4) if len(days) else min(0.0, yields.min())
    drops = -np.expm1((borrow - yields) * lengths)
    humps = np.flatnonzero(drops > _LEAST_DROP + 0.002 * lengths)
    # Calls are exercised before a dividend on their last day, so most of it shows only in the next.
    found, hidden = [], np.setdiff1d(np.intersect1d(humps, short) - 1, -1)
    for span in np.union1d(humps, hidden):
        start, count = ends[span] - lengths[span], max(1, round(float(lengths[span]) / _QUARTER))
        edges = np.linspace(start, ends[span], count + 1)
        for first, last in itertools.pairwise(edges):
            time = found[-1][0] + _QUARTER if found else first + 0.75 * (last - first)
            time += _QUARTER * max(0, round(((first + last) / 2 - time) / _QUARTER))
            if span in hidden:
                time = last
            bounds = first + (last - first) / 50, last - (last - first) / 1e3
            found.append((np.clip(time, *bounds), max(drops[span], _LEAST_DROP) / count, *bounds))
        yields = np.where(np.arange(len(ends)) == span, borrow, yields)
    if not found:
        return carry, None
    times, shares, *dates = np.transpose(found)
    amounts = shares * carry.forward(dates[0])
    dividends = assembled(Dividends, times=times, amounts=amounts, model="escrowed")
    level = updated(carry.div_yield, values=yields)
    return carry._replace(div_yield=level, dividends=dividends), np.array(dates)
