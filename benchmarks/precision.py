"""Prices and Greeks of the defaults in float32 beside float64, on seeded, irregular books."""

import sys

import jax
import numpy as np

import jaxtree as jt

SPOT, SHARE = 100.0, 0.01
FLOORS = {"delta": 1e-3, "gamma": 1e-3, "theta": 0.2, "vega": 5e-2, "rho": 5e-2}
"""A Greek agrees if it is within `SHARE` of the other, or within its floor."""


def book(kind, count, seed=0):
    """Lives from a day to 900, half of them under a month."""
    rng = np.random.default_rng(seed)
    life = np.ceil(900 ** rng.random(count)) / 365
    vol, rate = rng.uniform(0.1, 0.8, count), rng.uniform(0.002, 0.08, count)
    strike = SPOT * np.exp(rng.normal(0, 1, count) * (0.03 + vol * life**0.5))
    payoff = jt.Vanilla(strike, calls := rng.random(count) < 0.5)
    low, high = SPOT * rng.uniform(0.6, 0.98, count), SPOT * rng.uniform(1.02, 1.5, count)
    down, up = jt.Barrier("down-out", low), jt.Barrier("up-out", high)
    market, times = jt.BlackScholes(SPOT, vol, rate, 0.01), life[:, None] * np.arange(1, 13) / 12
    paying = jt.BlackScholes(SPOT, vol, rate, 0.01, jt.Dividends([0.05, 0.3, 0.55], 1.0))
    smile = jt.LocalVol(SPOT, [0.5, 2], [70, 100, 130], [[0.45, 0.3, 0.25], [0.4, 0.3, 0.27]], 0.03)
    two = jt.MultiBlackScholes([SPOT, 95], np.stack([vol, vol[::-1]], 1), 0.5, rate)
    worst = jt.Vanilla(strike, calls, jt.Min())
    return {
        "European": (jt.Option(payoff, life), market),
        "barrier": (jt.Option(payoff, life, barriers=up), market),
        "American": (jt.Option(payoff, life, jt.American()), market),
        "American with dividends": (jt.Option(payoff, life, jt.American()), paying),
        "American barrier": (jt.Option(payoff, life, jt.American(), down), market),
        "double barrier": (jt.Option(payoff, life, barriers=[down, up]), market),
        "Asian": (jt.Option(jt.Vanilla(strike, calls, jt.Average(times)), life), market),
        "continuous lookback": (jt.Option(jt.Call(strike, jt.RunningMax()), life), market),
        "lookback on dates": (jt.Option(jt.Call(strike, jt.RunningMax(times)), life), market),
        "European on a smile": (jt.Option(payoff, life), smile),
        "American on a smile": (jt.Option(payoff, life, jt.American()), smile),
        "worst of two": (jt.Option(worst, life), two),
        "worst of two smiles": (jt.Option(worst, life), jt.Correlated([smile, market], 0.5)),
    }[kind]


COUNTS = {
    **dict.fromkeys(["European", "barrier", "American", "American with dividends"], 400),
    **dict.fromkeys(["American barrier", "double barrier", "Asian", "continuous lookback"], 400),
    **dict.fromkeys(["European on a smile", "American on a smile", "worst of two"], 400),
    **dict.fromkeys(["lookback on dates", "worst of two smiles"], 20),
}


def measure(kind, count, seed=0):
    """The worst miss of a price, as a share of spot or strike, and the share of each Greek met."""
    found = []
    for wide in (False, True):
        with jax.enable_x64(wide):
            option, market = book(kind, count, seed)
            found.append(jax.device_get(jt.greeks(option, market)))
    narrow, true = found
    assert all(np.isfinite(array).all() for array in jax.tree.leaves(narrow))
    miss = abs(narrow.price - true.price) / np.maximum(SPOT, np.asarray(option.payoff.strike))
    return miss.max(), {
        name: np.isclose(getattr(narrow, name), getattr(true, name), SHARE, floor).mean()
        for name, floor in FLOORS.items()
    }


if __name__ == "__main__":
    jt.enable_cache()
    for kind in sys.argv[1:] or COUNTS:
        miss, shares = measure(kind, COUNTS[kind])
        agree = "".join(f"{name:>7}{share:5.0%}" for name, share in shares.items())
        print(f"{kind:26}price {miss:.0e}{agree}", flush=True)
