"""Whole chains: the share inside the spread, time, and QuantLib's Andreasen-Huge beside ours.

The vendors' files are not distributed: JAXTREE_DATA names their folder.
"""

import numpy as np
import QuantLib as ql
from book import TODAY
from chains import DATA
from harness import describe_machine, race, seconds

import jaxtree as jt
from tests.made_up_chains import before_an_event, index_fund

VENDORS = ("cboe_old", "cboe_dat", "cboe_new", "optionmetrics", "optionsdx")


def read(vendor):
    return jt.read_chain(next((DATA / "chains").glob(f"{vendor}*"))).on_one_day(None)


def inside(fit, listing):
    exercise = jt.American() if fit.report.exercise == "american" else jt.European()
    option = jt.Option(jt.Vanilla(listing.strike, listing.is_call), listing.maturity, exercise)
    return jt.Statistics.of(np.asarray(jt.price(option, fit)), listing.bid, listing.ask).inside


def strikes_of(quotes, expiry):
    return np.unique(quotes.strike[quotes.expiry == expiry])


def among(quotes, contracts):
    return np.array([key in contracts for key in zip(quotes.expiry, quotes.strike, strict=True)])


def quality(name, chain, held_out=True):
    """In sample; at every second strike, left out; and at the middle expiry, left out."""
    jt.fit_surface(chain)
    warm, fit = seconds(lambda: jt.fit_surface(chain))
    every = fit.report.listing
    line = f"{name:14}{len(every.bid):7} quotes{len(every.maturities):3} maturities{warm:6.2f} s"
    line += f"{fit.report.inside:9.2%} inside"
    if held_out:
        kept = {(day, k) for day in set(every.expiry) for k in strikes_of(every, day)[::2]}
        half = jt.fit_surface(chain.rows(among(chain, kept)))
        line += f"; other strikes{inside(half, every.rows(~among(every, kept))):8.2%}"
        if len(expiries := np.unique(every.expiry)) > 2:
            gone = expiries[len(expiries) // 2]
            rest = jt.fit_surface(chain.rows(chain.expiry != gone))
            line += f"; expiry left out{inside(rest, every.rows(every.expiry == gone)):8.2%}"
    print(line, flush=True)


def by_expiries(chain):
    expiries = np.unique(chain.expiry)
    parts = {
        len(expiries[::n]): chain.rows(np.isin(chain.expiry, expiries[::n])) for n in (4, 2, 1)
    }
    results = race({count: lambda part=part: jt.fit_surface(part) for count, part in parts.items()})
    print(", ".join(f"{count} expiries {warm:.2f} s" for count, (warm, *_) in results.items()))


def andreasen_huge(fit, listing):
    """It is given our forwards and discounts, and the volatilities of the mids out of the money."""
    ql.Settings.instance().evaluationDate = TODAY
    dates = [TODAY + round(365 * life) for life in listing.maturity]
    lives, spot = listing.maturities, float(fit.market.spot)
    curve_dates, discounts = [TODAY, *sorted(set(dates))], fit.discount(lives)
    rate, div_yield = (
        ql.YieldTermStructureHandle(ql.DiscountCurve(curve_dates, [1, *d], ql.Actual365Fixed()))
        for d in (discounts, discounts * fit.forward(lives) / spot)
    )
    forward, discount = fit.forward(listing.maturity), fit.discount(listing.maturity)
    quotes = ql.CalibrationSet()
    for i in np.flatnonzero(listing.side * (listing.strike - forward) >= 0):
        side, strike = int(listing.side[i]), listing.strike[i]
        deviation = ql.blackFormulaImpliedStdDev(
            side, strike, forward[i], listing.mid[i], discount[i]
        )
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(side, strike), ql.EuropeanExercise(dates[i])
        )
        quotes.push_back((option, ql.SimpleQuote(deviation / ((dates[i] - TODAY) / 365) ** 0.5)))
    handle = ql.QuoteHandle(ql.SimpleQuote(spot))

    def prices():
        engine = ql.AndreasenHugeVolatilityInterpl
        found = engine(quotes, handle, rate, div_yield, engine.Linear, engine.CallPut)
        terms = zip(dates, listing.strike, listing.side.tolist(), strict=True)
        return np.array([found.optionPrice((d - TODAY) / 365, k, int(s)) for d, k, s in terms])

    return prices


def beside_quantlib(chain):
    """On the monthly options alone."""
    cut = chain.rows(chain.root == "SPX")
    ours, _, fit = race({"jaxtree": lambda: jt.fit_surface(cut)})["jaxtree"]
    listing = fit.report.listing
    theirs, prices = seconds(andreasen_huge(fit, listing))
    share = jt.Statistics.of(prices, listing.bid, listing.ask).inside
    print(
        f"{len(prices)} quotes: QuantLib {theirs:.1f} s, {share:.1%} inside; "
        f"jaxtree {ours:.3f} s, {fit.report.inside:.1%} inside: {theirs / ours:.0f}×"
    )


if __name__ == "__main__":
    describe_machine()
    jt.enable_cache()
    beside_quantlib(read("cboe_dat"))
    by_expiries(read("cboe_dat"))
    for vendor in VENDORS:
        quality(vendor, read(vendor))
    for jump in (0.1, 0.2):
        quality(f"event of ±{jump:.0%}", jt.read_chain(before_an_event(jump)), held_out=False)
    quality("made-up fund", jt.read_chain(index_fund()), held_out=False)
