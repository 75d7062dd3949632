"""From an option chain and a price history to an American option on both assets.

With a file name as its argument, it also draws the tree and its final distribution.
"""

import itertools
import sys
from pathlib import Path

import jax
import numpy as np

import jaxtree as jt

jax.config.update("jax_enable_x64", True)
HERE, PERIODS = Path(__file__).parent, 12

index = jt.fit_chain(jt.read_chain(HERE / "synthetic_chain.csv"), days=91)
history, maturity = jt.read_history(HERE / "synthetic_history.csv"), index.maturity
stock = history.select("stock").moments(maturity / PERIODS).compound(PERIODS)
stock = stock.risk_neutral(index.parity.rate, maturity)
corr = history.moments(maturity / PERIODS).corr
market, _ = jt.fit_market(
    [index, stock], maturity, PERIODS, corr=corr, spot=100, key=jax.random.key(0)
)

american, european = (
    jt.price(jt.Option(jt.Put(100, on=jt.Min()), maturity, exercise), market)
    for exercise in (jt.American(), jt.European())
)
on_the_index = jt.price(jt.Option(jt.Put(100, on=jt.Basket([1, 0])), maturity), market)
from_the_chain = jt.price(jt.Option(jt.Put(100), maturity), index.market)
print(f"worst-of put: American {american:.3f}, European {european:.3f}")
print(f"index put: {on_the_index:.3f} on the joint tree, {from_the_chain:.3f} from the chain")
assert american > european > on_the_index
assert abs(on_the_index / from_the_chain - 1) < 0.02


def draw(path):
    from matplotlib.figure import Figure

    growth, probs = np.asarray(market.subtree.growth), np.asarray(market.subtree.probs)
    figure = Figure(figsize=(11, 4), layout="constrained")
    tree, joint, margin = figure.subplots(1, 3)
    for route in map(list, itertools.product(range(len(probs)), repeat=2)):
        levels = 100 * np.cumprod([1, *growth[route, 0]])
        tree.plot(levels, "C0.-", linewidth=0.7, alpha=min(1, 0.1 + 3 * probs[route].prod() ** 0.5))
    tree.set(ylim=(60, 135))
    tree.set(title="The first two periods", xlabel="stage", ylabel="index", xticks=[0, 1, 2])
    routes = np.random.default_rng(0).choice(len(probs), (200_000, PERIODS), p=probs)
    leaves = 100 * growth[routes].prod(1)
    joint.hist2d(*leaves.T, 20, range=[(65, 130), (65, 140)], cmap="Blues")
    joint.set(title="The final distribution", xlabel="index", ylabel="stock")
    margin.hist(leaves[:, 0], 30, range=(65, 130), density=True, alpha=0.6, label="tree")
    x = np.linspace(65, 130, 200)
    margin.plot(x, index.density.pdf(x), label="implied by the chain")
    margin.set(title="The index at maturity", xlabel="index")
    margin.legend(fontsize=8)
    figure.savefig(path, dpi=110)


if len(sys.argv) > 1:
    draw(sys.argv[1])
