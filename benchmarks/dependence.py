"""Dependent periods beside a recursion in C, and the counterpart of Kaut and Wallace's Table 5."""

import ctypes
import dataclasses

import jax
import numpy as np
from harness import all_devices, compile_c, pointer, race, run
from scenario import ASIAN, MONTH, market

import jaxtree as jt

RHO = 0.2


def speed():
    mesh = all_devices()
    tree = dataclasses.replace(market(5, 12), dependence=jt.Autocorrelation(RHO))
    baseline, m = compile_c("recursion.c").american_asian, tree.subtree.moments()
    baseline.restype = ctypes.c_double
    scores = (tree.subtree.returns - m.mean) / m.std
    arrays = [np.array(a) for a in (scores, tree.subtree.probs, m.mean, m.std)]
    numbers = ctypes.c_double(RHO), ctypes.c_double(100.0)
    results = race(
        {
            "C, one thread": lambda: baseline(12, 5, *map(pointer, arrays), *numbers),
            "FullTree": lambda: jt.price(ASIAN, tree, jt.FullTree(), mesh=mesh),
            "correct": lambda: jt.correct(tree, mesh=mesh).dependence[-1].scale.max(),
        }
    )
    for name, (warm, compiling, value) in results.items():
        print(f"{name:16}{float(value):15.10f}{warm * 1e3:9.1f} ms, compile {compiling:.1f} s")
    c, ours, correction = (result[0] for result in results.values())
    print(f"{c / ours:.1f}× faster than C; the correction costs {correction / ours:.2f} prices")


def table_5(sizes=(5, 10, 20)):
    """Mean (deviation) of the two American calls over 25 keys, on six periods."""
    target, keys = MONTH.per_period(6), jax.random.split(jax.random.key(0), 25)
    options = [jt.Option(jt.Call(100.0, on), 1 / 12, jt.American()) for on in (jt.Min(), jt.Max())]
    lines = []
    for branches in sizes:
        plain = jt.fit_subtree(
            target, branches, key=jax.random.split(keys[0], (25, 8)), copula=None
        )
        laws = {
            "plain": jax.tree.map(lambda array: array[:, 0], plain),
            "pool of 8": jt.SubtreePool(plain, keys[1]),
            "default": jt.fit_subtree(target, branches, key=keys),
        }
        for name, law in laws.items():
            prices = (
                jt.price(o, jt.ScenarioMarket(100.0, law, 6), mesh=all_devices()) for o in options
            )
            cells = "".join(f"{p.mean():8.3f} ({p.std(ddof=1):.3f})" for p in prices)
            lines.append(f"{branches:3} branches, {name:10}{cells}")
    return "\n" + "\n".join(lines)


if __name__ == "__main__":
    run(speed, {"table-5": table_5})
