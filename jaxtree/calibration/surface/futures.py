"""Chains in which each expiry, or each run of them, is on a future of its own.

1. Parity gives each expiry's future, roughly.
2. Scaled to one future, the quotes are those of one asset, and show the rates and the exercise.
3. Each future is then fitted alone, with those rates as its yield.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.calibration.black import black_deviations
from jaxtree.calibration.chains.chain import Chain
from jaxtree.calibration.chains.listing import Listing, QuotedDay, quoted_day
from jaxtree.calibration.chains.roots import FUTURES, VOLATILITY_INDEX, known_exercise
from jaxtree.calibration.forwards.fit import Forwards, fit_forwards
from jaxtree.calibration.notes import as_warning
from jaxtree.calibration.surface.bootstrap import Targets, refitted
from jaxtree.calibration.surface.moves import with_timing
from jaxtree.calibration.surface.report import SurfaceReport
from jaxtree.calibration.surface.timing import Timing
from jaxtree.core.rules import on_host
from jaxtree.core.values import updated
from jaxtree.markets.curves import Curve
from jaxtree.markets.dividends import Dividends
from jaxtree.markets.futures import FuturesStrip
from jaxtree.markets.local_vol import LocalVol

_APART, _WITHOUT_PARITY, _SAME = 3e-3, 1e-2, 5e-4
"""The rows' prices name several futures if they differ by the first share, or by the second where
no pair can confirm them. Two forwards within the last are one."""

_NO_CARRY = 0.01
"""A forward that outgrows its row's price by more in a year is that of a stock."""

FitOne = Callable[[Forwards, Timing], tuple[LocalVol, SurfaceReport]]


class _Expiries(NamedTuple):
    """For each: the underlying's price in its rows, the one that parity gives, and Black's
    deviation near the money. What is not known is NaN."""

    lives: np.ndarray
    quoted: np.ndarray
    implied: np.ndarray
    deviations: np.ndarray

    @classmethod
    def of(cls, chain: Chain) -> "_Expiries":
        listing, lives = quoted_day(_without_spot(chain), None).listing, chain.maturity
        quoted = [_median(chain.spot[lives == life]) for life in listing.maturities]
        found = [_at_the_money(listing.rows(listing.maturity == t)) for t in listing.maturities]
        return cls(listing.maturities, np.array(quoted), *np.transpose(found))

    @property
    def futures(self) -> np.ndarray:
        return np.where(np.isnan(self.implied), self.quoted, self.implied)


def has_futures(chain: Chain) -> bool:
    """By the root; or if the rows' underlying changes with the expiry, just as the forwards do."""
    root = str(chain.root[0])
    if VOLATILITY_INDEX.fullmatch(root) or FUTURES.fullmatch(root):
        return True
    spots = chain.spot[chain.spot > 0]
    if known_exercise(root) or chain.zone[0] == "UTC" or not len(spots):
        return False
    if spots.max() < (1 + _APART) * spots.min():
        return False
    expiries = _Expiries.of(chain)
    quoted = np.log(expiries.quoted[expiries.quoted > 0])
    spread, gaps = np.ptp(quoted) if len(quoted) else 0, np.log(expiries.implied / expiries.quoted)
    if np.isnan(gaps).all():
        return bool(spread > _WITHOUT_PARITY)
    allowed = np.minimum(spread / 4, np.maximum(spread / 20, _SAME + _NO_CARRY * expiries.lives))
    return bool(spread > _APART and np.nanquantile(abs(gaps) / allowed, 0.8) < 1)


def fit_futures(
    chain: Chain, rate: float | Curve | None, exercise: str | None, timing: Timing, fit: FitOne
) -> tuple[FuturesStrip, SurfaceReport]:
    """`chain` has one date, and `fit` fits one underlying."""
    expiries, lives = _Expiries.of(chain), chain.maturity
    chain = dataclasses.replace(chain, lead=chain.leads())  # so that no part changes its lives
    if (unknown := ~(expiries.futures > 0)).all():
        raise ValueError("no expiry has a call and a put at one strike, or its future's price")
    expiries = _Expiries(*(column[~unknown] for column in expiries))
    pooled = _pooled(chain.rows(np.isin(lives, expiries.lives)), expiries, rate, exercise)
    carry = {
        "rate": pooled.carry.rate,
        "div_yield": pooled.carry.rate,
        "dividends": Dividends([], []),
    }
    markets, reports, spans, failures = [], [], [], []
    for run in _runs(expiries, str(chain.root[0])):
        own = chain.rows(np.isin(lives, expiries.lives[run]))
        spot = None if np.isfinite(expiries.implied[run]).any() else float(expiries.quoted[run[0]])
        try:
            forwards = fit_forwards(
                _without_spot(own), spot=spot, exercise=pooled.exercise, **carry
            )
            market, report = fit(forwards, Timing())
        except ValueError as error:
            failures.append(as_warning(f"left out {own.expiry[0]}: {error}"))
            continue
        markets.append(_per_trading_year(market, timing))
        reports.append(report)
        spans.append(expiries.lives[run[[0, -1]]])
    if not markets:
        raise ValueError(failures[0].removeprefix(as_warning("")))
    strip = FuturesStrip(markets, spans, markets[0].rate, clock=timing.clock)
    prices = ", ".join(f"{market.spot:.6g}" for market in markets)
    notes = [*pooled.day.notes, *(n for n in pooled.notes if "--exercise" in n), *failures]
    notes += pooled.solution.left_open(pooled.prior._replace(div_yield=False), lives.max())
    notes.append(f"took the expiries to be on {len(markets)} futures, at {prices} (--no-futures)")
    report = _joined(reports, notes, quoted_day(_without_spot(chain), None))
    return strip, with_timing(report, strip, timing)


def refitted_strip(
    strip: FuturesStrip, listing: Listing, targets: Targets, mids: Array
) -> FuturesStrip:
    """`refitted`, for each future."""
    known, vols = on_host(strip), []
    for first, last in np.unique(known.expiries, axis=0):
        own = known.expiries[:, 1] == last
        rows = (listing.maturity >= first) & (listing.maturity <= last)
        tables = {name: getattr(known, name)[own] for name in ("times", "levels", "vols")}
        market = updated(strip.future(last), **tables)
        chosen = Targets(*(column[rows] for column in targets))
        vols.append(refitted(market, listing.rows(rows), chosen, mids[rows]).vols)
    return updated(strip, vols=jnp.concatenate(vols))


def _pooled(
    chain: Chain, expiries: _Expiries, rate: float | Curve | None, exercise: str | None
) -> Forwards:
    first = float(expiries.futures[0])
    scale = first / expiries.futures[np.searchsorted(expiries.lives, chain.maturity)]
    scaled = {name: scale * getattr(chain, name) for name in ("strike", "bid", "ask")}
    like_one = dataclasses.replace(chain, spot=first + 0 * scale, **scaled)
    return fit_forwards(
        like_one, spot=first, rate=rate, dividends=Dividends([], []), exercise=exercise
    )


def _runs(expiries: _Expiries, root: str) -> list[np.ndarray]:
    """Neighbours share a future if they have one price, and the variance does not fall."""
    quoted, futures = np.nan_to_num(expiries.quoted), np.log(expiries.futures)
    same = (abs(np.diff(quoted)) <= _SAME * quoted[1:]) & (abs(np.diff(futures)) < _SAME)
    same &= ~(np.diff(expiries.deviations) < 0) & (VOLATILITY_INDEX.fullmatch(root) is None)
    return np.split(np.arange(len(futures)), np.flatnonzero(~same) + 1)


def _per_trading_year(market: LocalVol, timing: Timing) -> LocalVol:
    """All the futures begin today and share a clock, which so cannot keep to each one's times."""
    times = np.asarray(market.times)
    speeds = timing.lengths(times) / np.diff(times, prepend=0)
    return updated(market, vols=np.asarray(market.vols) / np.sqrt(speeds)[:, None])


def _joined(reports: list[SurfaceReport], notes: list[str], day: QuotedDay) -> SurfaceReport:
    def joined(parts: list) -> list[np.ndarray]:
        return list(map(np.concatenate, zip(*parts, strict=True)))

    listing = Listing(*joined([report.listing for report in reports]))
    targets = Targets(*joined([report.targets for report in reports]))
    model = np.concatenate([report.model for report in reports])
    for report in reports:
        own = (note for note in report.notes if note not in day.notes and "--spot" not in note)
        notes += [
            f"{note}, for {report.listing.expiry[0]}" for note in own if "counted" not in note
        ]
    lost = len(day.listing.bid) - len(model)
    dropped = day.dropped | ({"expiry without a future": lost} if lost else {})
    return SurfaceReport(listing, model, targets, reports[0].exercise, dropped, tuple(notes))


def _at_the_money(listing: Listing) -> tuple[float, float]:
    """The forward and the deviation by the three nearest pairs, for one expiry."""
    calls, puts = (listing.mid[rows] for rows in listing.pairs())
    if not len(calls):
        return np.nan, np.nan
    near = np.argsort(abs(calls - puts))[:3]
    strikes, gaps = listing.strike[listing.pairs()[0][near]], (calls - puts)[near]
    slope = np.clip(np.polyfit(strikes, gaps, 1)[0], -1, -0.7) if np.ptp(strikes) else -1
    forward = np.median(strikes - gaps / slope)
    values = np.minimum(calls, puts)[near] / forward
    return forward, np.median(black_deviations(strikes / forward, values))


def _median(prices: np.ndarray) -> float:
    return float(np.median(prices[prices > 0])) if (prices > 0).any() else np.nan


def _without_spot(chain: Chain) -> Chain:
    return dataclasses.replace(chain, spot=np.full(len(chain), np.nan))
