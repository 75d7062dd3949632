"""`fit_subtree` on ten assets and forty branches, beside SciPy on the plain problem."""

import jax
import numpy as np
from harness import describe_machine, race
from scipy import optimize, special

import jaxtree as jt

ASSETS, BRANCHES = 10, 40
rng = np.random.default_rng(0)
STD, SKEW, KURT = rng.uniform([0.03, -0.6, 3.5], [0.08, 0.2, 5], (ASSETS, 3)).T
CORR = 0.4 + 0.6 * np.eye(ASSETS)
TARGET, PAIRS = jt.Moments(0.0, STD, SKEW, KURT, CORR), np.triu_indices(ASSETS)


def misses(unknowns):
    probs, scores = special.softmax(unknowns[:BRANCHES]), unknowns[BRANCHES:].reshape(BRANCHES, -1)
    second = (scores.T * probs) @ scores - CORR
    others = [probs @ scores, probs @ scores**3 - SKEW, probs @ scores**4 - KURT]
    return np.concatenate([second[PAIRS], *others])


def least_squares():
    start = np.concatenate([np.zeros(BRANCHES), np.random.default_rng(1).normal(size=400)])
    return abs(optimize.least_squares(misses, start, gtol=1e-12, max_nfev=500).fun).max()


def ours(**settings):
    subtree = jt.fit_subtree(TARGET, BRANCHES, key=jax.random.key(0), **settings)
    return jt.moment_error(subtree, TARGET)


if __name__ == "__main__":
    describe_machine()
    contestants = {
        "the default, with a copula": ours,
        "plain": lambda: ours(copula=None),
        "plain, SciPy's least_squares": least_squares,
    }
    for name, (warm, compiling, error) in race(contestants, rounds=1).items():
        print(f"{name:30}{warm:7.2f} s, moments within {error:.0e}; compile {compiling:.0f} s")
