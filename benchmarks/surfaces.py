"""Whole chains: the share inside the spread, time, and QuantLib's Andreasen-Huge beside ours.

    python benchmarks/surfaces.py [indices] [left-out] [stocks] [made-up]

The vendors' files are not distributed: JAXTREE_DATA names their folder.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import QuantLib as ql
from book import TODAY
from chains import DATA
from harness import describe_machine, race, seconds

import jaxtree as jt
from tests.convex_share import convex_share
from tests.made_up_chains import before_an_event
from tests.made_up_stocks import Stock, with_a_split, with_stale_quotes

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


def indices():
    beside_quantlib(read("cboe_dat"))
    by_expiries(read("cboe_dat"))
    for vendor in VENDORS:
        quality(vendor, read(vendor))
    for jump in (0.1, 0.2):
        quality(f"event of ±{jump:.0%}", jt.read_chain(before_an_event(jump)), held_out=False)


def left_out():
    """Each inner expiry in turn, priced on a fit to the others. A morning's is one of its own."""
    for vendor in ("cboe_dat", "cboe_new"):
        chain = read(vendor)
        whole = jt.fit_surface(chain).report
        every, line = whole.listing, f"{vendor}: a closed day weighs {whole.closed_weight:g}"
        for name, unit, calendar in (
            ("trading time", "maturity", None),
            ("calendar time", "maturity", "24/7"),
            ("trading time, with all of a date's options left out", "expiry", None),
        ):
            shares, counts = [], []
            for gone in np.unique(getattr(every, unit))[1:-1]:
                rest = chain.rows(getattr(chain, unit) != gone)
                own = every.rows(getattr(every, unit) == gone)
                shares.append(inside(jt.fit_surface(rest, calendar=calendar), own))
                counts.append(len(own.bid))
            line += f"; {name} {np.average(shares, weights=counts):.1%}"
        print(line, flush=True)


def stocks():
    """Real American chains with no flag, beside the most that any model could get inside."""
    print("chain  quotes  convex  inside  rate  borrow  dividends  a year  warnings")
    for path in sorted((DATA / "stocks").glob("*.json")):
        chain = jt.read_chain(path)
        fit = jt.fit_surface(chain)
        listing, market, last = fit.report.listing, fit.market, fit.report.listing.maturity[-1]
        convex, rate = convex_share(listing, chain.spot[0]), -np.log(fit.discount(last)) / last
        borrow = np.diff(market.div_yield.times, prepend=0) @ market.div_yield.values / last
        paid, often = 0.0, 0.0
        if market.dividends is not None:
            paid, often = (
                market.dividends.amounts.mean(),
                1 / np.diff(market.dividends.times).mean(),
            )
        print(
            f"{path.stem:6}{len(listing.bid):7}{convex:8.1%}{fit.report.inside:8.1%}{rate:6.1%}"
            f"{borrow:8.1%}{paid:11.2f}{often:8.0f}{len(fit.report.warnings):10}",
            flush=True,
        )


def made_up_stock(seed):
    """Up to a quarter of its quotes are stale. It may have split, and lack a fresh spot."""
    stock = Stock.at_random(rng := np.random.default_rng(seed))
    frame = with_stale_quotes(stock.chain(rng), stock, rng.choice([0, 0.05, 0.15, 0.25]), rng)
    if rng.random() < 0.25:
        frame = with_a_split(frame, stock, rng.choice([2, 3, 4, 10]), rng)
    if (draw := rng.random()) < 0.25:
        return stock, frame.drop(columns="underlying_price")
    return stock, frame.assign(
        underlying_price=stock.spot * (1 + (draw < 0.4) * rng.normal(0, 0.02))
    )


def made_up(seeds=range(2000, 2060)):
    """Nothing in these files tells the exercise. No setting was chosen on these seeds."""
    results = []
    for seed in seeds:
        stock, frame = made_up_stock(seed)
        fit = jt.fit_surface(jt.read_chain(frame))
        quotes = pd.DataFrame(fit.report.quotes).astype({"expiry": str})
        good = quotes.merge(frame[~frame["stale"]].rename(columns={"type": "right"}))
        lives = fit.report.listing.maturities
        results.append(
            {
                "seed": seed,
                "american": fit.report.exercise == "american",
                "weak": any("weak evidence" in warning for warning in fit.report.warnings),
                "inside": jt.Statistics.of(good["model"], good["bid"], good["ask"]).inside,
                "forward": max(abs(fit.forward(life) / stock.forward(life) - 1) for life in lives),
                "rate": abs(-np.log(fit.discount(lives[-1])) / lives[-1] - stock.rate),
            }
        )
    table = pd.DataFrame(results).set_index("seed")
    print(table.value_counts(["american", "weak"]))
    print(f"{(table['inside'] > 0.98).sum()} of {len(table)} have 98% of their good quotes inside")
    print(table[["inside", "forward", "rate"]].quantile([0, 0.05, 0.5, 0.95, 1]))
    print(table.nsmallest(5, "inside"))


if __name__ == "__main__":
    describe_machine()
    jt.enable_cache()
    warnings.simplefilter("ignore", jt.FitWarning)
    parts = {"indices": indices, "left-out": left_out, "stocks": stocks, "made-up": made_up}
    for name in sys.argv[1:] or parts:
        parts[name]()
