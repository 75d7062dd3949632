"""The counterparts of Tables 2 to 6 of Schyns, Crama and Hübner on vendors' chains, and timings.

The files are not distributed: JAXTREE_DATA names the folder that holds them and their manifest.
Each cell is the mean, median and deviation of the relative error, and the share inside the spread.
"""

import csv
import os
from pathlib import Path

import jax
import numpy as np
from harness import HERE, describe_machine, race
from scipy import optimize

import jaxtree as jt

DATA = Path(os.environ.get("JAXTREE_DATA", HERE.parents[1] / "shared" / "data"))
VENDORS = ("cboe_old", "cboe_dat", "cboe_new", "optionmetrics", "deltaneutral", "barchart")
PAPER = {"weights": "relative", "pull": 0.0}


def chains():
    with (DATA / "manifest.csv").open() as file:
        for row in csv.DictReader(file):
            if (name := Path(row["file"]).name).startswith(VENDORS):
                yield name[:13], jt.read_chain(DATA / row["file"], expiry=row["expiry"])


def using(q, used):
    return jt.Quotes(q.strike, q.is_call, q.bid, q.ask, used).padded(768)


def panels(fit):
    """The paper's samples: 20 calls around the money, those with their puts, the rest, all."""
    q, strikes = fit.quotes, fit.parity.strikes
    near = strikes[np.abs(np.log(strikes / fit.forward)) < 1.5 * fit.moments.std[0]]
    pairs = np.isin(q.strike, near[np.linspace(0, len(near) - 1, 20).round().astype(int)])
    return [pairs & (np.asarray(q.is_call) > 0), pairs, ~pairs, np.ones(len(pairs), bool)]


def show(label, fit, scenarios, state_prices):
    """`state_prices(sample)` gives those with which to price a sample."""
    q, cells = fit.quotes, []
    for sample in panels(fit):
        model = q.payoffs(scenarios.levels) @ state_prices(sample)
        s = jt.Statistics.of(model[sample], q.bid[sample], q.ask[sample])
        cells.append(f"{s.mean:7.1%}{s.median:7.2%}{s.std:7.1%}{s.inside:5.0%}")
    print(f"  {label:30}" + " |".join(cells))


def refitted(fit, scenarios, **settings):
    return lambda sample: jt.fit_state_prices(
        using(fit.quotes, sample), scenarios, fit.forward, fit.discount, **settings
    )


def trees(fit):
    calls, history = panels(fit)[0], jt.read_history(DATA / "histories" / "yahoo_gspc_daily.csv")
    past = history.dates < np.datetime64(fit.date)
    moments = jt.History(history.dates[past], history.prices[past], history.names).moments(
        fit.maturity, smooth=True
    )
    spot = fit.market.spot.item()
    densities = {
        "normal": jt.Normal.fit(moments, spot),
        "skewed t": jt.SkewedT.fit(moments, spot),
        "implied": jt.ShimkoDensity.fit(using(fit.quotes, calls), fit.forward, fit.discount),
    }
    return {name: jt.stratify(density, 40) for name, density in densities.items()}


def default_tree(fit):
    return jt.Scenarios(fit.scenarios, fit.state_prices / fit.discount)


def tables(name, fit):
    print(f"{name:32}{'20 calls':>26} |{'and their puts':>26} |{'the rest':>26} |{'all':>26}")
    paper, calls = trees(fit), panels(fit)[0]
    for label, tree in paper.items():
        show(f"Tables 2, 4: {label}", fit, tree, refitted(fit, tree, **PAPER))
    tree = paper["implied"]
    show("Table 3: not optimised", fit, tree, lambda _: fit.discount * tree.probs)
    show("Table 6: implied, on the calls", fit, tree, lambda _: refitted(fit, tree, **PAPER)(calls))
    leaves = jt.binomial_scenarios(fit.forward, float(fit.moments.std[0]), 40)
    prices = jt.rubinstein_state_prices(
        using(fit.quotes, calls), leaves, fit.forward, fit.discount, penalty=1.0
    )
    show("Table 6: Rubinstein", fit, leaves, lambda _: prices)
    show("defaults", fit, default_tree(fit), lambda _: fit.state_prices)


def with_scipy(q, scenarios, forward, discount):
    """The default problem as non-negative least squares; heavy rows hold the equations."""
    weight, prior = q.used / q.half_spread, scenarios.probs
    pull = np.sqrt(100 / np.maximum(prior, 1e-10))
    rows = discount * q.payoffs(scenarios.levels) * weight[:, None], np.diag(pull)
    equations = 1e9 * np.stack([np.ones_like(prior), scenarios.levels / forward])
    targets = np.r_[weight * q.mid, pull * prior, 1e9, 1e9]
    return discount * optimize.nnls(np.vstack([*rows, equations]), targets, maxiter=10**5)[0]


def timings(fits):
    problems = [
        (
            f.quotes.padded(768),
            jt.cover_strikes(f.density, 400, f.quotes.strike),
            f.forward,
            f.discount,
        )
        for f in fits
    ]
    batch = jax.tree.map(lambda *arrays: np.stack(arrays), *problems * 4)
    batch, problems = jax.device_put(batch), jax.tree.map(np.asarray, problems)
    one = jax.tree.map(lambda array: array[2], batch)
    results = race(
        {
            "SciPy, one": lambda: with_scipy(*problems[2]),
            "jaxtree, one": lambda: jt.fit_state_prices(*one),
            "SciPy, 24": lambda: np.stack([with_scipy(*problem) for problem in problems * 4]),
            "jaxtree, 24": lambda: jt.fit_state_prices(*batch),
        },
        rounds=2,
    )
    for name, (warm, compiling, _) in results.items():
        print(f"{name:12}{warm * 1e3:9.1f} ms, compile {compiling:.1f} s")
    gap = abs(results["SciPy, 24"][2] - results["jaxtree, 24"][2]).max()
    print(f"state prices agree to {gap:.0e}")


def pipeline_gap(fit, seed):
    """The call nearest the money, on twelve periods fitted to the chain, against its mid."""
    q, (market, _) = fit.quotes, jt.fit_market([fit], fit.maturity, 12, key=jax.random.key(seed))
    nearest = np.argmin(np.where(q.is_call, abs(q.strike - fit.forward), np.inf))
    return (
        jt.price(jt.Option(jt.Call(q.strike[nearest]), fit.maturity), market) / q.mid[nearest] - 1
    )


if __name__ == "__main__":
    describe_machine()
    fits = []
    for name, chain in chains():
        fits.append(first := jt.fit_chain(chain))
        tables(name, first)
        half = jt.fit_chain(chain, strikes=np.unique(first.quotes.strike)[1::2])
        overall, held_out = first.report.overall, half.report.out_of_sample
        print(f"  {overall.quotes}: {overall.inside:.1%} inside; held out {held_out.inside:.1%}")
        print(f"  kurtosis {first.moments.kurt[0]:.1f}, on half {half.moments.kurt[0]:.1f}")
        gaps = [pipeline_gap(first, seed) for seed in range(10)]
        print(f"  at-the-money call through the pipeline: {min(gaps):+.1%} to {max(gaps):+.1%}")
        if name.startswith("deltaneutral"):
            later = jt.fit_chain(chain, date=chain.date.max())
            for label, tree in trees(first).items():
                show(f"Table 5, next day: {label}", later, tree, refitted(later, tree, **PAPER))
            show(
                "Table 5, next day: defaults",
                later,
                default_tree(first),
                refitted(later, default_tree(first)),
            )
    timings(fits)
