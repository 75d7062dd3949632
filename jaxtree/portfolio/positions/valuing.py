"""Today's value of each position, and the groups in which they are revalued."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxtree.calibration.moments.history import History
from jaxtree.core.batches import flatten, promote
from jaxtree.core.rules import Rule, enforce, on_host
from jaxtree.core.slices import Progress
from jaxtree.core.threads import cores, side_by_side
from jaxtree.core.values import as_numbers, updated
from jaxtree.io.deals.batch import Batch, batches
from jaxtree.io.deals.build_market import build_market
from jaxtree.io.deals.build_method import build_method
from jaxtree.io.deals.build_option import build_option
from jaxtree.io.deals.fields import Deals, Field
from jaxtree.io.deals.fits import Fits
from jaxtree.io.positions.holdings import Holding
from jaxtree.io.positions.instruments import CASH, FUTURE, ON_AN_UNDERLYING, STOCK
from jaxtree.io.positions.joining import not_an_option, own_underlyings
from jaxtree.io.positions.scenario_files import columns_of
from jaxtree.markets.futures import FuturesStrip
from jaxtree.markets.one_asset import OneAsset
from jaxtree.portfolio.books.loading import Positions
from jaxtree.portfolio.books.scheduling import without_failures
from jaxtree.portfolio.positions.forms import lognormal_like
from jaxtree.portfolio.positions.groups import OptionGroup, Outrights
from jaxtree.pricing.defaults import default_method
from jaxtree.pricing.evaluate import on_its_future
from jaxtree.pricing.implied_vol import implied_vol
from jaxtree.pricing.price import price


class Valuation(NamedTuple):
    """For each row: its holding, the price of a unit, and why it has none, or else None."""

    holdings: list[Holding]
    prices: np.ndarray
    errors: np.ndarray
    underlyings: tuple[str, ...]
    options: list[OptionGroup]
    outrights: list[Outrights]
    notes: list[str]


def valued(positions: Positions, history: History | None, progress: Progress | None) -> Valuation:
    """A `history` gives the correlations that a row on several underlyings lacks."""
    holdings, notes = _named(positions), []
    if any(name.startswith("spot ") for own in holdings for name in own.underlyings):
        notes.append("took rows that name no underlying to share one where they share a spot")
    deals = _ready(positions.deals, holdings, history)
    names = [
        own.underlyings for own, error in zip(holdings, deals.errors, strict=True) if not error
    ]
    columns = {name: i for i, name in enumerate(dict.fromkeys(n for own in names for n in own))}
    pending, fits, errors = batches(deals), Fits(), deals.errors.copy()

    def group_of(batch: Batch) -> OptionGroup | Outrights:
        built = build_market(batch, fits)
        notes.extend(built.notes)
        counts = np.array([len(holdings[row].underlyings) for row in batch.rows])
        remedy = f"the market has {built.market.assets}: name each, as in A|B"
        enforce([Rule("the number of underlyings", counts, counts == built.market.assets, remedy)])
        assets = np.array([[columns[n] for n in holdings[row].underlyings] for row in batch.rows])
        if batch.setting("kind", None) in (STOCK, FUTURE):
            return _outrights(batch, built.market, assets)
        return _options(batch, built.market, built.maturity, assets)

    groups: list[Any] = []
    with side_by_side(lambda own: without_failures(group_of, own), pending, cores()) as results:
        for done, (found, failures) in enumerate(results, 1):
            groups += found
            for rows, messages in failures:
                errors[rows] = messages
            if progress is not None:
                progress(done / len(pending))

    prices = np.full(len(holdings), np.nan)
    for group in groups:
        prices[group.rows] = group.price
    for row, own in enumerate(holdings):
        if own.kind == CASH and not own.fault:
            prices[row], errors[row] = 1.0, None
    options = [group for group in groups if isinstance(group, OptionGroup)]
    outrights = [group for group in groups if isinstance(group, Outrights)]
    notes = list(dict.fromkeys(notes))
    return Valuation(holdings, prices, errors, tuple(columns), options, outrights, notes)


def _named(positions: Positions) -> list[Holding]:
    """With an underlying for each row that has a market of its own, or the only one."""
    only = positions.markets.get("")

    def named(row: int, own: Holding) -> Holding:
        if own.underlyings or own.kind not in ON_AN_UNDERLYING:
            return own
        names = own_underlyings(positions.deals, row) if only is None else ["underlying"]
        return own._replace(underlyings=tuple(names))

    return [named(row, own) for row, own in enumerate(positions.holdings.rows)]


def _ready(deals: Deals, holdings: list[Holding], history: History | None) -> Deals:
    """With an error for each row that needs no batch, and a `kind` for stocks and futures."""
    absent, errors = Field.absent(len(deals)), deals.errors.copy()
    fields = {key: deals.fields.get(key, absent).copy() for key in ("kind", "corr")}
    for row, own in enumerate(holdings):
        if own.kind not in ON_AN_UNDERLYING:
            errors[row] = own.fault if own.kind == CASH and own.fault else not_an_option(own)
        errors[row] = errors[row] or own.fault
        if history is not None and own.underlyings[1:] and not fields["corr"].codes[row]:
            _correlate(fields["corr"], row, history, own.underlyings, deals.fields)
    kinds = np.array([own.kind for own in holdings], object)
    for kind in (STOCK, FUTURE):
        rows = np.flatnonzero(kinds == kind)
        fields["kind"].put(rows, [kind], np.zeros(len(rows), int))
    return Deals(deals.fields | fields, errors, deals.lines, deals.ids, deals.unit)


def _correlate(
    corr: Field, row: int, history: History, names: tuple[str, ...], fields: Mapping[str, Field]
) -> None:
    found = columns_of(history.names, names)
    if len(found) == len(names) and "market" in fields and fields["market"].codes[row]:
        matrix = history.select(*(history.names[found[name]] for name in names)).correlation()
        corr.put_numbers(np.array([row]), matrix[None])


def _tile(*values: Any) -> Any:
    return flatten(on_host(promote(values)))


def _options(batch: Batch, market: Any, maturity: float | None, assets: np.ndarray) -> OptionGroup:
    option = build_option(batch, market.assets, maturity)
    method = build_method(batch, option, market, False)
    quote = batch.numbers("quote", None)
    batch.check_all_read()
    own = None if method == default_method(option, market) else method
    market = on_its_future(option, market)
    if quote is not None and "vol" not in batch and getattr(market, "vol", None) is not None:
        found = implied_vol(quote, option, market, own)
        vols, labels = np.asarray(found.vol), found.labels()
        solved = ~np.isnan(vols)
        enforce([Rule("the mark", quote, solved, lambda i: f"no volatility gives it: {labels[i]}")])
        market = updated(market, vol=as_numbers("vol", vols))
    prices = np.broadcast_to(price(option, market, own), len(batch))
    enforce([Rule("the price", prices, np.isfinite(prices), "check the units")])
    return OptionGroup(batch.rows, assets, prices, *_tile(option, market), method=own)


def _outrights(batch: Batch, market: Any, assets: np.ndarray) -> Outrights:
    if not isinstance(market, OneAsset):
        raise ValueError(
            f"a stock or future needs a market of one asset, not {type(market).__name__}"
        )
    if batch.setting("kind") == STOCK:
        return Outrights(batch.rows, assets, *_tile(lognormal_like(market, 0.0)), maturity=None)
    maturity = batch.numbers("maturity", np.zeros(1))
    enforce([Rule("maturity", maturity, maturity >= 0, "give years from now, 0 or more")])
    if isinstance(market, FuturesStrip):  # a future outlives its options
        lasts = np.unique(np.asarray(market.expiries)[:, 1])
        market = market.future(lasts[np.maximum(np.searchsorted(lasts, maturity + 2 / 365) - 1, 0)])
    return Outrights(batch.rows, assets, *_tile(lognormal_like(market, 0.0)), maturity=maturity)
