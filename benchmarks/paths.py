"""Asians and baskets beside QuantLib at equal error, and the max-calls of Becker and others."""

import numpy as np
import QuantLib as ql
from harness import all_devices, race, run, seconds

import jaxtree as jt
from tests import quantlib

ALLOWED = 5e-5 * 100
VOLS, CORR, RATE = [0.2, 0.25, 0.3, 0.35, 0.4], 0.4, 0.05


def asians():
    """QuantLib's engines get finer until they are accurate, or slower than one that is."""
    rng = np.random.default_rng(0)
    strikes, vols = rng.uniform(80, 120, 1024), rng.uniform(0.15, 0.6, 1024)
    engines = {
        "Turnbull-Wakeman": [ql.TurnbullWakemanAsianEngine],
        "Choi": [lambda p, n=n: ql.ChoiAsianEngine(p, n, 2**12) for n in (4, 8, 9, 10, 12)],
        "Sobol": [
            lambda p, n=n: ql.MCDiscreteArithmeticAPEngine(
                p, "ld", brownianBridge=True, controlVariate=True, requiredSamples=2**n - 1
            )
            for n in (8, 10, 12, 14)
        ],
    }
    for count, gap in ((12, 30), (52, 7), (252, 1)):
        times = gap * np.arange(1, count + 1) / 365
        option = jt.Option(jt.Call(strikes, jt.Average(times)), times[-1])
        market = jt.BlackScholes(100, vols, RATE)
        ours, _, prices = race({0: lambda o=option, m=market: jt.price(o, m)}, 3)[0]
        truth = np.asarray(jt.price(option, market, jt.AsianGrid(256, 192)))
        best = np.inf, None
        for name, settings in engines.items():
            for engine in settings:
                taken, theirs = seconds(
                    lambda e=engine, t=times: [
                        asian(e, k, v, t) for k, v in zip(strikes[:6], vols, strict=False)
                    ]
                )
                if abs(theirs - truth[:6]).max() <= ALLOWED:
                    best = min(best, (taken / 6, name))
                if taken / 6 >= best[0]:
                    break
        each = ours / len(strikes)
        print(
            f"{count} fixings: {1e6 * each:.0f} µs, at worst {abs(prices - truth).max():.0e} out; "
            f"QuantLib's {best[1]} {1e6 * best[0]:.0f} µs; {best[0] / each:.0f}× faster"
        )


def asian(engine, strike, vol, times):
    dates = [quantlib.date(time) for time in times]
    contract = quantlib.payoff(True, strike), ql.EuropeanExercise(dates[-1])
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, *contract)
    return quantlib.value(option, engine(quantlib.process(100.0, vol, RATE, 0.0)))


def baskets():
    """The error is the root mean square over seeds. Ours takes the fewest paths that match it."""
    corr = np.where(np.eye(5), 1, CORR).tolist()
    process = ql.StochasticProcessArray([quantlib.process(100.0, v, RATE, 0.0) for v in VOLS], corr)
    market, payoff = jt.MultiBlackScholes(100, VOLS, CORR, RATE), jt.Put(100, jt.Basket([0.2] * 5))

    def european(kind, samples):
        return lambda seed: ql.MCEuropeanBasketEngine(
            process,
            kind,
            timeSteps=1,
            requiredSamples=samples,
            seed=seed,
            antitheticVariate=kind == "pr",
        )

    def american(seed):
        return ql.MCAmericanBasketEngine(
            process,
            "pr",
            timeSteps=48,
            antitheticVariate=True,
            requiredSamples=2**14,
            seed=seed,
            nCalibrationSamples=2**12,
        )

    contests = {
        "European, pseudo-random": (jt.European(), quantlib.european(1), european("pr", 2**18)),
        "European, Sobol": (jt.European(), quantlib.european(1), european("ld", 2**18 - 1)),
        "American": (jt.American(), quantlib.american(1), american),
    }
    for name, (exercise, their_exercise, engine) in contests.items():
        option = jt.Option(payoff, 1, exercise)
        theirs = ql.BasketOption(
            ql.AverageBasketPayoff(quantlib.payoff(False, 100), 5), their_exercise
        )
        truth = float(jt.price(option, market, jt.MonteCarlo(2**19 if exercise.early else 2**22)))
        taken, prices = seconds(
            lambda o=theirs, e=engine: [quantlib.value(o, e(seed)) for seed in (1, 2, 3, 4)]
        )
        error = np.std(np.array(prices) - truth, mean=0)
        for paths in 2 ** np.arange(10, 21):
            methods = [jt.MonteCarlo(paths, key=seed) for seed in range(8)]
            ours, _, found = race(
                {
                    0: lambda o=option, ms=methods: [
                        jt.price(o, market, m, mesh=all_devices()) for m in ms
                    ]
                },
                2,
            )[0]
            if (own := np.std(np.array(found) - truth, mean=0)) <= error:
                break
        print(
            f"{name}: QuantLib {250 * taken:.0f} ms, error {error:.1e}; {paths} paths "
            f"{125 * ours:.1f} ms, error {own:.1e}; {2 * taken / ours:.0f}× faster"
        )


def max_calls():
    option = jt.Option(jt.Call(100, jt.Max()), 3, jt.Bermudan(np.arange(1, 10) / 3))
    market = jt.MultiBlackScholes([100] * 100, 0.2, 0, 0.05, 0.1)
    taken, found = seconds(lambda: jt.estimate(option, market, mesh=all_devices()))
    return f"{found.price:.3f} ± {found.error:.3f} in {taken:.0f} s with compilation"


if __name__ == "__main__":
    run(lambda: (asians(), baskets()), {"100-assets": max_calls})
