"""The exercise boundary on the book of 4,096 American puts, beside QuantLib's fixed point."""

import os

import jax
import numpy as np
from book import fixed_point, quantlib_pricer, random_book, rmse, true_prices
from harness import DOCS, race, run
from plots import error_against_time

import jaxtree as jt

SCHEMES = {
    "fast": "fastScheme",
    "accurate": "accurateScheme",
    "high precision": "highPrecisionScheme",
}


def speed():
    book = random_book()
    option, market, truth = book.option, book.market, true_prices(book)
    quotes = jt.price(option, market)
    contestants = {
        ("QuantLib", name): quantlib_pricer(book.head(count), fixed_point(scheme))
        for (name, scheme), count in zip(SCHEMES.items(), (4096, 2048, 64), strict=True)
    }
    methods = {
        "fast": jt.ExerciseBoundary.fast(),
        "8, 5, 3, 24": jt.ExerciseBoundary(8, 5, 3, 24),  # the cheapest within 7e-6 on this book
        "default": None,
        "precise": jt.ExerciseBoundary.precise(),
    }
    for name, method in methods.items():
        contestants["jaxtree", name] = lambda m=method: jt.price(option, market, m)
    results = race(
        contestants
        | {
            "greeks": lambda: jt.greeks(option, market),
            "implied_vol": lambda: jt.implied_vol(quotes, option, market),
        },
        rounds=7,
    )

    # QuantLib's best is the truth for all the others, so its own error is taken against ours.
    best = np.asarray(jt.price(option, market, jt.ExerciseBoundary(32, 32, 16, 256)))
    points = {}
    for key in contestants:
        warm, _, prices = results[key]
        error = rmse(prices, best if key[1] == "high precision" else truth)
        points[key] = 1e6 * warm / len(prices), error
        print(f"{', '.join(key):26}{points[key][0]:9.1f} µs  RMSE {error:.1e}")
    for name in methods:
        ratio = points["QuantLib", "accurate"][0] / points["jaxtree", name][0]
        print(f"{name}: {ratio:.0f}× faster than QuantLib's accurate scheme")
    for name in ("greeks", "implied_vol"):
        warm = results[name][0]
        print(f"{name}: {warm / results['jaxtree', 'default'][0]:.1f} prices")
    clear = quotes - np.maximum(book.strike - 100, 0) > 0.01
    print(f"volatilities within {abs(results['implied_vol'][2].vol - book.vol)[clear].max():.0e}")
    error_against_time(points, DOCS / "boundary.png")


def one_core():
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # before XLA starts its threads
    book = random_book()
    option, market = jax.block_until_ready((book.option, book.market))
    theirs = quantlib_pricer(book, fixed_point("accurateScheme"))
    results = race({"theirs": theirs, "ours": lambda: jt.price(option, market)}, rounds=3)
    return (
        f"{results['theirs'][0] / results['ours'][0]:.0f}× faster than QuantLib's accurate scheme"
    )


if __name__ == "__main__":
    run(speed, {"one-core": one_core} if hasattr(os, "sched_setaffinity") else {})
