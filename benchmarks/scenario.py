"""Scenario trees beside a recursion in C: Kaut and Wallace's underperformance call."""

import ctypes
import dataclasses

import jax
import numpy as np
from harness import all_devices, compile_c, pointer, race, run, seconds

import jaxtree as jt
from examples import published

MONTH = published.month()
OPTION = jt.Option(jt.Call(100.0, on=jt.Min()), 1 / 12, jt.American())
ASIAN = jt.Option(jt.Call(100.0, jt.Average(of=jt.Basket([0.5, 0.5]))), 1 / 12, jt.American())


def market(branches, periods):
    subtree = jt.fit_subtree(
        MONTH.per_period(periods), branches, key=jax.random.key(0), copula=None
    )
    return jt.ScenarioMarket([100.0, 100.0], subtree, periods)


def speed():
    tree, mesh = market(5, 12), all_devices()
    baseline = compile_c("recursion.c").american_min_call
    baseline.restype = ctypes.c_double
    growth, weights = np.array(tree.subtree.growth), np.array(tree.subtree.probs)
    hundred = ctypes.c_double(100.0)
    results = race(
        {
            "C, one thread": lambda: baseline(
                12, 5, pointer(growth), pointer(weights), hundred, hundred
            ),
            "FullTree, one device": lambda: jt.price(OPTION, tree, jt.FullTree()),
            "FullTree, all devices": lambda: jt.price(OPTION, tree, jt.FullTree(), mesh=mesh),
            "CountLattice": lambda: jt.price(OPTION, tree, jt.CountLattice()),
        },
        rounds=9,
    )
    print(f"{'5^12 leaves':24}{'price':>15}{'ms':>10}{'C / this':>10}{'compile s':>11}")
    for name, (warm, compiling, value) in results.items():
        ratio = results["C, one thread"][0] / warm
        print(f"{name:24}{float(value):15.10f}{warm * 1e3:10.2f}{ratio:10.1f}{compiling:11.2f}")


def one_price(branches, periods, method):
    tree = market(branches, periods)
    elapsed, value = seconds(lambda: jt.price(OPTION, tree, method, mesh=all_devices()))
    return f"price {value:.8f} in {elapsed:.1f} s with compilation"


def gradient(option=OPTION, dependence=()):
    tree, mesh = dataclasses.replace(market(5, 12), dependence=dependence), all_devices()
    value = jax.jit(lambda tree: jt.price(option, tree, jt.FullTree(), mesh=mesh))
    slope = jax.jit(jax.grad(value))
    results = race(
        {"price": lambda: value(tree), "gradient": lambda: slope(tree)}, 2 if dependence else 9
    )
    warm, compiling, _ = results["gradient"]
    return f"{warm:.2f} s, {warm / results['price'][0]:.1f} prices; compile {compiling:.0f} s"


if __name__ == "__main__":
    run(
        speed,
        {
            "5^12": lambda: one_price(5, 12, jt.FullTree()),
            "6^12": lambda: one_price(6, 12, jt.FullTree()),
            "5^14": lambda: one_price(5, 14, jt.FullTree()),
            "gradient": gradient,
            "gradient-path": lambda: gradient(ASIAN),
            "gradient-dependence": lambda: gradient(ASIAN, jt.Autocorrelation(0.2)),
            "100-periods": lambda: one_price(5, 100, jt.CountLattice()),
        },
    )
