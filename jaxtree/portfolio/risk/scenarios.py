"""Scenarios of the spots: a history's own returns, or a sample with matched moments.

A return includes the dividends, as that of an adjusted close does. So a spot moves by less.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxtree.calibration.moments.history import History
from jaxtree.calibration.moments.many_scenarios import match_scenarios
from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Vanilla
from jaxtree.core.rules import on_host
from jaxtree.io.positions.joining import whole_market
from jaxtree.io.positions.scenario_files import ScenarioSet, columns_of
from jaxtree.markets.market import as_market
from jaxtree.markets.moments import Moments
from jaxtree.markets.one_asset import OneAsset
from jaxtree.portfolio.positions.ledger import Ledger
from jaxtree.portfolio.positions.moving import income
from jaxtree.pricing.price import price

_FEWEST_RETURNS = 20
_LIKE_A_SPLIT = np.log(1.9)
_STRIKES, _DEVIATIONS = 400, 8
"""The options from which a market's moments are summed, and how far out they reach."""


def step_of(history: History) -> int:
    """The usual days from one price to the next."""
    gaps = np.diff(history.dates) / np.timedelta64(1, "D")
    return max(1, round(float(np.median(gaps)))) if len(gaps) else 1


def _span(history: History, days: float) -> tuple[int, float, float]:
    """The steps that come nearest, by how much to stretch them, and the years that this makes.

    Up to five, a step from one trading day to the next counts as a day, although weekends make it
    longer.
    """
    step, elapsed = (
        step_of(history),
        (history.dates[-1] - history.dates[0]) / np.timedelta64(1, "D"),
    )
    mean_step = float(elapsed) / (len(history.dates) - 1)
    stride = max(1, round(days / mean_step), min(round(days), 5) if step == 1 else 0)
    stretch = days / (stride * step)
    if abs(stretch - 1) < 0.1 or (step == 1 and days >= 1):
        stretch = 1.0
    return stride, stretch, stride * stretch * mean_step / 365.25


def historical(ledger: Ledger, history: History, days: float) -> ScenarioSet:
    """The returns over every span of so many days, which may overlap."""
    own, covered, notes = _own_history(ledger, history)
    stride, stretch, _ = _span(own, days)
    logs = np.sqrt(stretch) * np.log(own.prices[stride:] / own.prices[:-stride])
    if len(logs) < _FEWEST_RETURNS:
        raise ValueError(f"the history has {len(logs)} spans of {days:g} days: give a longer one")
    if stretch != 1:
        notes.append(f"scaled returns over {days / stretch:g} days to {days:g} by the root of time")
    steps = f"{stride} steps" if stride > 1 else "one step"
    names = list(map(str, own.dates[stride:].astype("datetime64[D]")))
    first = own.dates[0].astype("datetime64[D]")
    source = f"the {len(names):,} returns over {steps} from {first} to {names[-1]}"
    return _of_returns(ledger, np.expm1(logs), covered, days, names, source, notes)


def matched(
    ledger: Ledger, history: History | None, days: float, count: int, of_chains: bool, seed: int
) -> ScenarioSet:
    """With the history's correlations, and the other moments of it or else of the markets."""
    names, years, notes = np.array(ledger.underlyings, object), days / 365, []
    if history is not None:
        own, covered, notes = _own_history(ledger, history)
        past = on_host(own.moments(_span(own, days)[2], compounding="continuous"))
        table, corr = np.array([past.mean, past.std, past.skew, past.kurt]), past.corr
    elif of_chains and len(names) == 1:
        table, corr, covered = np.full((4, 1), np.nan), np.eye(1), np.ones(1, bool)
    else:
        raise ValueError("matched scenarios need a history for their correlations (--history)")
    for index, name in enumerate(names[covered] if of_chains else ()):
        if (implied := _implied_moments(ledger, name, years)) is not None:
            table[:, index] = implied
        elif history is None:
            raise ValueError(f"{name} has no market with a volatility: give one, or a history")
        else:
            notes.append(f"{name} has no market with a volatility, and keeps its history's moments")
    mean, std, skew, kurt = table
    target = Moments(mean, std, skew, kurt, corr, "continuous")
    sample = match_scenarios(target, count, key=jax.random.key(seed))
    source = f"{count:,} scenarios with the moments of the {'chains' if of_chains else 'history'}"
    labels = [str(number) for number in range(1, count + 1)]
    return _of_returns(ledger, np.expm1(sample.returns), covered, days, labels, source, notes)


def _own_history(ledger: Ledger, history: History) -> tuple[History, np.ndarray, list[str]]:
    """The underlyings' columns, on the dates that have all their prices."""
    names, notes = ledger.underlyings, []
    found = columns_of(history.names, names)
    if not found and len(names) == len(history.names) == 1:
        found = {names[0]: 0}
        notes.append(f"took the history of {history.names[0]} for {names[0]}")
    if not found:
        raise ValueError(
            f"the history has {', '.join(history.names[:20])}, and the portfolio "
            f"{', '.join(names[:20])}: name its columns after the underlyings"
        )
    prices = history.prices[:, list(found.values())]
    complete = (prices > 0).all(1)
    if complete.sum() <= _FEWEST_RETURNS:
        raise ValueError(f"{complete.sum()} dates of the history have every price: give more")
    if complete.mean() < 0.9:
        notes.append(
            f"only {complete.sum():,} of the history's {len(prices):,} dates have every price"
        )
    own = dataclasses.replace(
        history, dates=history.dates[complete], prices=prices[complete], names=tuple(found)
    )
    jumps = abs(np.diff(np.log(own.prices), axis=0))
    for column in np.flatnonzero(jumps.max(0) > _LIKE_A_SPLIT):
        day = own.dates[1 + jumps[:, column].argmax()].astype("datetime64[D]")
        notes.append(f"{own.names[column]} halves or doubles on {day}: is it adjusted for splits?")
    return own, np.array([name in found for name in names]), notes


def _of_returns(
    ledger: Ledger,
    returns: np.ndarray,
    covered: np.ndarray,
    days: float,
    names: list[str],
    source: str,
    notes: list[str],
) -> ScenarioSet:
    spot, count = np.zeros((len(returns), len(covered))), len(returns)
    spot[:, covered] = np.maximum(returns - _paid(ledger, days / 365)[covered], -1)
    if ledger.options:
        notes = [
            *notes,
            "the value at risk holds volatilities fixed; your own scenarios can move them",
        ]
    lives, probs = np.full(count, float(days)), np.full(count, 1 / count)
    return ScenarioSet(names, spot, 0 * spot, lives, probs, covered, source, notes)


def _paid(ledger: Ledger, years: float) -> np.ndarray:
    """The share of its spot that each underlying pays meanwhile; the most, if its rows differ."""
    shares = np.full(len(ledger.underlyings), -np.inf)
    for group in (*ledger.options, *ledger.outrights):
        if isinstance(market := group.market, OneAsset):
            own = income(market, market.spot, np.full(1, years)) / market.spot
            np.maximum.at(shares, group.assets[:, 0], own)
    return np.where(np.isfinite(shares), shares, 0)


def _implied_moments(ledger: Ledger, name: str, years: float) -> list[float] | None:
    """Of the log return, from calls and puts of every strike (Bakshi, Kapadia and Madan, 2003).

    Before the first expiry the quotes say nothing of the shape, so that expiry's is taken.
    """
    if (quoted := ledger.market_of(name)) is None or not quoted.has_vol:
        return None
    fit: Any = whole_market(quoted, ledger.date)
    first = fit.report.listing.maturity.min() if hasattr(fit, "report") else 0.0
    life = np.array(max(years, first))
    market = on_host(fit.underlying(life) if hasattr(fit, "report") else as_market(fit))
    variance, forward = (
        np.asarray(f(life)).item() for f in (market.variance, market.forward_price)
    )
    if not variance > 0:
        return None
    edges = np.linspace(-_DEVIATIONS, _DEVIATIONS, _STRIKES + 1) * np.sqrt(variance)
    logs = (edges[1:] + edges[:-1]) / 2
    prices = np.asarray(price(Option(Vanilla(forward * np.exp(logs), logs > 0), life), market))
    weights = prices * np.diff(edges) / (forward * np.exp(logs + market.log_discount(life)))
    # E f(x) is the integral of (f'' - f') / K times the price, for x the log of K over the forward.
    mean, second, third, fourth = (
        weights @ (n * (n - 1) * logs ** max(n - 2, 0) - n * logs ** (n - 1)) for n in (1, 2, 3, 4)
    )
    spread = second - mean**2
    skew = (third - 3 * mean * second + 2 * mean**3) / spread**1.5
    kurt = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / spread**2
    share = np.asarray(market.variance(np.array(years))).item() / variance
    growth = -np.asarray(market.log_discount(np.array(years))).item()
    return [growth + share * mean, np.sqrt(share * spread), skew, max(kurt, 3 + 1.7 * skew**2)]
