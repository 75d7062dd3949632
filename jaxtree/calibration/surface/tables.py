"""A surface through a table of implied volatilities.

Each becomes a quote of the option out of the money, with a bid and an ask `TOLERANCE` from it.
The forwards are not in a table, and so are those of the spot, rate and dividends that are given.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxtree.calibration.black import black_time_values
from jaxtree.calibration.chains.chain import Day
from jaxtree.calibration.chains.listing import Listing
from jaxtree.calibration.chains.roots import underlying_of
from jaxtree.calibration.chains.vol_table import VolTable
from jaxtree.calibration.forwards.carry import Carry
from jaxtree.calibration.forwards.dividends import Payments, given_dividends
from jaxtree.calibration.forwards.fit import given_curve
from jaxtree.calibration.forwards.schedules import ExpiryCalendar
from jaxtree.calibration.notes import as_warning
from jaxtree.calibration.surface.american import prices_of
from jaxtree.calibration.surface.arbitrage import TablePoints
from jaxtree.calibration.surface.bootstrap import SmileSearch, Targets, bootstrap, timed
from jaxtree.calibration.surface.moves import with_timing
from jaxtree.calibration.surface.report import Arbitrage, SurfaceReport
from jaxtree.calibration.surface.smile import TableSlice
from jaxtree.calibration.surface.timing import Timing
from jaxtree.core.host import namespace, unless_traced
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers
from jaxtree.markets.curves import Curve
from jaxtree.markets.local_vol import LocalVol

TOLERANCE = 5e-4
"""In volatility: 0.05 points."""

_MOST_DEVIATIONS, _MOST_NAMED = 6.5, 8
"""Further from the forward, an option is worth less than 1e-10 of it, and tells nothing."""


class PricedTable(NamedTuple):
    """The points of one date as quotes, by maturity and strike."""

    chain: VolTable
    listing: Listing
    points: TablePoints
    carry: Carry
    dropped: dict[str, int]
    notes: list[str]


def priced(
    table: VolTable,
    date: Day | None,
    spot: float | None,
    rate: float | Curve | None,
    dividends: Payments | None,
    div_yield: float | Curve | None,
) -> PricedTable:
    table = table.on_one_day(date)
    if not (alive := table.maturity > 0).any():
        raise ValueError(f"no expiry of the table comes after {table.date[0]}: check --date")
    table, dropped = table.rows(alive), table.unread | {"expired": int((~alive).sum())}
    if len(roots := np.unique(table.root)) > 1 and len(set(map(underlying_of, roots))) > 1:
        raise ValueError(f"the table has {', '.join(roots[:8])}: choose one (root= or --root)")
    if spot is None and not (table.spot > 0).any():
        raise ValueError("a table of volatilities needs the spot: pass it (spot= or --spot)")
    if not 0 < (spot := float(np.nanmedian(table.spot)) if spot is None else spot) < np.inf:
        raise ValueError(f"spot is {spot}: give a positive price")
    table, lives = _in_prices(table, spot), table.maturity
    columns = table.expiry, lives, table.root, table.is_call, table.strike, table.bid, table.ask
    listing = Listing(*columns).rows(np.argsort(lives))
    paid = given_dividends(dividends, table, ExpiryCalendar.of(table, listing))
    curves = given_curve("rate", rate, 0, listing), given_curve("div_yield", div_yield, 0, listing)
    carry, notes = (
        Carry(np.array(spot, float), *curves, paid.dividends),
        [*table.notes, *paid.notes],
    )
    if rate is None:
        notes.append("a table has no forwards: took a rate of 0 (--rate)")
    forward = carry.forward(lives)
    strike = table.strike * (forward if table.basis == "forward" else 1)
    near = abs(np.log(strike / forward)) < _MOST_DEVIATIONS * table.vol * np.sqrt(lives)
    if not near.any():
        raise ValueError(f"spot is {spot:g} and the strikes {strike.min():g} to {strike.max():g}")
    kept, first, point = np.unique(np.column_stack([lives, strike])[near], True, True, axis=0)
    vols = np.bincount(point, table.vol[near]) / np.bincount(point)
    _refuse_repeats(table.rows(near), point)
    dropped |= {"too far out to have a price": int((~near).sum())}
    dropped |= {"averaged with another at its strike": len(point) - len(kept)}
    (lives, strike), own, forward = kept.T, table.rows(near).rows(first), forward[near][first]
    points = TablePoints(lives, strike / forward, vols, TOLERANCE)
    deviations = np.maximum(vols + TOLERANCE * np.array([[-1], [1]]), vols / 2) * np.sqrt(lives)
    quotes = carry.discount(lives) * forward * black_time_values(points.strikes, deviations)
    listing = Listing(own.expiry, lives, own.root, strike >= forward, strike, *quotes)
    return PricedTable(
        table, listing, points, carry, {k: n for k, n in dropped.items() if n}, notes
    )


def _refuse_repeats(table: VolTable, point: np.ndarray) -> None:
    """Only a call and a put may give one point two volatilities."""
    order = np.lexsort((table.is_call, point))
    same = (np.diff(point[order]) == 0) & (np.diff(table.is_call[order].astype(int)) == 0)
    for row in order[:-1][same & (abs(np.diff(table.vol[order])) > TOLERANCE)][:1]:
        place = f"{table.strike[row]:g} for {table.expiry[row]}"
        raise ValueError(f"the table has two volatilities at {place}: remove one")


def _in_prices(table: VolTable, spot: float) -> VolTable:
    """Plain numbers that do not reach the spot are per cent of it, or shares of it."""
    low, high, scale, notes = table.strike.min(), table.strike.max(), 1.0, ()
    if table.basis == "spot":
        scale = spot
    elif (
        table.basis != "forward"
        and not low <= spot <= high
        and (table.basis is None or 100 in table.strike)
    ):
        whole = next((whole for whole in (100, 1) if low <= whole <= high), None)
        scale = spot / (whole or spot)
        notes = (
            () if whole is None else (f"took the strikes as moneyness, with the spot at {whole}",)
        )
    elif table.basis is None and 100 in table.strike and abs(spot - 100) > 1e-9:
        notes = (
            as_warning("took the strikes as prices: if they are moneyness, write 100% for 100"),
        )
    return dataclasses.replace(table, strike=scale * table.strike, notes=(*table.notes, *notes))


def fit_table(table: PricedTable, timing: Timing) -> tuple[LocalVol, SurfaceReport]:
    listing, carry, culprits = table.listing, table.carry, table.points.culprits()
    sound = ~np.isin(np.arange(len(listing.bid)), list(culprits))
    targets, search = Targets(listing.mid, np.ones(len(sound)), sound), SmileSearch(kind=TableSlice)
    smile = bootstrap(listing, carry, targets, search)
    if not timing.is_listed:  # tenors fall on no day of the week in particular
        timing = timing._replace(days=None if np.isfinite(table.chain.years).any() else timing.days)
    timing = timing.fitted(smile.term, listing)
    smile = smile._replace(market=timing.applied_to(smile.market))
    if timing.events:
        smile = timed(listing, carry, targets, search._replace(timing=timing, guess=smile.market))
    model = smile.prices
    if (missing := np.isnan(model)).any():
        model[missing] = prices_of(listing.rows(missing), smile.market, american=False)
    terms = listing.maturity, listing.strike, table.points.vols
    found = tuple(
        Arbitrage(maturity=life, strike=strike, vol=vol, kind=kind)
        for point, kind in culprits.items()
        for life, strike, vol in [[float(column[point]) for column in terms]]
    )
    missed = int((sound & ((model < listing.bid) | (model > listing.ask))).sum())
    notes = (*table.notes, *_notes(found, missed))
    targets = targets._replace(used=smile.used)
    report = SurfaceReport(
        listing, model, targets, "european", table.dropped, notes, arbitrage=found
    )
    return smile.market, with_timing(report, smile.market, timing)


def _notes(found: tuple[Arbitrage, ...], missed: int) -> list[str]:
    notes = [f"a table's spread is {100 * TOLERANCE:g} volatility points either way"]
    if found:
        named = (f"{a['strike']:g} at {a['maturity']:.3g} years ({a['kind']})" for a in found)
        more = f", and {len(found) - _MOST_NAMED} more" if len(found) > _MOST_NAMED else ""
        notes.append(
            as_warning(f"left out for arbitrage: {', '.join(list(named)[:_MOST_NAMED])}{more}")
        )
    if missed:
        notes.append(as_warning(f"no smooth surface was found through {missed} of the points"))
    return notes


def is_tabled(report: SurfaceReport, strike: Numbers, maturity: Numbers) -> Any:
    """Whether points lie among those of a table that the fit has used."""
    strike, life = (
        unless_traced(as_numbers("strike", strike)),
        unless_traced(as_numbers("maturity", maturity)),
    )
    listing, xp = report.listing.rows(report.targets.used), namespace(strike, life)
    lives, own = (
        listing.maturities,
        [listing.strike[listing.maturity == t] for t in listing.maturities],
    )
    low, high = (xp.interp(life, lives, np.array(list(map(end, own)))) for end in (min, max))
    return (life > 0.999 * lives[0]) & (strike > 0.999 * low) & (strike < 1.001 * high)
