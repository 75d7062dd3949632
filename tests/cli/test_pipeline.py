import json
from pathlib import Path

import numpy as np
import pytest

import jaxtree as jt
from tests.shared import DATA, needs_data

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.slow
def test_a_deal_of_a_chain_and_a_history(command):
    code, out, _ = command("price", EXAMPLES / "pipeline.toml", "--greeks", "--json")
    (result,) = json.loads(out)
    assert code == 0 and result["moment_error"] < 1e-9 and np.shape(result["gamma"]) == (2, 2)
    assert -1 < sum(result["delta"]) < 0 < min(result["vega"]) and result["theta"] < 0


@needs_data
@pytest.mark.sweep
def test_a_european_near_the_money_lands_close_to_its_quote(price_deals):
    files = sorted(
        p
        for p in (DATA / "chains").iterdir()
        if p.name.startswith(("cboe", "optionm", "delta", "bar"))
    )
    for path in files:
        fit = jt.fit_chain(jt.read_chain(path))
        q = fit.quotes
        k = np.argmin(abs(q.strike - fit.forward) + 1e9 * (1 - q.is_call))
        deal = {"right": "call", "strike": float(q.strike[k]), "maturity": fit.maturity}
        (result,) = price_deals([deal | {"asset": [{"chain": str(path)}]}])
        in_the_spread = q.bid[k] <= result["price"] <= q.ask[k]  # the oldest chain's is 11% wide
        assert in_the_spread or abs(result["price"] / q.mid[k] - 1) < 0.03, path.name
