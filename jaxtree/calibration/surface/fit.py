"""The whole way from a chain to a local volatility.

1. Calls and puts give the forwards, the exercise and the stale quotes (`forwards/`).
2. The volatility is fitted on Dupire's forward equation, expiry by expiry (`bootstrap.py`).
3. American quotes are de-Americanised, in turns with the smile (`american.py`).
4. The term structure sets the clock (`timing.py`), and each event gets its jump (`jumps.py`).

Futures go that way one by one (`futures.py`), and a table of volatilities skips 1 (`tables.py`).
"""

import datetime
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.calibration.black_vols import model_vols
from jaxtree.calibration.chains.chain import Chain, Day
from jaxtree.calibration.chains.quotes import Statistics
from jaxtree.calibration.chains.vol_table import VolTable
from jaxtree.calibration.fits import IN_THE_QUOTES, register_fit
from jaxtree.calibration.forwards.carry import Carry
from jaxtree.calibration.forwards.dividends import Payments
from jaxtree.calibration.forwards.fit import Forwards, european_carry, fit_forwards
from jaxtree.calibration.models.chains import fit_model
from jaxtree.calibration.notes import as_warning, warn_of
from jaxtree.calibration.surface.american import SmileFit, fit_american, prices_of
from jaxtree.calibration.surface.bootstrap import SmileSearch, Targets, bootstrap, refitted, timed
from jaxtree.calibration.surface.futures import fit_futures, has_futures, refitted_strip
from jaxtree.calibration.surface.moves import with_timing
from jaxtree.calibration.surface.report import MODELS, SurfaceReport
from jaxtree.calibration.surface.smile import ExpirySlice, TableSlice
from jaxtree.calibration.surface.tables import fit_table, is_tabled, priced
from jaxtree.calibration.surface.timing import Timing
from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import DigitalCall, Put
from jaxtree.core.notebooks import Figure, Frames, as_frames, drawn
from jaxtree.core.numerics import divide, root
from jaxtree.core.precision import computing_with, in_float64, in_float64_unless_traced, untraced
from jaxtree.core.rules import is_traced, on_host, one_of
from jaxtree.core.threads import one_blas_thread
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers
from jaxtree.markets.curves import Curve
from jaxtree.markets.futures import FuturesStrip
from jaxtree.markets.local_vol import LocalVol
from jaxtree.pricing.price import price

_POOR_FIT = 0.85
"""With a smaller share of the quotes inside their spreads, some input is likely wrong."""


class SurfaceFit(NamedTuple):
    """What a whole chain implies. The verbs and `Correlated` take it in place of its `market`.

    It is a pytree of the market's numbers, and its functions trace and differentiate.
    """

    market: Any
    """A `LocalVol`, unless another model was asked for."""
    date: datetime.date
    report: SurfaceReport

    def __repr__(self) -> str:
        report, listing = self.report, self.report.listing
        lines = [
            f"<SurfaceFit of {self.date}: {len(listing.bid):,} {report.exercise.capitalize()} "
            f"quotes at {len(listing.maturities)} maturities, {report.inside:.1%} inside>"
        ]
        if (model := report.fitted_model) is not None:
            values = (f"{name} = {value:.4g}" for name, value in model["values"].items())
            lines.append(f"{model['name']}: {', '.join(values)}")
        return "\n".join([*lines, *report.warnings])

    @property
    def expiry_rows(self) -> list[dict[str, Any]]:
        """A record for each: expiry, maturity, forward, discount, vol, quotes and inside."""
        listing = self.report.listing
        lives, first, expiry = np.unique(listing.maturity, return_index=True, return_inverse=True)
        inside = Statistics.within(self.report.model, listing.bid, listing.ask)
        columns = {
            "expiry": listing.expiry[first],
            "maturity": lives,
            "forward": self.forward(lives),
            "discount": self.discount(lives),
            "vol": np.asarray(self.implied_vol(self.forward(lives), lives)),
            "quotes": np.bincount(expiry),
            "inside": np.bincount(expiry, inside) / np.bincount(expiry),
        }
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]

    @property
    def tables(self) -> Frames:
        """The `expiries` and the `quotes`; and any `dividends`, `events`, `arbitrage` or model's
        `parameters`."""
        report, paid = self.report, on_host(self.market.dividends)
        return as_frames(
            expiries=self.expiry_rows,
            quotes=report.quotes,
            dividends=() if paid is None else {"time": paid.times, "amount": paid.amounts},
            events=list(report.events),
            arbitrage=list(report.arbitrage or ()),
            parameters=report.parameters,
        )

    def plot(self, title: str | None = None) -> Figure:
        """See `plots.surface_fit`."""
        return drawn("surface_fit", self, title)

    def forward(self, maturity: Numbers) -> np.ndarray | Array:
        market = self.underlying(maturity)
        if is_traced((market, maturity)):
            return market.forward_price(as_numbers("maturity", maturity))
        return Carry.of(market).forward(maturity)

    def discount(self, maturity: Numbers) -> np.ndarray | Array:
        if is_traced((self.market, maturity)):
            return jnp.exp(self.market.log_discount(as_numbers("maturity", maturity)))
        return Carry.of(self.market).discount(maturity)

    @in_float64_unless_traced
    def implied_vol(self, strike: Numbers, maturity: Numbers) -> Array:
        """Black's volatility of a European option; `maturity` is in years. They broadcast."""
        fitted = self.report.arbitrage is not None and is_tabled(self.report, strike, maturity)
        return model_vols(self.underlying(maturity), strike, maturity, fitted)

    @in_float64_unless_traced
    def density(self, level: Numbers, maturity: Numbers) -> Array:
        """The risk-neutral density of the price at `maturity` (Breeden-Litzenberger)."""
        numbers = as_numbers("level", level), as_numbers("maturity", maturity)
        xp, (market, at, life) = computing_with(self.underlying(maturity), *numbers)
        deviation, discount = at * root(market.variance(life)), xp.exp(market.log_discount(life))
        width = deviation / 50
        edges = xp.maximum(xp.stack([at - width, at + width]), 0)
        below, above = xp.asarray(price(Option(DigitalCall(edges), life), self.market))
        density = divide(below - above, 2 * width * discount)
        if is_traced(density):  # so narrow a spread has the derivatives of the nodes within it
            width = jax.lax.stop_gradient(jnp.minimum(deviation / 8, at / 2))
            strikes = jnp.stack([at - width, at + 0 * width, at + width])
            low, middle, high = price(Option(Put(strikes), life), self.market)
            butterfly = divide(low - 2 * middle + high, width**2 * discount)
            density = jax.lax.stop_gradient(density) + (
                butterfly - jax.lax.stop_gradient(butterfly)
            )
        return jax.device_put(xp.maximum(density, 0))

    @in_float64
    def market_for(self, mids: Float[Array, " quotes"]) -> LocalVol:
        """The market fitted to other mids, in the order of `report.quotes`; differentiable in them.

        The spreads, the forwards and discount factors, the events, the clock, and which quotes are
        stale stay as they are.
        """
        if self.report.fitted_model is not None:
            raise ValueError("the fit is of a model: differentiate calibrate instead")
        if is_traced(self):
            raise ValueError("the fit is traced: for market_for, close over it and pass the mids")
        if (mids := as_numbers("mids", mids, 1)).shape != self.report.model.shape:
            raise ValueError(f"mids has shape {mids.shape}: give {len(self.report.model)} prices")
        listing, targets, mids = self.report.listing, self.report.targets, jnp.asarray(mids)
        if isinstance(self.market, FuturesStrip):
            return refitted_strip(self.market, listing, targets, mids)
        kind = ExpirySlice if self.report.arbitrage is None else TableSlice
        return refitted(self.market, listing, targets, mids, kind)

    def underlying(self, maturity: Numbers) -> LocalVol:
        """The `market`; of a strip of futures, the one that options of this life are on."""
        market = self.market
        return market.future(maturity) if isinstance(market, FuturesStrip) else market


register_fit(SurfaceFit, "market")


@untraced(IN_THE_QUOTES)
@in_float64
@one_blas_thread
def fit_surface(
    chain: Chain,
    *,
    date: Day | None = None,
    spot: float | None = None,
    rate: float | Curve | None = None,
    dividends: Payments | None = None,
    div_yield: float | Curve | None = None,
    exercise: str | None = None,
    events: Iterable[Day | float] | None = None,
    calendar: str | None = None,
    futures: bool | None = None,
    model: str | None = None,
) -> SurfaceFit:
    """Dupire's local volatility for all the quotes of a date, after Andreasen and Huge (2011).

    Args:
        chain: quotes, or a table of volatilities.
        date: of the quotes; by default the chain's first.
        spot: by default the chain's, unless the quotes show it to be stale.
        rate, div_yield: continuous, per year. By default each is a curve that parity implies; with
            `dividends` or American quotes, the yield is the cost of borrowing the asset.
        dividends: `Dividends`, or pairs of an ex-dividend date and an amount, as `read_dividends`
            gives. A history is projected to the last expiry. Without them, those of an American
            chain are found in its quotes.
        exercise: "european" or "american"; None follows the file, or else the quotes.
        events: the dates of earnings or other announcements, or years from now. A date may have a
            time of day. Without one it is before the open, unless an expiry of that day says not.
        calendar: the ISO code of the exchange by whose days variance accrues, such as "XNYS", or
            "24/7" for all days alike. None takes the chain's own exchange, if its quotes show that.
        futures: whether each expiry has a future of its own; None follows the root and the rows.
        model: "heston", "bates", "merton" or "kou" for that model in place of the local volatility,
            with the same forwards; or "lsv" for Heston's with a leverage function. American quotes
            are fitted as Americans.

    Warns:
        FitWarning: for a weak guess, and for a rate, yield or forward that no market would show.

    Examples:
        >>> fit = jt.fit_surface(jt.read_chain("examples/market/index.csv"))
        >>> print(fit.report.inside, fit.implied_vol([80, 100, 120], 0.75))
        1.0 [0.207 0.157 0.134]
    """
    if not isinstance(chain, Chain):
        raise TypeError(f"chain is a {type(chain).__name__}: give what read_chain returns")
    model = one_of("model", "local-vol" if model is None else model, MODELS)
    if model not in ("local-vol", "lsv"):
        events = list(() if events is None else events)
        if events or calendar not in (None, "24/7"):
            raise ValueError(f"{model} has no events or calendar: leave them out, or fit 'lsv'")
    terms = {"spot": spot, "rate": rate, "dividends": dividends, "div_yield": div_yield}
    if isinstance(chain, VolTable):
        if futures or exercise == "american":
            raise ValueError(
                "a table has Black's volatilities of one asset: leave out the exercise"
            )
        table = priced(chain, date, **terms)
        chain = table.chain
        market, report = fit_table(table, Timing.of(chain, events, calendar))
    else:
        chain = chain.on_one_day(date)
        timing, pays = (
            Timing.of(chain, events, calendar),
            dividends is not None or div_yield is not None,
        )
        if futures is None:
            futures = not (pays or timing.events) and has_futures(chain)
        if not futures:
            market, report = _fit_one(fit_forwards(chain, exercise=exercise, **terms), timing)
        elif pays or timing.events:
            raise ValueError("futures take no dividends, yield or events: leave them out")
        else:
            timing = Timing() if calendar is None else timing
            market, report = fit_futures(chain, rate, exercise, timing, _fit_one)
    if model != "local-vol":
        if isinstance(market, FuturesStrip):
            raise ValueError(f"{model} has one asset, and each expiry here a future: leave it out")
        market, report = fit_model(model, market, report)
    warn_of(report.notes, stacklevel=5)
    return SurfaceFit(market, chain.date[0].item(), report)


def _fit_one(forwards: Forwards, timing: Timing) -> tuple[LocalVol, SurfaceReport]:
    found = (fit_american if forwards.exercise == "american" else _fit_european)(forwards, timing)
    report = _report(found, forwards._replace(solution=found.solution))
    return found.market, with_timing(report, found.market, found.timing)


def _fit_european(forwards: Forwards, timing: Timing) -> SmileFit:
    """Once more without any expiry that turns out to be stale, whose parity is so too."""
    listing, solution = forwards.fresh, forwards.solution
    targets = Targets(listing.mid, np.ones(len(listing.bid)), np.full(len(listing.bid), True))
    smile = bootstrap(listing, solution.carry, targets, SmileSearch())
    trusted = np.isin(listing.maturity, listing.maturity[smile.used])
    if not trusted.all():
        solution = european_carry(listing.rows(trusted), forwards.start, forwards.prior)
        targets = targets._replace(used=trusted)
        smile = bootstrap(listing, solution.carry, targets, SmileSearch())
    timing = timing.fitted(smile.term, listing)
    smile = smile._replace(market=timing.applied_to(smile.market))
    if timing.events:
        smile = timed(listing, solution.carry, targets, SmileSearch(timing, smile.market))
    return SmileFit(smile.market, smile.prices, targets._replace(used=smile.used), solution, timing)


def _report(found: SmileFit, forwards: Forwards) -> SurfaceReport:
    """The quotes that were left out of the fit are priced too."""
    listing, fresh, style = forwards.day.listing, forwards.screened.fresh, forwards.exercise
    model, ones = np.full(len(fresh), np.nan), np.ones(len(fresh))
    targets = Targets(listing.mid, ones, np.full(len(fresh), False))
    for whole, part in zip((model, *targets), (found.prices, *found.targets), strict=True):
        whole[fresh] = part
    if (missing := np.isnan(model)).any():
        model[missing] = prices_of(listing.rows(missing), found.market, style == "american")
    notes = [*forwards.day.notes, *forwards.findings()]
    inside = Statistics.within(model, listing.bid, listing.ask)
    idle = ~np.isin(listing.maturity, listing.maturity[targets.used])
    idle &= ~np.isin(listing.maturity, forwards.screened.named)
    if idle.any():
        expiries = ", ".join(map(str, np.unique(listing.expiry[idle])))
        note = f"left out {expiries}: no time value, or out of order with other expiries"
        if inside[idle].mean() < _POOR_FIT:
            note = as_warning(
                f"{note}; it may be stale, or each expiry may have its own future (--futures)"
            )
        notes.append(note)
    if inside[fresh].mean() < _POOR_FIT:
        warning = "the fit is poor: check the spot, the exercise, and any rate or dividends given"
        notes.append(as_warning(warning))
    return SurfaceReport(listing, model, targets, style, forwards.day.dropped, tuple(notes))
