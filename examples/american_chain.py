"""The implied volatility of every quote of an American chain, and an exercise boundary.

python examples/american_chain.py [CHAIN RATE YIELD [PLOT]]
"""

import sys
from collections import Counter
from pathlib import Path

import jax
import numpy as np

import jaxtree as jt

jax.config.update("jax_enable_x64", True)
path, rate, div_yield, *plot = sys.argv[1:] or [
    Path(__file__).parent / "synthetic_chain.csv",
    0.04,
    0.01,
]

chain = jt.read_chain(path)
options = jt.Option(jt.Vanilla(chain.strike, chain.is_call), chain.maturity, jt.American())
found = jt.implied_vol(
    chain.mid, options, jt.BlackScholes(chain.spot, 0, float(rate), float(div_yield))
)
print(f"{len(chain)} quotes:", dict(Counter(found.labels().tolist())))
assert (found.status == jt.Status.SOLVED).mean() > 0.7

if plot:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    smiles, boundary = figure.subplots(1, 2)
    shown = (chain.bid > 0) & (chain.is_call == (chain.strike > chain.spot))
    dots = smiles.scatter(chain.strike[shown], 100 * found.vol[shown], 8, chain.maturity[shown])
    figure.colorbar(dots, label="years")
    smiles.set(title="Out-of-the-money quotes", xlabel="strike", ylabel="volatility, %")
    spot, times = np.median(chain.spot), 1 - np.linspace(1, 0, 200) ** 2
    market = jt.BlackScholes(spot, np.nanmedian(found.vol), float(rate), float(div_yield))
    for name, payoff in (("call", jt.Call), ("put", jt.Put)):
        levels = jt.exercise_boundary(jt.Option(payoff(spot), 1, jt.American()), market, times)
        boundary.plot(times, levels, label=name)
    boundary.set(title="Exercise boundaries, at the money", xlabel="years", ylabel="spot")
    boundary.legend()
    figure.savefig(plot[0], dpi=110)
