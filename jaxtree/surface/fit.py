"""The whole way from a chain to a local volatility.

1. Every live two-sided quote is listed (`listing.py`).
2. Parity gives the forwards and the discount factors (`carry.py`).
3. The volatility is fitted on the implied tree, from each expiry to the next (`bootstrap.py`).
4. American quotes take turns between the last two (`american.py`).
"""

import datetime
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import DigitalCall
from jaxtree.core.precision import in_float64
from jaxtree.core.rules import Rule, enforce, on_host, one_of
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers, assembled
from jaxtree.implied.chain import EXERCISES, Chain, Day
from jaxtree.implied.smile import model_vols
from jaxtree.markets.curves import Curve, as_term
from jaxtree.markets.dividends import Dividends, as_dividends
from jaxtree.markets.local_vol import LocalVol
from jaxtree.pricing.price import price
from jaxtree.surface.american import Fitted, fit_american, prices_of
from jaxtree.surface.bootstrap import Targets, bootstrap, refitted
from jaxtree.surface.carry import USUAL_RATE, Carry, Freedom, curve_of, from_parity
from jaxtree.surface.listing import Listing, Quoted, day_of, looks_american
from jaxtree.surface.report import SurfaceReport

Payments = Dividends | Mapping[Any, float] | Iterable[tuple[Any, float]]

_YIELD_STEP, _SPOT_DOUBT = 0.03, 1e-4
"""The usual change of a yield from one expiry to the next, and the error of a quoted spot."""

_STALE_SPOT, _ABSURD_YIELD = 1e-3, 0.25
"""A spot is stale if it is so far from the forwards, and only such a yield would explain it."""

_POOR_FIT = 0.7
"""With a smaller share of the quotes inside their spreads, some input is likely wrong."""


class SurfaceFit(NamedTuple):
    """What a whole chain implies. The verbs and `Correlated` take it in place of its `market`."""

    market: LocalVol
    date: datetime.date
    report: SurfaceReport

    def __repr__(self) -> str:
        listing = self.report.listing
        return (
            f"<SurfaceFit of {self.date}: {len(listing.bid):,} {self.report.exercise.capitalize()} "
            f"quotes at {len(listing.maturities)} maturities, {self.report.inside:.1%} inside>"
        )

    def forward(self, maturity: Numbers) -> np.ndarray:
        return Carry.of(self.market).forward(np.asarray(maturity, float))

    def discount(self, maturity: Numbers) -> np.ndarray:
        return Carry.of(self.market).discount(np.asarray(maturity, float))

    @in_float64
    def implied_vol(self, strike: Numbers, maturity: Numbers) -> Array:
        """Black's volatility of a European option; `maturity` is in years. They broadcast."""
        return model_vols(self.market, strike, maturity)

    @in_float64
    def density(self, level: Numbers, maturity: Numbers) -> Array:
        """The risk-neutral density of the price at `maturity`, per price unit."""
        level, life = np.broadcast_arrays(np.asarray(level, float), np.asarray(maturity, float))
        width = level * np.sqrt(on_host(self.market).variance(life)) / 50
        edges = np.maximum([level - width, level + width], 0)
        below, above = np.asarray(price(Option(DigitalCall(edges), life), self.market))
        density = (below - above) / np.maximum(2 * width * self.discount(life), 1e-300)
        return jax.device_put(np.maximum(density, 0))

    @in_float64
    def market_for(self, mids: Float[Array, " quotes"]) -> LocalVol:
        """The market fitted to other mids, in the order of `report.quotes`; differentiable in them.

        The spreads, the forwards and discount factors, and which quotes are stale stay as they are.
        """
        if (mids := as_numbers("mids", mids, 1)).shape != self.report.model.shape:
            raise ValueError(f"mids has shape {mids.shape}: give {len(self.report.model)} prices")
        return refitted(self.market, self.report.listing, self.report.targets, jnp.asarray(mids))


@in_float64
def fit_surface(
    chain: Chain,
    *,
    date: Day | None = None,
    spot: float | None = None,
    rate: float | Curve | None = None,
    dividends: Payments | None = None,
    div_yield: float | Curve | None = None,
    exercise: str | None = None,
) -> SurfaceFit:
    """One arbitrage-free tree for all the quotes of a date, after Andreasen and Huge (2011).

    Args:
        date: of the quotes; by default the chain's first.
        spot: by default the chain's, unless the quotes show it to be stale.
        rate, div_yield: continuous, per year. By default each is a curve that parity implies; with
            `dividends`, the yield is the cost of borrowing the asset.
        dividends: `Dividends`, or pairs of an ex-dividend date and an amount, as `read_dividends`
            gives. Without them, those of an American chain are found in its forwards.
        exercise: "european" or "american"; None follows the file, or else the quotes.
    """
    if not isinstance(chain, Chain):
        raise TypeError(f"chain is a {type(chain).__name__}: give what read_chain returns")
    if spot is not None and not 0 < spot < np.inf:
        raise ValueError(f"spot is {spot}: give a positive price")
    chain = chain.on_one_day(date)
    day = day_of(chain, spot)
    listing, notes, known = day.listing.rows(day.plain), day.notes, _dividends(dividends, chain)
    if dividends is not None and known is None:
        notes.append(f"none of the dividends comes after {day.date}")
    if (style := exercise or day.exercise) is None:
        is_american = day.spot is not None and looks_american(listing, day.spot, bool(known))
        style = "american" if is_american else "european"
        notes.append(f"took the quotes as {style.capitalize()} (--exercise)")
    american = one_of("exercise", style, EXERCISES) == "american"
    if day.spot is None and (american or not len(listing.pairs()[0])):
        raise ValueError("these quotes need the spot: pass it (spot= or --spot)")

    usual = {"rate": (rate, USUAL_RATE), "div_yield": (div_yield, 0.0)}
    rates, yields = (_curve(name, *terms, listing) for name, terms in usual.items())
    carry = Carry(np.array(day.spot or _level(listing), float), rates, yields, known)
    if known is not None and known.model != "proportional":
        due = np.sum(known.amounts * (known.times <= listing.maturity.max()))
        if due >= 2 * carry.spot or np.max(known.amounts) >= carry.spot:
            raise ValueError(f"the dividends come to {due:g}, beyond the spot: check their units")
    doubt = 0.0 if spot else _SPOT_DOUBT
    freedom = Freedom(doubt, rate is None, _YIELD_STEP * (div_yield is None))
    if not len(listing.pairs()[0]) and (rate is None or div_yield is None):
        notes.append("no strike has both a call and a put, so the forwards are a guess (--rate)")
    if american:
        found = fit_american(listing, carry, freedom, dividends is None and div_yield is None)
    else:
        found = _fit_european(listing, carry, freedom, day.spot is not None)
    if day.spot is None or abs(found.market.spot.item() / day.spot - 1) > _STALE_SPOT / 4:
        instead = "" if day.spot is None else f", not the file's {day.spot:g}"
        notes.append(
            f"took the spot that the quotes imply, {found.market.spot:g}{instead} (--spot)"
        )
    return _reported(found, day, style, found_dividends=dividends is None)


def _fit_european(listing: Listing, start: Carry, freedom: Freedom, has_spot: bool) -> Fitted:
    """Once more without any expiry that turns out to be stale, whose parity is so too."""
    trusted, ones = np.full(len(listing.bid), True), np.ones(len(listing.bid))
    while True:
        carry = _european_carry(listing.rows(trusted), start, freedom, has_spot)
        market, prices, used = bootstrap(listing, carry, Targets(listing.mid, ones, trusted))
        fitted = np.isin(listing.maturity, listing.maturity[used])
        if fitted.all() or not trusted.all():
            return Fitted(market, prices, Targets(listing.mid, ones, used))
        trusted = fitted


def _european_carry(listing: Listing, start: Carry, freedom: Freedom, has_spot: bool) -> Carry:
    carry = from_parity(listing, start, freedom._replace(spot=0.0 if has_spot else 1.0))
    yields, first = np.asarray(carry.div_yield.values), listing.maturities[0]
    excess = abs(yields[0] - np.median(yields[1:] if len(yields) > 1 else 0))
    if freedom.spot and has_spot and excess > max(_ABSURD_YIELD, _STALE_SPOT / first):
        return from_parity(listing, start, freedom._replace(spot=1.0))
    return carry


def _reported(found: Fitted, day: Quoted, style: str, found_dividends: bool) -> SurfaceFit:
    """The quotes that were left out of the fit are priced too."""
    listing, market, notes = day.listing, found.market, day.notes
    model, ones = np.full(len(day.plain), np.nan), np.ones(len(day.plain))
    targets = Targets(listing.mid, ones, ones < 0)
    for whole, part in zip((model, *targets), (found.prices, *found.targets), strict=True):
        whole[day.plain] = part
    if (missing := np.isnan(model)).any():
        model[missing] = prices_of(listing.rows(missing), market, style == "american")
    idle = day.plain & ~np.isin(listing.maturity, listing.maturity[targets.used])
    if idle.any():
        expiries = ", ".join(map(str, np.unique(listing.expiry[idle])))
        notes.append(f"left out {expiries}: no time value, or out of order with other expiries")
    if found_dividends and (paid := on_host(market.dividends)) is not None:
        drops = [
            f"{amount:.3g} on {day.date + datetime.timedelta(np.ceil(365 * time - 0.01))}"
            for time, amount in zip(paid.times, paid.amounts, strict=True)
            if amount > 1e-4 * market.spot
        ]
        notes += [f"found dividends of about {', '.join(drops)} (--dividends)"] * bool(drops)
    report = SurfaceReport(listing, model, targets, style, day.dropped, tuple(notes))
    if report.inside < _POOR_FIT:
        doubt = "the fit is poor: check the spot, the exercise, and any rate or dividends given"
        report = report._replace(notes=(*notes, doubt))
    return SurfaceFit(market, day.date, report)


def _curve(name: str, given: float | Curve | None, usual: float, listing: Listing) -> Curve:
    term = as_term(name, usual if given is None else given)
    if (term.values.ndim - 1 if isinstance(term, Curve) else term.ndim) > 0:
        raise ValueError(f"{name} has batch axes: give one number or one Curve")
    curve = curve_of(term, listing.maturities)
    enforce([Rule(name, curve.values, abs(curve.values) < 2, "give a fraction, such as 0.05")])
    return curve


def _level(listing: Listing) -> float:
    """Roughly the first forward."""
    calls, puts = listing.pairs()
    first = listing.maturity[calls] == listing.maturity[calls].min()
    return float(np.median((listing.strike[calls] + listing.mid[calls] - listing.mid[puts])[first]))


def _dividends(given: Payments | None, chain: Chain) -> Dividends | None:
    """In NumPy. Dates on or before the quotes' are past."""
    if given is not None and not isinstance(given, Dividends):
        try:
            pairs = [(when, float(paid)) for when, paid in _items(given)]
        except (TypeError, ValueError):
            raise TypeError(
                f"dividends is {given!r}: give Dividends, or pairs of a date and an amount"
            ) from None
        times = np.array([chain.years_to_the_open(when) for when, _ in pairs])
        given = Dividends(times[times > 0], np.array([paid for _, paid in pairs])[times > 0])
    if (paid := on_host(as_dividends(given))) is None:
        return None
    if paid.times.ndim > 1 or paid.amounts.ndim > 1:
        raise ValueError("dividends has batch axes: give one list")
    times, amounts = (np.array(a, float) for a in np.broadcast_arrays(paid.times, paid.amounts))
    model = "proportional" if paid.model == "proportional" else "escrowed"
    return assembled(Dividends, times=times, amounts=amounts, model=model)


def _items(given: Any) -> Iterable[tuple[Any, float]]:
    return given.items() if hasattr(given, "items") else given
