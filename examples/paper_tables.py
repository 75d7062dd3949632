"""Every reproducible table of the four papers, beside the published figures.

With --full, the barrier table runs to its last row, which is slow.
docs/scenarios.md says which inputs differ from the printed ones, and what cannot be reproduced.
"""

import sys

import jax
import numpy as np
import published

import jaxtree as jt

jax.config.update("jax_enable_x64", True)


def show(label, ours, theirs, tolerance):
    ours, theirs = np.ravel(ours), np.ravel(theirs)
    print(
        f"  {label:22}" + "  ".join(f"{a:.6g} ({b:g})" for a, b in zip(ours, theirs, strict=True))
    )
    assert (abs(ours - theirs) <= np.asarray(tolerance) + 1e-14).all(), label


def kaut_and_wallace():
    print("Kaut and Wallace, Table 4: mean, std, skew and kurt of each index, and correlation")
    for compounding in published.TABLE_4:
        figures, half_digits = published.table_4(compounding)
        m = published.month(compounding).per_period(np.array(published.PERIODS))
        rows = [x[:, i] for i in (0, 1) for x in (m.mean, m.std, m.skew, m.kurt)]
        rows.append(m.corr[..., 0, 1] * np.ones(len(published.PERIODS)))
        for row in zip(rows, figures, half_digits, strict=True):
            show(compounding, *row)
    print("Section 2.1: the calls on the worse and the better index, on 10,000 scenarios")
    market = jt.ScenarioMarket(
        100, jt.match_scenarios(published.month(), 10_000, key=jax.random.key(0)), 1
    )
    calls = [jt.price(jt.Option(jt.Call(100, on), 1 / 12), market) for on in (jt.Min(), jt.Max())]
    show("prices", calls, [1.72, 4.74], 0.05)


def korn_and_mueller(full):
    print("Korn and Müller, the digital: CRR, RB, Tian, extrapolated, Chang-Palmer, optimal drift")
    for n, row in published.DIGITAL_TABLE.items():
        show(f"{n} steps", published.digital_row(n), row, published.digital_tolerances(n))
    print("The two-asset barrier: BEG, RB, decoupled, extrapolated")
    for n, row in published.BARRIER_TABLE.items():
        if full or n <= 250:
            show(f"{n} steps", published.barrier_row(n), row, 0.006 if n <= 1500 else 0.011)


def kyng():
    print("Kyng, section 6 and appendix 1")
    for label, (ours, theirs, tolerance) in published.kyngs_figures().items():
        show(label, ours, theirs, tolerance)


def schyns_crama_and_huebner():
    print("Schyns, Crama and Hübner, Table 1: the skewed t's mean, std, skew and kurt")
    shape = jt.SkewedT(0.00796328, 0.01779412, 24.01843, 1.085799).shape()
    show("moments", shape, [0.0103797, 0.0186798, 0.153597, 3.318748], 1e-5)


print("Each figure is ours, then the published one in brackets.")
kaut_and_wallace()
korn_and_mueller("--full" in sys.argv)
kyng()
schyns_crama_and_huebner()
