"""The gradient in every number of a contract and its market, beside bumps of the same price.

A method that pins a node or a step to some number must move it in a derivative too. Bumps of a
sampled price are noisy, so its slopes stand beside those of the default, which does not sample.
"""

import jax
import numpy as np
import pytest

import jaxtree as jt
from tests.marks import swept

DATES, PAID = [0.31, 0.58, 0.87], ([0.22, 0.66], [1.5, 2.5])
EARLY, CURVE = jt.American(0.15), jt.Curve([0.4, 0.8], [0.22, 0.33])
ONE = jt.BlackScholes(100, 0.3, 0.05, 0.02)
PAYING = jt.BlackScholes(100, CURVE, 0.05, 0.02, jt.Dividends(*PAID))
ESCROWED = jt.BlackScholes(
    100, 0.3, jt.Curve([0.5, 2], [0.03, 0.06]), 0.02, jt.Dividends(*PAID, "escrowed")
)
SMILE = jt.LocalVol(
    100,
    [0.45, 2],
    [70, 104, 140],
    [[0.4, 0.3, 0.25], [0.35, 0.28, 0.27]],
    0.05,
    0.02,
    jt.Dividends(*PAID),
    0.01,
)
TWO = jt.MultiBlackScholes([100, 96], [0.3, 0.22], 0.4, 0.05, [0.02, 0.01])
WINDOW, DATED = (
    jt.Barrier("up-out", 135, 0, 2, start=0.25, end=0.75),
    jt.Barrier("down-in", 85, 0, 1, DATES),
)
BASKET, PATHS, SAMPLED = jt.Basket([0.4, 0.6]), jt.PathGrid(64, 16), jt.MonteCarlo(2**20)
CASES = {
    "lookback": (jt.Call(103, jt.RunningMax(DATES, past_fixings=[95])), 1, ONE, jt.PathGrid(32, 8)),
    "past extreme": (jt.Put(110, jt.RunningMin(past_fixings=[92])), 1, EARLY, PAYING, PATHS),
    "American Asian": (jt.Put(103, jt.Average(DATES, past_fixings=[95])), 1, EARLY, PAYING, PATHS),
    "Asian": (jt.Call(103, jt.Average(DATES, past_fixings=[95])), 1, ESCROWED, jt.AsianGrid()),
    "American": (jt.Put(103), 1, EARLY, SMILE, jt.Grid(256, 48)),
    "European": (jt.DigitalPut(103, 10), 1, SMILE, jt.ImpliedTree()),
    "window": (jt.Call(103), 1, jt.Bermudan(DATES), WINDOW, PAYING, jt.Grid(256, 48)),
    "dated": (jt.DigitalPut(103, 10), 1, jt.European(), DATED, ESCROWED, jt.Grid(256, 48)),
    "one-touch": (jt.DigitalCall(125, 10), 1, EARLY, PAYING, jt.Grid(256, 48)),
    "tree": (jt.Put(103), 1, EARLY, PAYING, jt.Binomial(400, smooth=True)),
    "tree with a barrier": (
        jt.Put(103),
        1,
        jt.European(),
        DATED,
        ONE,
        jt.Binomial(400, smooth=True),
    ),
    "lattice": (jt.Put(103, BASKET), 1, jt.Bermudan(DATES), TWO, None),
    "pair": (
        jt.Put(103, BASKET),
        1,
        EARLY,
        WINDOW,
        jt.Correlated([PAYING, ONE], 0.4),
        jt.PairGrid(64, 24),
    ),
    "sampled Asian": (
        jt.Call(103, jt.Average(DATES, past_fixings=[95])),
        1,
        PAYING,
        SAMPLED,
    ),
    "sampled window": (jt.Call(103), 1, jt.European(), WINDOW, PAYING, SAMPLED),
    "sampled dates": (jt.DigitalPut(103, 10), 1, jt.European(), DATED, SMILE, SAMPLED),
    "sampled exercise": (jt.Put(103, BASKET), 1, jt.Bermudan(DATES), TWO, SAMPLED),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", swept(CASES, but=["lookback"], marks=[pytest.mark.heavy]))
def test_each_slope_is_that_of_the_price(name):
    *terms, market, method = CASES[name]
    deal = jax.tree.map(np.asarray, (jt.Option(*terms), market))
    leaves, structure = jax.tree.flatten(deal)
    slopes = jax.jit(jax.grad(lambda deal: jt.price(*deal, method)))(deal)

    def price(place, move):
        moved = (x + move if i == place else x for i, x in enumerate(leaves))
        return jt.price(*structure.unflatten(moved), None if method is SAMPLED else method)

    found, true = {}, {}
    for place, (path, slope) in enumerate(jax.tree.leaves_with_path(slopes)):
        number, label = leaves[place], jax.tree_util.keystr(path)
        move = number * np.linspace(1, 0.3, number.size).reshape(number.shape)
        move = number - np.eye(2) if label.endswith("corr") else move
        step = 0.005 if number.max() > 50 else 0.02
        found[label] = float((slope * move).sum())
        true[label] = float(price(place, step * move) - price(place, -step * move)) / (2 * step)
    noise = 0.02 if method is SAMPLED else 0.01  # slopes in dates vary so much between keys
    assert found == pytest.approx(true, rel=0.03, abs=noise * float(price(0, 0)))
