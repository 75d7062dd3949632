"""Every default on an accelerator beside the CPU, for agreement and for speed.

    python benchmarks/device.py [--float32] [--scale 16] [CASE ...]

The table is Markdown, to be pasted into a report. With no accelerator, the CPU runs an
accelerator's programs in its place. That shows their agreement, and nothing of their speed.
"""

import argparse
import contextlib
import sys

import jax
import numpy as np
from default_cases import CASES
from harness import race

import jaxtree as jt
from jaxtree.core.devices import Target, shaped_for

TOLERANCES = {"float64": (1e-6, 1e-5), "float32": (1e-3, 2e-2)}
"""For prices and for gradients, as shares of the largest. Sampling draws in float32 in both."""


def total(option, market):
    return jt.price(option, market).sum()


VERBS = {"price": jt.price, "gradient": jax.jit(jax.grad(total, 1))}


@contextlib.contextmanager
def running_on(device, as_accelerator):
    with jax.default_device(device), shaped_for(Target.accelerator() if as_accelerator else None):
        yield


def difference(found, wanted):
    """The largest in any array, as a share of its largest entry, or of a thousandth of any's."""
    found, wanted = ([np.asarray(a) for a in jax.tree.leaves(own)] for own in (found, wanted))
    least = max(abs(array).max() for array in wanted) / 1000
    pairs = zip(found, wanted, strict=True)
    return np.max([abs(a - b).max() / max(least, abs(b).max()) for a, b in pairs])


def compared(verb, case, options, cpu, other):
    """The results' difference, the two warm times, and the other's time to compile."""

    def on(device, as_accelerator):
        with running_on(device, False):
            batch = case.batch(options)

        def call():
            with running_on(device, as_accelerator):
                return verb(*batch)

        return call

    contestants = {"cpu": on(cpu, False), "other": on(other, other == cpu)}
    (usual, _, wanted), (warm, compiling, found) = race(contestants, 3 * (other != cpu)).values()
    return difference(found, wanted), usual, warm, compiling


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    parser.add_argument("--float32", action="store_true", help="as on a TPU, and as JAX's default")
    parser.add_argument("--scale", type=float, default=1, help="times the options of each case")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - CASES.keys():
        parser.error(f"no case is called {unknown.pop()!r}")
    jax.config.update("jax_enable_x64", not arguments.float32)
    precision = "float32" if arguments.float32 else "float64"
    cpu, other = jax.devices("cpu")[0], jax.devices()[0]

    print(f"JAX {jax.__version__}, {precision}, {other.device_kind} beside the CPU")
    if other == cpu:
        print("There is no accelerator, so the CPU runs its programs, and no time is given.")
    print(
        "\n| case | method | options | verb | difference | CPU, ms | device, ms | faster by |",
        end="",
    )
    print(" compilation, s |\n|---|---|--:|---|--:|--:|--:|--:|--:|")
    disagree = []
    for name in arguments.cases or CASES:
        case = CASES[name]
        options = max(1, round(arguments.scale * case.options))
        method = jt.default_method(*case.batch(options)).name
        for (label, verb), tolerance in zip(VERBS.items(), TOLERANCES[precision], strict=True):
            apart, usual, warm, compiling = compared(verb, case, options, cpu, other)
            times = f"{usual * 1e3:.3g} | {warm * 1e3:.3g} | {usual / warm:.2f} | {compiling:.0f}"
            times = "| | |" if other == cpu else times
            print(
                f"| {name} | {method} | {options:,} | {label} | {apart:.0e} | {times} |", flush=True
            )
            if not apart <= tolerance:
                disagree.append(f"{name}, {label}")
        jax.clear_caches()
    return f"These differ from the CPU's: {'; '.join(disagree)}" if disagree else 0


if __name__ == "__main__":
    sys.exit(main())
