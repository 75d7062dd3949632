"""Every default traces, with its gradient, whichever of its numbers have the batch's axis."""

import itertools

import jax
import numpy as np
import pytest

import jaxtree as jt
from tests.marks import swept

DATES, MANY = [0.25, 0.5], np.array([95.0, 100, 105])


def smile(spot):
    return jt.LocalVol(spot, [0.5, 1], [70, 130], [[0.35, 0.2], [0.3, 0.22]], 0.05, 0, PAID)


PAID = jt.Dividends([0.4], [1.0])
ONE_ASSET = {"flat": lambda spot: jt.BlackScholes(spot, 0.3, 0.05, 0, PAID), "smile": smile}
MARKETS = ONE_ASSET | {
    "two smiles": lambda spot: jt.Correlated([smile(spot), jt.Black(100, 0.2, 0.05)], 0.3),
    "five": lambda spot: jt.MultiBlackScholes(spot[..., None] + np.arange(5), 0.3, 0.4, 0.05),
}
CONTRACTS = {
    "European": lambda k, on: jt.Option(jt.Put(k, on), 1),
    "American": lambda k, on: jt.Option(jt.Put(k, on), 1, jt.American()),
    "barrier": lambda k, on: jt.Option(jt.Put(100, on), 1, barriers=jt.Barrier("up-in", 1.1 * k)),
    "digital, barrier on dates": lambda k, on: jt.Option(
        jt.DigitalPut(100, 1, on), k / 100, barriers=jt.Barrier("down-out", 70, times=DATES)
    ),
    "Asian": lambda k, on: jt.Option(jt.Put(k, jt.Average(DATES, on)), 1),
    "lookback": lambda k, on: jt.Option(jt.Put(k, jt.RunningMin(None, on)), 1),
    "note": lambda k, _: jt.Autocallable(DATES, coupon=k / 1e4, protection_level=0.7),
}
PAIRS = list(itertools.product(CONTRACTS, MARKETS))
CROSS = [pair for pair in PAIRS if pair[0] == "digital, barrier on dates" or pair[1] == "smile"]
"""Each contract and each market at least once."""


@pytest.mark.slow
@pytest.mark.parametrize(("contract", "market"), swept(PAIRS, but=CROSS))
def test_a_batch_of_contracts_or_of_markets(contract, market):
    def price(strike, spot):
        option = CONTRACTS[contract](strike, None if market in ONE_ASSET else jt.Min())
        return jt.price(option, MARKETS[market](spot))

    assert jax.eval_shape(price, 100.0, MANY).shape == (3,)
    slopes = jax.eval_shape(jax.grad(lambda *a: price(*a).sum(), (0, 1)), MANY, 100.0)
    assert [slope.shape for slope in slopes] == [(3,), ()]
