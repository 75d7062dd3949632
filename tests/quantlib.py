"""QuantLib as an independent pricer. Times are whole days over 365."""

import QuantLib as ql

TODAY = ql.Date(2, 1, 2025)
DAYS = ql.Actual365Fixed()
ql.Settings.instance().evaluationDate = TODAY


def date(years):
    return TODAY + round(365 * years)


def curve(rate):
    built = ql.FlatForward(TODAY, float(rate), DAYS) if isinstance(rate, int | float) else rate
    return ql.YieldTermStructureHandle(built)


def process(spot, vol, rate, div_yield):
    if isinstance(vol, int | float):
        vol = ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, DAYS)
    quote, surface = ql.QuoteHandle(ql.SimpleQuote(spot)), ql.BlackVolTermStructureHandle(vol)
    return ql.BlackScholesMertonProcess(quote, curve(div_yield), curve(rate), surface)


def payoff(call, strike):
    return ql.PlainVanillaPayoff(ql.Option.Call if call else ql.Option.Put, float(strike))


def american(maturity, start=0):
    return ql.AmericanExercise(date(start), date(maturity))


def european(maturity):
    return ql.EuropeanExercise(date(maturity))


def value(instrument, engine):
    instrument.setPricingEngine(engine)
    return instrument.NPV()


def precise_american(call, strike, maturity, *market):
    scheme = ql.QdFpAmericanEngine.highPrecisionScheme()
    engine = ql.QdFpAmericanEngine(process(*map(float, market)), scheme)
    return value(ql.VanillaOption(payoff(call, strike), american(maturity)), engine)


def with_dividends(call, strike, times, amounts, model):
    """A one-year American at spot 100, volatility 0.3, rate 6% and yield 2%, extrapolated."""
    engines = ql.FdBlackScholesVanillaEngine
    schedule = ql.DividendVector([date(t) for t in times], amounts)
    option = ql.VanillaOption(payoff(call, strike), american(1))
    style, scheme = (
        engines.Spot if model == "spot" else engines.Escrowed,
        ql.FdmSchemeDesc.Douglas(),
    )
    market = process(100.0, 0.3, 0.06, 0.02)
    coarse, fine = (
        value(option, engines(market, schedule, steps, 1200, 0, scheme, False, -1.0, style))
        for steps in (1460, 2920)
    )
    return 2 * fine - coarse
