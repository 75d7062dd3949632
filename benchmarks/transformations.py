"""American puts under jit, vmap and grad, in CPU time and in plain prices of the same options."""

import sys
import time

import jax
import numpy as np
from boxes import RANGES, draw, puts, value
from harness import describe_machine, seconds

import jaxtree as jt

ROUNDS = 3
EACH_WITH_GRADIENT = jax.jit(jax.vmap(jax.value_and_grad(value)))


def cpu_seconds(contestants):
    """The best of a few turns, after one that compiles."""
    best = dict.fromkeys(contestants, np.inf)
    for _ in range(1 + ROUNDS):
        for name, function in contestants.items():
            start = time.process_time()
            jax.block_until_ready(function())
            best[name] = min(best[name], time.process_time() - start)
    return best


def table(dividends, count):
    print(f"{dividends} cash dividends")
    many = draw("ordinary", 100_000, dividends)
    compiling, compiled = seconds(lambda: EACH_WITH_GRADIENT.lower(many).compile())
    scratch = compiled.memory_analysis().temp_size_in_bytes
    print(
        f"  100,000 with gradients: {scratch / 1e6:.0f} MB of scratch, {compiling:.0f} s to compile"
    )

    book, wide = (draw(box, count, dividends) for box in ("ordinary", "wide"))
    jitted, of_sum = jax.jit(value), jax.jit(jax.grad(lambda inputs: value(inputs).sum()))
    times = cpu_seconds(
        {
            "plain": lambda: value(book),
            "jit": lambda: jitted(book),
            "jit(grad) of the sum": lambda: of_sum(book),
            "jit(vmap(value_and_grad))": lambda: EACH_WITH_GRADIENT(book),
            "plain, in the wide box": lambda: value(wide),
            "with gradients, in the wide box": lambda: EACH_WITH_GRADIENT(wide),
        }
    )
    for name, own in times.items():
        print(f"  {name:32}{own / times['plain']:6.1f}{own / count * 1e6:9.1f} µs", flush=True)


def accuracy(dividends, count, finer):
    """Each Greek's error as a share of its own size, or of the typical one if that is larger."""
    print(f"{dividends} cash dividends: worst error of a price, then each Greek's 99th percentile")
    for box in RANGES:
        deals = puts(draw(box, count, dividends))
        found, true = (jax.device_get(jt.greeks(*deals, method)) for method in (None, finer))
        cells = [f"{abs(found.price - true.price).max() / 100:.1e} of the strike"]
        for name in ("delta", "gamma", "theta", "vega", "rho", "div_rho"):
            size = abs(getattr(true, name))
            errors = abs(getattr(found, name) - getattr(true, name)) / np.maximum(size, size.mean())
            cells.append(f"{name} {np.quantile(errors, 0.99):.1e}")
        print(f"  {box:10}", *cells, sep="  ", flush=True)


def a_million():
    inputs = draw("wide", 10**6)
    compiling, compiled = seconds(lambda: EACH_WITH_GRADIENT.lower(inputs).compile())
    running, (prices, slopes) = seconds(lambda: compiled(inputs))
    assert all(np.isfinite(array).all() for array in (prices, *slopes.values()))
    print(f"a million wide ones with gradients: {running:.0f} s, {compiling:.0f} s to compile")


if __name__ == "__main__":
    describe_machine()
    parts = {
        "0": lambda: table(0, 2**15),
        "4": lambda: table(4, 2**10),
        "million": a_million,
        "accuracy0": lambda: accuracy(0, 2000, jt.ExerciseBoundary(24, 24, 16, 256)),
        "accuracy4": lambda: accuracy(4, 400, jt.Grid(1536, 256)),
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
