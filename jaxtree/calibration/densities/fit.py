"""The whole way from a chain to a scenario market, after Schyns, Crama and Hübner.

1. Choose one date, root and expiry, and keep its two-sided quotes (`chains/`). The whole chain
   shows which of them are stale, and their exercise (`forwards/`).
2. Find the forward and the discount factor by put-call parity (`chains/parity.py`). American
   quotes are de-Americanised on the way (`american.py`).
3. Fit a density of the price at the expiry (`mixture.py`, or `shimko.py`).
4. Cut the density into scenarios (`scenarios.py`).
5. Move their probabilities until they reprice the quotes (`state_prices.py`), but for the stale
   quotes, which the density could not come near.
"""

import datetime
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxtree.calibration.chains.chain import Chain, Day, Expiry
from jaxtree.calibration.chains.parity import Parity, check_rate, fit_parity
from jaxtree.calibration.chains.quotes import Quotes, Statistics
from jaxtree.calibration.densities.density import Density, expected_puts, quantile_rows
from jaxtree.calibration.densities.mixture import MixtureDensity
from jaxtree.calibration.densities.scenarios import Scenarios, cover_strikes, stratify
from jaxtree.calibration.densities.shimko import ShimkoDensity
from jaxtree.calibration.densities.state_prices import fit_state_prices
from jaxtree.calibration.fits import IN_THE_QUOTES, register_fit
from jaxtree.calibration.forwards.fit import Forwards, fit_forwards
from jaxtree.calibration.notes import warn_of, warnings_among
from jaxtree.core.notebooks import Figure, Frames, as_frames, drawn
from jaxtree.core.precision import in_float64, untraced
from jaxtree.core.rules import on_host, one_of, whole_number
from jaxtree.core.threads import one_blas_thread
from jaxtree.core.types import Numbers
from jaxtree.markets.curves import Curve
from jaxtree.markets.moments import Moments
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.markets.subtree import Subtree

DENSITIES: dict[str, Callable[[Quotes, float, float], Density]] = {
    "mixture": MixtureDensity.fit,
    "shimko": ShimkoDensity.fit,
}
MOST_SCENARIOS = 4000
"""The state prices solve a dense system with a row for each scenario."""

_STALE = 5.0
"""Half-spreads from the flexible density beyond which a quote is left out of the state prices."""

_STALE_REASON = "stale, far from the others"

_OTHER_EXPIRIES = 5


class Report(NamedTuple):
    """`dropped` counts quotes by the reason for leaving them out; `notes` say what was chosen."""

    in_sample: Statistics
    out_of_sample: Statistics
    overall: Statistics
    dropped: dict[str, int]
    notes: tuple[str, ...]

    @property
    def samples(self) -> dict[str, Statistics]:
        return {name: getattr(self, name) for name in ("in_sample", "out_of_sample", "overall")}

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the notes that may mean a wrong number."""
        return warnings_among(self.notes)


class ChainFit(NamedTuple):
    """What one expiry implies. It is a pytree of its market, density, moments and quotes.

    Attributes:
        market: one period, for options that mature at `maturity`, in years.
        moments: of the return to the expiry, from the spot or else the discounted forward.
        scenarios, state_prices: price levels, and today's value of 1 paid in each.
        quotes, model: every two-sided quote, and its price on the scenarios. For an American
            chain, `european` has the quotes less their premiums, and `model` includes them.
    """

    market: ScenarioMarket
    maturity: float
    date: datetime.date
    expiry: datetime.date
    parity: Parity
    density: Density
    moments: Moments
    scenarios: np.ndarray
    state_prices: np.ndarray
    quotes: Quotes
    european: Quotes
    model: np.ndarray
    report: Report

    @property
    def forward(self) -> float:
        return self.parity.forward

    @property
    def discount(self) -> float:
        return self.parity.discount

    @property
    def quote_rows(self) -> list[dict[str, Any]]:
        """A record for each quote: right, strike, bid, ask, model and used."""
        q = on_host(self.quotes)
        rows = np.stack([q.is_call, q.strike, q.bid, q.ask, self.model, q.used], axis=1).tolist()
        return [
            {"right": "call" if is_call else "put", "strike": strike, "bid": bid, "ask": ask}
            | {"model": model, "used": bool(used)}
            for is_call, strike, bid, ask, model, used in rows
        ]

    @property
    def tables(self) -> Frames:
        """The `quotes`, the `state_prices`, the density's `quantiles` and the relative `errors`."""
        samples = self.report.samples.items()
        return as_frames(
            quotes=self.quote_rows,
            state_prices={"scenario": self.scenarios, "state_price": self.state_prices},
            quantiles=quantile_rows(self.density),
            errors=[{"sample": name, **own._asdict()} for name, own in samples if own.quotes],
        )

    def plot(self, title: str | None = None) -> Figure:
        """See `plots.chain_fit`."""
        return drawn("chain_fit", self, title)

    def __repr__(self) -> str:
        overall = self.report.overall
        head = (
            f"<ChainFit of {self.date}, expiry {self.expiry}: forward {self.forward:.6g}, "
            f"{len(self.scenarios)} scenarios, {overall.quotes:,} quotes, "
            f"{overall.inside:.1%} inside>"
        )
        return "\n".join([head, *self.report.warnings])


register_fit(ChainFit, "market", "density", "moments", "quotes", "european")


@untraced(IN_THE_QUOTES)
@in_float64
@one_blas_thread
def fit_chain(
    chain: Chain,
    *,
    expiry: Day | None = None,
    date: Day | None = None,
    root: str | None = None,
    spot: float | None = None,
    days: int = 30,
    rate: float | Curve | None = None,
    reference_rate: float | None = None,
    exercise: str | None = None,
    strikes: Numbers | None = None,
    density: str = "mixture",
    scenarios: int = 400,
    equiprobable: bool = False,
    weights: str = "spread",
    pull: float = 100.0,
) -> ChainFit:
    """Parity, density, scenarios and state prices of one expiry (Schyns, Crama and Hübner).

    The paper's settings are `density="shimko", scenarios=40, equiprobable=True,
    weights="relative", pull=0`, with `strikes` near the money.

    Args:
        expiry, date, root, spot, days: see `Chain.select`.
        rate, reference_rate: see `fit_parity`; the first may be a `Curve`.
        exercise: "european" or "american"; None follows the file, or else the quotes.
        strikes: fit to these alone, and report the others as out of sample.
        equiprobable: place the scenarios by `stratify`, not by `cover_strikes`.
        weights, pull: see `fit_state_prices`.

    Examples:
        >>> fit = jt.fit_chain(jt.read_chain("examples/synthetic_chain.csv"))
        >>> print(f"{fit.forward:.2f} {fit.density.quantile(0.01):.1f}")
        100.25 82.1
    """
    if not isinstance(chain, Chain):
        raise TypeError(f"chain is a {type(chain).__name__}: give what read_chain returns")
    fit_density = DENSITIES[one_of("density", density, DENSITIES)]
    if whole_number("scenarios", scenarios, 3) > MOST_SCENARIOS:
        raise ValueError(f"scenarios is {scenarios}: give at most {MOST_SCENARIOS}")
    chosen = chain.select(expiry, date=date, root=root, spot=spot, days=days)
    if rate is not None and reference_rate is not None:
        raise ValueError("give rate or reference_rate, not both")
    undated = expiry if np.isnat(chain.expiry).any() else None
    whole = chain.only(date=date, expiry=undated, root=root).on_one_day()
    forwards, fresh = _forwards(
        whole, chosen, spot, reference_rate if rate is None else rate, exercise
    )
    wanted = np.full(len(fresh), True)
    if strikes is not None:
        wanted = np.isin(chosen.quotes.strike, np.asarray(strikes, float))
    quotes = _using(chosen.quotes, wanted & fresh)
    zero_rate = None if rate is None else float(forwards.carry.zero_rate(chosen.maturity))
    european, parity, notes = _as_european(forwards, quotes, chosen, zero_rate, reference_rate)
    forward, discount, q = parity.forward, parity.discount, on_host(european)

    law = fit_density(european, forward, discount)
    if equiprobable:
        prior = stratify(law, scenarios)
    else:
        prior = cover_strikes(law, scenarios, q.strike[q.used > 0])
    levels = np.maximum(np.asarray(prior.levels), 1e-6 * forward)  # a normal tail passes 0
    prior, payoffs = Scenarios(levels, prior.probs), np.asarray(q.payoffs(levels))
    # Shimko's density is too stiff to judge by: it misses good quotes too.
    stale = _stale(european, law, parity) if density == "mixture" else np.zeros(len(q.bid), bool)
    used, stale = (q.used > 0) & ~stale, stale | (wanted & ~fresh)
    padded = _using(european, used).padded()
    prices = np.asarray(
        fit_state_prices(padded, prior, forward, discount, weights=weights, pull=pull)
    )

    bid, ask = np.asarray(quotes.bid), np.asarray(quotes.ask)
    premiums = ask - q.ask
    model = payoffs @ prices + premiums
    report = Report(
        in_sample=Statistics.of(model[used], bid[used], ask[used]),
        out_of_sample=Statistics.of(model[~used], bid[~used], ask[~used]),
        overall=Statistics.of(model, bid, ask),
        dropped=chosen.dropped | ({_STALE_REASON: int(stale.sum())} if stale.any() else {}),
        notes=(*chosen.notes, *notes),
    )
    warn_of(report.notes, stacklevel=5)
    is_american = forwards.exercise == "american"
    spot = float(forwards.carry.spot) if is_american else chosen.spot or discount * forward
    market = ScenarioMarket(spot, Subtree(levels / spot - 1, prices / discount), 1, parity.rate)
    return ChainFit(
        market,
        chosen.maturity,
        chosen.date,
        chosen.expiry,
        parity,
        law,
        law.moments(spot),
        levels,
        prices,
        _using(quotes, used),
        european,
        model,
        report,
    )


def _stale(quotes: Quotes, law: Density, parity: Parity) -> np.ndarray:
    q = on_host(quotes)
    puts = np.asarray(expected_puts(law, quotes.padded().strike))[: len(q.strike)]
    misses = parity.discount * (puts + q.is_call * (parity.forward - q.strike)) - q.mid
    return (q.used > 0) & (np.abs(misses) > _STALE * q.half_spread)


def _using(quotes: Quotes, used: np.ndarray) -> Quotes:
    return Quotes(quotes.strike, quotes.is_call, quotes.bid, quotes.ask, used)


def _as_european(
    forwards: Forwards, quotes: Quotes, chosen: Expiry, rate: float | None, reference: float | None
) -> tuple[Quotes, Parity, list[str]]:
    """The quotes as European ones, their parity, and notes on how they came to be."""
    maturity, carry = chosen.maturity, forwards.carry
    if forwards.exercise == "european":
        parity = fit_parity(quotes, maturity, chosen.spot, rate=rate, reference_rate=reference)
        if rate is None:
            check_rate(parity, chosen.expiry)
        return quotes, parity, [*forwards.notes, *parity.warnings, *forwards.warnings()]
    from jaxtree.calibration.densities.american import less_premiums  # brings in every engine

    european, rate = less_premiums(quotes, maturity, carry), float(carry.zero_rate(maturity))
    parity = fit_parity(european, maturity, float(carry.spot), rate=rate)._replace(warnings=())
    return european, parity, [*forwards.findings(), "converted the American quotes (--exercise)"]


def _forwards(
    chain: Chain, chosen: Expiry, spot: float | None, rate: float | Curve | None, style: str | None
) -> tuple[Forwards, np.ndarray]:
    """With the chosen quotes that are fresh.

    Early exercise shows best in long expiries, and a dividend in those around it, so some are asked
    too unless the quotes are European.
    """
    rows = (chain.root == chosen.root) & (chain.maturity > 0) & (chain.bid > 0)
    expiries = np.unique(chain.expiry[rows])
    place = np.searchsorted(expiries, np.datetime64(chosen.expiry))
    asked = [place]
    if (style := style or chosen.exercise) != "european":
        asked += [place - 1, place + 1, *np.linspace(0, len(expiries) - 1, _OTHER_EXPIRIES).round()]
    asked = expiries[np.isin(np.arange(len(expiries)), asked)]
    rows = (chain.root == chosen.root) & np.isin(chain.expiry, asked)
    forwards = fit_forwards(chain.rows(rows), spot=spot, rate=rate, exercise=style)
    own = forwards.day.listing.expiry == np.datetime64(chosen.expiry)
    if forwards.exercise == "american":
        from jaxtree.calibration.densities.american import on_the_grid  # brings in every engine

        forwards = on_the_grid(forwards)
    return forwards, forwards.screened.fresh[own]
