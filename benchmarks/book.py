"""The book of American puts that several benchmarks price, and QuantLib's prices for it."""

from typing import NamedTuple

import numpy as np
import QuantLib as ql

import jaxtree as jt

SPOT = 100.0
TODAY = ql.Date(2, 1, 2025)


class Book(NamedTuple):
    strike: np.ndarray
    maturity: np.ndarray
    vol: np.ndarray
    rate: np.ndarray
    div_yield: np.ndarray

    @property
    def option(self):
        return jt.Option(jt.Put(self.strike), self.maturity, jt.American())

    @property
    def market(self):
        return jt.BlackScholes(SPOT, self.vol, self.rate, self.div_yield)

    def head(self, count):
        return Book(*(column[:count] for column in self))


def random_book(count=4096, seed=0):
    rng = np.random.default_rng(seed)
    return Book(
        rng.uniform(70, 130, count),
        rng.integers(30, 731, count) / 365,
        rng.uniform(0.1, 0.6, count),
        rng.uniform(0, 0.08, count),
        rng.uniform(0, 0.04, count),
    )


def quantlib_pricer(book, engine, spot=SPOT):
    """A function that prices the book with `engine(process)`. Building the objects is not timed."""
    ql.Settings.instance().evaluationDate = TODAY
    days, options = ql.Actual365Fixed(), []

    def curve(rate):
        return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, days))

    for strike, maturity, vol, rate, div_yield in zip(*(c.tolist() for c in book), strict=True):
        surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, days)
        process = ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(spot)),
            curve(div_yield),
            curve(rate),
            ql.BlackVolTermStructureHandle(surface),
        )
        exercise = ql.AmericanExercise(TODAY, TODAY + round(365 * maturity))
        options.append(ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), exercise))
        options[-1].setPricingEngine(engine(process))

    def prices():
        for option in options:
            option.recalculate()
        return np.array([option.NPV() for option in options])

    return prices


def fixed_point(scheme):
    return lambda process: ql.QdFpAmericanEngine(process, getattr(ql.QdFpAmericanEngine, scheme)())


def true_prices(book, spot=SPOT):
    return quantlib_pricer(book, fixed_point("highPrecisionScheme"), spot)()


def rmse(prices, truth):
    return float(np.sqrt(np.mean((np.asarray(prices) - truth[: len(prices)]) ** 2)))
