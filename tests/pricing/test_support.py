"""Every method with every contract and market: a right price or a clear refusal.

The table in the manual is the specification. Every market here is the same lognormal asset, so all
the prices in one row must agree.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from jaxtree.core.values import updated

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
STEP = jt.Subtree(0.2 * NODES / 8**0.5, WEIGHTS / WEIGHTS.sum(), "continuous").risk_neutral(
    0.05, 1 / 8
)
MARKETS = {
    "BlackScholes": jt.BlackScholes(100, 0.2, 0.05),
    "MultiBlackScholes": jt.MultiBlackScholes([100], 0.2, 0, 0.05),
    "LocalVol": jt.LocalVol(100, [0.4, 1], [50, 150], np.full((2, 2), 0.2), 0.05),
    "ScenarioMarket": jt.ScenarioMarket(100, STEP, 8, 0.05),
}
METHODS = {
    "ClosedForm": jt.ClosedForm(),
    "ExerciseBoundary": jt.ExerciseBoundary(),
    "Binomial": jt.Binomial(128, smooth=True),
    "Grid": jt.Grid(),
    "ImpliedTree": jt.ImpliedTree(),
    "Lattice": jt.Lattice(128, smooth=True),
    "AsianGrid": jt.AsianGrid(),
    "PathGrid": jt.PathGrid(64, 16),
    "MonteCarlo": jt.MonteCarlo(2**14),
    "FullTree": jt.FullTree(),
    "CountLattice": jt.CountLattice(),
}
PUT, DATES = jt.Put(103), [0.25, 0.5]
CONTRACTS = {
    "European": jt.Option(PUT, 1),
    "American": jt.Option(PUT, 1, jt.American()),
    "Bermudan": jt.Option(PUT, 1, jt.Bermudan(DATES)),
    "one-touch": jt.Option(jt.DigitalPut(70), 1, jt.American()),
    "barrier": jt.Option(jt.Call(103), 1, barriers=jt.Barrier("down-out", 80)),
    "barrier on dates": jt.Option(
        jt.Call(103), 1, barriers=jt.Barrier("down-out", 88, times=DATES)
    ),
    "function": jt.Option(lambda s: jnp.abs(s[0] - 103), 1),
    "Asian": jt.Option(jt.Put(103, jt.Average([*DATES, 1])), 1),
    "lookback": jt.Option(jt.Put(103, jt.RunningMin([*DATES, 1])), 1),
    "autocallable": jt.Autocallable([*DATES, 1], coupon=0.02, protection_level=0.8),
}
LETTERS = {"B": "BlackScholes", "L": "LocalVol", "M": "MultiBlackScholes", "S": "ScenarioMarket"}


def documented(contract):
    """For each method, the markets that the manual's table lists."""
    lines = (Path(__file__).parents[2] / "docs" / "methods.md").read_text().splitlines()
    header, row = (
        [
            cell.strip(" `")
            for cell in next(x for x in lines if x.startswith(f"| {start} |")).split("|")
        ]
        for start in ("contract", contract)
    )
    return {m: {LETTERS[k] for k in row[header.index(m)].split() if k in LETTERS} for m in METHODS}


@pytest.mark.parametrize(
    ("contract", "slow"),
    [(contract, False) for contract in CONTRACTS]
    + [pytest.param(contract, True, marks=pytest.mark.sweep) for contract in CONTRACTS],
)
def test_each_pair_is_priced_or_refused_as_the_manual_says(contract, slow):
    option, pairs = CONTRACTS[contract], documented(contract)
    prices = [jt.price(option, MARKETS["BlackScholes"])] if slow else []
    for name, markets in pairs.items():
        for kind, market in MARKETS.items():
            if kind not in markets:
                with pytest.raises(ValueError, match=f"{name} cannot price"):
                    jt.price(option, market, METHODS[name])
            elif slow == (name == "MonteCarlo" or kind == "LocalVol"):
                prices.append(jt.price(option, market, METHODS[name]))
    # Eight periods are coarse: they see a touch only eight times.
    assert_allclose(prices, prices[0], rtol=0.04, atol=0.02)


@pytest.mark.parametrize("name", [name for name in METHODS if name != "Grid"])
def test_a_schedule_with_early_exercise_is_refused(name):
    bond = updated(CONTRACTS["Bermudan"], schedule=jt.Schedule(DATES, 1.0))
    with pytest.raises(ValueError, match=f"{name} cannot price (coupons|a schedule together)"):
        jt.price(bond, MARKETS["ScenarioMarket"], METHODS[name])
