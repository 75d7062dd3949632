"""The peer of desk.py: a plain script that prices a CSV book by QuantLib's finite differences."""

import csv
import json
import sys

import QuantLib as ql

TODAY, DAYS = ql.Date(2, 1, 2025), ql.Actual365Fixed()
STEPS, NODES, BUMP = 100, 200, 1e-4


def option_of(row):
    """The option, and the quotes of its spot, its volatility and its rate."""
    ql.Settings.instance().evaluationDate = TODAY
    spot, vol, rate = (ql.SimpleQuote(float(row[key])) for key in ("spot", "vol", "rate"))
    surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), ql.QuoteHandle(vol), DAYS)
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(spot),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, ql.QuoteHandle(rate), DAYS)),
        ql.BlackVolTermStructureHandle(surface),
    )
    due = json.loads(row["cash_dividends"] or "[]")
    dividends = ql.DividendVector([TODAY + round(365 * t) for t, _ in due], [d for _, d in due])
    right = ql.Option.Call if row["right"] == "call" else ql.Option.Put
    exercise = ql.AmericanExercise(TODAY, TODAY + round(365 * float(row["maturity"])))
    option = ql.VanillaOption(ql.PlainVanillaPayoff(right, float(row["strike"])), exercise)
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, dividends, STEPS, NODES))
    return option, spot, vol, rate


def greeks_of(row):
    option, _, *quotes = option_of(row)
    results = [option.NPV(), option.delta(), option.gamma(), option.theta()]
    for quote in quotes:
        quote.setValue(quote.value() + BUMP)
        results.append((option.NPV() - results[0]) / BUMP)
        quote.setValue(quote.value() - BUMP)
    return results


if __name__ == "__main__":
    with open(sys.argv[1]) as book, open(sys.argv[2], "w", newline="") as out:
        writer = csv.writer(out)
        writer.writerow(["id", "price", "delta", "gamma", "theta", "vega", "rho"])
        writer.writerows([row["id"], *greeks_of(row)] for row in csv.DictReader(book))
