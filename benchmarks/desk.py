"""A desk's book with cash dividends, warm and from the shell, beside QuantLib's grid."""

import csv
import tempfile
from pathlib import Path

import desk_quantlib
import numpy as np
from desk_book import random_desk
from harness import HERE, describe_machine, race
from shell import COMMAND, python

import jaxtree as jt

SAMPLE = 250


def warm(folder):
    desk = random_desk()
    desk.head(SAMPLE).write_csv(folder / "sample.csv")
    with (folder / "sample.csv").open() as file:
        theirs = [desk_quantlib.option_of(row)[0] for row in csv.DictReader(file)]
    option, market = desk.values()
    quotes = jt.price(option, market)
    results = race(
        {
            "QuantLib": lambda: np.array([o.recalculate() or o.NPV() for o in theirs]),
            "price": lambda: jt.price(option, market),
            "greeks": lambda: jt.greeks(option, market),
            "implied_vol": lambda: jt.implied_vol(quotes, option, market),
        },
        rounds=3,
    )
    truth = np.asarray(jt.price(option, market, jt.Grid(512, 192)))
    ours, peer = results["price"][0] / len(truth), results["QuantLib"][0] / SAMPLE
    for name, seconds in (("QuantLib", peer), ("price", ours)):
        prices = np.asarray(results[name][2])
        worst = (abs(prices - truth[: len(prices)]) / desk.spot[: len(prices)]).max()
        print(f"{name}: {1e6 * seconds:.0f} µs an option, at worst {worst:.1e} of the spot out")
    print(f"a price is {peer / ours:.0f}× faster than QuantLib's")
    for name in ("greeks", "implied_vol"):
        print(f"{name}: {results[name][0] / results['price'][0]:.1f} prices")
    print(
        "quotes:",
        *zip(*np.unique(results["implied_vol"][2].labels(), return_counts=True), strict=True),
    )
    found = jt.estimate(option, market)
    covered = found.error >= abs(found.price - truth) - 1e-9 * desk.spot
    print(f"the error estimate covers {covered.mean():.1%}")


def from_the_shell(folder):
    book, out = folder / "book.csv", folder / "out.csv"
    for label, desk in (("first day", random_desk()), ("next day", random_desk(5123, seed=1))):
        desk.write_csv(book)
        theirs = python(HERE / "desk_quantlib.py", book, out).seconds
        ours = python(
            *COMMAND, "price", book, "--greeks", "-o", out, cache=folder / "cache"
        ).seconds
        print(f"{label}: {ours:.1f} s; the script {theirs:.1f} s; {theirs / ours:.1f}× faster")


if __name__ == "__main__":
    describe_machine()
    with tempfile.TemporaryDirectory() as scratch:
        warm(Path(scratch))
        from_the_shell(Path(scratch))
