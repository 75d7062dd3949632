"""The table at the top of docs/methods.md is the one that the verbs choose from."""

import itertools
from pathlib import Path

import numpy as np

import jaxtree as jt
from jaxtree.pricing.defaults import DEFAULTS

FLAT = jt.BlackScholes(100, 0.2, 0.05)
SMILE = jt.LocalVol(100, [0.4, 1], [50, 150], np.full((2, 2), 0.2), 0.05)
STEP = jt.Subtree([-0.1, 0.1], [0.5, 0.5])
MARKETS = [
    FLAT,
    SMILE,
    jt.Heston(100, 0.04, 2, 0.04, 0.5, -0.5),
    jt.Correlated([FLAT, SMILE], 0.3),
    *(jt.MultiBlackScholes([100] * assets, 0.2, 0.3) for assets in (2, 3, 6)),
    jt.ScenarioMarket(100, STEP, 4),
]


def contracts(market):
    on = None if market.assets == 1 else jt.Min()
    payoffs = jt.Put(100, on), jt.Put(100, jt.Average([0.5, 1], of=on))
    for payoff, exercise in itertools.product(payoffs, [jt.European(), jt.American()]):
        yield jt.Option(payoff, 1, exercise)
    yield jt.Option(payoffs[0], 1, jt.Bermudan([0.5]))
    yield jt.Autocallable([0.5, 1], coupon=0.02, protection_level=0.8)


def test_the_manual_lists_each_row_and_its_method():
    chosen = {}
    for market in MARKETS:
        for option in contracts(market):
            row = next(row for row in DEFAULTS if row.applies(option, market))
            chosen.setdefault(row.description, set()).add(jt.default_method(option, market).name)

    page = (Path(__file__).parents[2] / "docs" / "methods.md").read_text()
    lines = [line for line in page[: page.index("\n## ")].splitlines() if line.startswith("| ")]
    table = [line.strip("| ").split(" | ") for line in lines[1:]]
    assert [description for description, _ in table] == [row.description for row in DEFAULTS]
    assert chosen == {text: {getattr(jt, method.strip("`")).name} for text, method in table}
