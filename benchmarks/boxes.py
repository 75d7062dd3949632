"""Random American puts: an ordinary book, and the wide box that a training set covers."""

import numpy as np

import jaxtree as jt

RANGES = {
    "ordinary": {
        "spot": (77, 143),
        "maturity": (1 / 12, 2),
        "vol": (0.15, 0.6),
        "rate": (0.01, 0.06),
        "div_yield": (0, 0.02),
    },
    "wide": {
        "spot": (35, 290),
        "maturity": (1 / 365, 5),
        "vol": (0.03, 1.5),
        "rate": (-0.02, 0.12),
        "div_yield": (0, 0.12),
    },
}


def draw(box, count, dividends=0, seed=0):
    """Each input is uniform in its range. Dividends fall anywhere in the life, up to 2% each."""
    rng = np.random.default_rng(seed)
    inputs = {name: rng.uniform(*ends, count) for name, ends in RANGES[box].items()}
    inputs["strike"] = np.full(count, 100.0)
    if dividends:
        shares = np.sort(rng.uniform(0, 1, (count, dividends)))
        inputs["times"] = shares * inputs["maturity"][:, None]
        inputs["amounts"] = rng.uniform(0, 0.02, (count, dividends)) * inputs["spot"][:, None]
    return inputs


def puts(inputs):
    x = inputs
    paid = jt.Dividends(x["times"], x["amounts"]) if "times" in x else None
    option = jt.Option(jt.Put(x["strike"]), x["maturity"], jt.American())
    return option, jt.BlackScholes(x["spot"], x["vol"], x["rate"], x["div_yield"], paid)


def value(inputs):
    return jt.price(*puts(inputs))
