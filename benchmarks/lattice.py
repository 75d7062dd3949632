"""Lattices beside QuantLib's finite differences, on Andersen and Broadie's Bermudan max-call."""

import jax
import numpy as np
import QuantLib as ql
from book import TODAY
from harness import all_devices, race, run, seconds

import jaxtree as jt
from examples import published

OPTION = jt.Option(jt.Call(100.0, on=jt.Max()), 3.0, jt.Bermudan(np.arange(1, 10) / 3))
PUBLISHED = {2: 13.902, 3: 18.69}  # Andersen and Broadie (2004), from fine binomial lattices


def market(assets):
    return jt.MultiBlackScholes([100.0] * assets, 0.2, 0.0, 0.05, 0.1)


def finite_differences(assets, points):
    ql.Settings.instance().evaluationDate = TODAY
    days = ql.Actual360()  # so that the dates are whole days
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100.0)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.1, days)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.05, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.2, days)),
    )
    option = ql.BasketOption(
        ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100.0)),
        ql.BermudanExercise([TODAY + 120 * k for k in range(1, 10)]),
    )
    corr, scheme = ql.Matrix(np.eye(assets).tolist()), ql.FdmSchemeDesc.Hundsdorfer()
    option.setPricingEngine(
        ql.FdndimBlackScholesVanillaEngine(
            [process] * assets, corr, [points] * assets, 45, 0, scheme
        )
    )

    def value():
        option.recalculate()
        return option.NPV()

    return value


def speed():
    for assets, points, steps in [(2, 50, 200), (3, 40, 72)]:
        method, ours = jt.Lattice(steps, smooth=True), market(assets)
        compiled = jax.jit(lambda market, method=method: jt.price(OPTION, market, method))
        results = race(
            {
                f"QuantLib, {points} points": finite_differences(assets, points),
                f"Lattice({steps}, smooth=True)": lambda m=method, a=ours: jt.price(OPTION, a, m),
                "the same inside jit": lambda f=compiled, a=ours: f(a),
            },
            rounds=15 if assets == 2 else 3,
        )
        base = next(iter(results.values()))[0]
        for name, (warm, compiling, value) in results.items():
            print(
                f"{assets} assets  {name:28} error {value - PUBLISHED[assets]:8.4f} "
                f"{warm * 1e3:9.1f} ms {base / warm:6.1f}×  compile {compiling:.1f} s"
            )


def five_assets():
    elapsed, value = seconds(lambda: jt.price(OPTION, market(5)))
    return f"{value:.4f} (published 26.115 to 26.164) in {elapsed:.1f} s with compilation"


def billion():
    option, method = jt.Option(OPTION.payoff, 3.0), jt.Lattice(999)
    elapsed, value = seconds(lambda: jt.price(option, market(3), method, mesh=all_devices()))
    return f"{value:.4f} on 1000³ nodes in {elapsed:.1f} s with compilation"


def barrier_table():
    """Korn and Müller's rows beyond those that the tests hold."""
    for n, row in published.BARRIER_TABLE.items():
        if n > 500:
            cells = zip(published.barrier_row(n), row, strict=True)
            print(f"{n:5}", *(f"{ours:.4f} ({theirs:.2f})" for ours, theirs in cells), flush=True)
    return "ours, and in brackets the published figures"


if __name__ == "__main__":
    run(speed, {"five-assets": five_assets, "billion": billion, "barrier-table": barrier_table})
