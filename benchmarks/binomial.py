"""Binomial trees on a book of 4,096 American puts, beside C and QuantLib's trees."""

import ctypes

import jax
import numpy as np
import QuantLib as ql
from book import SPOT, quantlib_pricer, random_book, rmse, true_prices
from harness import DOCS, all_devices, compile_c, pointer, race, run, seconds
from plots import error_against_time

import jaxtree as jt

QUANTLIB_OPTIONS = 128  # its trees are too slow for the whole book


def speed():
    book, mesh = random_book(), all_devices()
    option, market, truth = book.option, book.market, true_prices(book)
    library = compile_c("crr.c", "-ffast-math", "-fopenmp")

    def in_c(steps):
        prices = np.empty(len(truth))
        arrays = map(pointer, (*book, prices))
        library.american_puts(len(truth), steps, ctypes.c_double(SPOT), *arrays)
        return prices

    def ours(*settings):
        return lambda: jt.price(option, market, jt.Binomial(*settings), mesh=mesh)

    def theirs(tree, steps):
        head = book.head(QUANTLIB_OPTIONS)
        return quantlib_pricer(head, lambda process: ql.BinomialVanillaEngine(process, tree, steps))

    contestants = {}
    for n in (128, 512, 2048):
        contestants["C, CRR", n] = lambda n=n: in_c(n)
        contestants["jaxtree, CRR", n] = ours(n)
    for n in (64, 224, 1024):
        contestants["jaxtree, smoothed and extrapolated", n] = ours(n, "crr", True, True)
    for n in (129, 513):
        contestants["QuantLib, CRR", n] = theirs("crr", n)
        contestants["QuantLib, Leisen-Reimer", n] = theirs("lr", n)
    results = race(contestants)

    points = {}
    print(f"{'':36}{'steps':>6}{'µs each':>10}{'RMSE':>10}{'compile s':>11}")
    for (name, n), (warm, compiling, prices) in sorted(results.items()):
        points[name, n] = micros, error = 1e6 * warm / len(prices), rmse(prices, truth)
        print(f"{name:36}{n:6}{micros:10.1f}{error:10.1e}{compiling:11.1f}")
    for n in (512, 2048):
        (c_time, _, c_prices), (time, _, prices) = results["C, CRR", n], results["jaxtree, CRR", n]
        gap = abs(prices - c_prices).max()
        print(f"{n} steps: {time / c_time:.2f}× the time of C, prices within {gap:.0e}")
    ratio = points["C, CRR", 2048][0] / points["jaxtree, smoothed and extrapolated", 224][0]
    print(f"RMSE 1e-3: {ratio:.0f}× faster than C")
    error_against_time(points, DOCS / "binomial.png")


def million():
    method, mesh, each = jt.Binomial(224, smooth=True, extrapolate=True), all_devices(), []
    for count in (10_007, 1_000_003):
        book = random_book(count)
        compiled = jax.jit(lambda o, m: jt.price(o, m, method, mesh=mesh))
        compiled = compiled.lower(book.option, book.market).compile()
        elapsed, _ = seconds(lambda f=compiled, b=book: f(b.option, b.market))
        each.append(f"{1e6 * elapsed / count:.1f} µs each for {count:,}")
    return ", ".join(each)


if __name__ == "__main__":
    run(speed, {"million": million})
