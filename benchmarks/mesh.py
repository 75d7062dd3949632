"""Batches and large options on one device and on all that are present, without C or QuantLib."""

import jax
import numpy as np
from harness import all_devices, describe_machine, race

import jaxtree as jt

SCALE = 1 if jax.default_backend() == "cpu" else 64


def cases():
    rng = np.random.default_rng(0)

    def puts(count, exercise):
        return jt.Option(jt.Put(rng.uniform(70, 130, SCALE * count)), 1, exercise)

    def one_asset(count):
        return jt.BlackScholes(100, rng.uniform(0.1, 0.6, SCALE * count), 0.05, 0.02)

    best = jt.Call(100, jt.Max())
    tree = jt.ScenarioMarket(100, jt.Subtree(rng.normal(0, 0.02, (5, 2)), [0.2] * 5), 12)
    three = jt.MultiBlackScholes([100] * 3, 0.2, 0.3, 0.05)
    return {
        "ClosedForm": (puts(2**20, jt.European()), one_asset(2**20), None),
        "ExerciseBoundary": (puts(2**14, jt.American()), one_asset(2**14), None),
        "Binomial(512)": (puts(2**12, jt.American()), one_asset(2**12), jt.Binomial(512)),
        "Lattice, 500³ nodes": (jt.Option(best, 1), three, jt.Lattice(499)),
        "FullTree, 5¹² leaves": (jt.Option(best, 1, jt.American()), tree, jt.FullTree()),
    }


if __name__ == "__main__":
    describe_machine()
    mesh = all_devices()
    print(f"{'':22}{'options':>9}{'one device':>14}{'all':>11}{'speed-up':>10}")
    for name, case in cases().items():
        results = race(
            {m: lambda m=m, c=case: jt.price(*c, mesh=m) for m in (None, mesh)}, rounds=9
        )
        (one, _, prices), (every, _, _) = results.values()
        print(
            f"{name:22}{prices.size:9}{one * 1e3:11.1f} ms{every * 1e3:8.1f} ms{one / every:10.2f}"
        )
