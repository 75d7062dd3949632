"""A batch for each default method, which `device.py` runs and `gpu_check.py` compiles."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxtree as jt

MONTHS = np.arange(1, 13) / 12


class Case(NamedTuple):
    """`option(strikes)` and `market(vols)` give a batch, of so many `options` unless told."""

    options: int
    option: Callable
    market: Callable
    method: jt.Method | None = None

    def batch(self, options=None):
        rng, size = np.random.default_rng(0), options or self.options
        return self.option(rng.uniform(85, 115, size)), self.market(rng.uniform(0.2, 0.4, size))


def put(on=lambda: None, exercise=jt.European):
    """Its parts are made later, once JAX has its precision."""
    return lambda strikes: jt.Option(jt.Put(strikes, on()), 1, exercise())


def note(strikes):
    fixings = np.tile(MONTHS[2::3], (len(strikes), 1))
    return jt.Autocallable(fixings, coupon=0.02, protection_level=0.7 * strikes / 100)


def stock(vols):
    return jt.BlackScholes(100, vols, 0.05, 0.01)


def payer(vols):
    return jt.BlackScholes(100, vols, 0.05, dividends=jt.Dividends([0.4], [2]))


def before_earnings(vols):
    return jt.BlackScholes(100, vols, 0.05, events=jt.Events([0.1], 0.06, 0.8))


def heston(vols):
    return jt.Heston(100, vols**2, 2, 0.09, 0.4, -0.5, 0.05)


def smile(_=None):
    return jt.LocalVol(100, [0.5, 1], [70, 100, 130], [[0.35, 0.25, 0.2], [0.3, 0.25, 0.22]], 0.05)


def stocks(count):
    return lambda vols: jt.MultiBlackScholes(
        [100] * count, vols[:, None] * np.linspace(0.8, 1, count), 0.4, 0.05
    )


def smiles(count):
    return lambda _: jt.Correlated([smile() for _ in range(count)], 0.4)


def scenarios(_):
    subtree = jt.Subtree([-0.1, -0.03, 0.03, 0.1], [0.2, 0.3, 0.3, 0.2])
    return jt.ScenarioMarket(100, subtree, 8, 0.05)


AMERICAN = put(exercise=jt.American)
CASES = {
    "European": Case(100_000, put(), stock),
    "American": Case(10_000, AMERICAN, stock),
    "American with a dividend": Case(1000, AMERICAN, payer),
    "European on a smile": Case(1000, put(), smile),
    "American on a smile": Case(256, AMERICAN, smile),
    "European on Heston": Case(10_000, put(), heston),
    "American on Heston": Case(16, AMERICAN, heston),
    "note": Case(64, note, stock),
    "Asian": Case(1000, put(lambda: jt.Average(MONTHS)), stock),
    "American Asian": Case(4, put(jt.Average, jt.American), stock),
    "lookback": Case(4, put(lambda: jt.RunningMin(MONTHS)), stock),
    "American on two assets": Case(16, put(jt.Min, jt.American), stocks(2)),
    "note on two smiles": Case(4, note, smiles(2)),
    "American on a subtree": Case(1000, AMERICAN, scenarios),
    "Asian on a subtree": Case(16, put(jt.Average), scenarios),
    "note on three smiles": Case(4, note, smiles(3)),
    "Bermudan on five assets": Case(2, put(jt.Min, lambda: jt.Bermudan(MONTHS)), stocks(5)),
}
