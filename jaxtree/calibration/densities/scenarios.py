"""From a density to a few scenarios (Schyns, Crama and Hübner, section 5).

1. Cut the prices into intervals: of equal probability (`stratify`), or at the strikes
   (`cover_strikes`).
2. Give each interval one scenario, at its mean and with its mass. The whole mean is then kept.
"""

import heapq
import itertools
from collections.abc import Iterator
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.calibration.densities.density import Density, quantiles
from jaxtree.core.compilation.programs import program
from jaxtree.core.numerics import divide, log_binomials
from jaxtree.core.precision import in_float64, untraced
from jaxtree.core.rules import Rule, is_traced, whole_number
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, as_numbers


class Scenarios(Value):
    """Price levels at an expiry and their probabilities, each of shape (..., scenarios)."""

    levels: Float[Array, "*batch scenarios"]
    probs: Float[Array, "*batch scenarios"]

    def __init__(self, levels: Numbers, probs: Numbers) -> None:
        self.levels, self.probs = as_numbers("levels", levels, 1), as_numbers("probs", probs, 1)
        if self.levels.shape[-1] != self.probs.shape[-1]:
            raise ValueError("levels and probs differ in length: give one of each for a scenario")

    def rules(self) -> Iterator[Rule]:
        yield Rule("probs", self.probs, self.probs >= 0, "a probability cannot be negative")


def stratify(density: Density, scenarios: int) -> Scenarios:
    """Equally likely scenarios, each at the mean of its interval, so that the mean is kept.

    Examples:
        >>> print(jt.stratify(jt.Normal(100, 10), 4).levels.round(1))
        [ 87.3  96.8 103.2 112.7]
    """
    count = whole_number("scenarios", scenarios, 2)
    levels, _ = _interval_means(density, density.quantile(np.arange(1, count) / count))
    return Scenarios(levels, np.full(count, 1 / count))


@untraced("stratify can be traced")
@in_float64
def cover_strikes(density: Density, scenarios: int, strikes: Numbers) -> Scenarios:
    """Scenarios at interval means, with the intervals cut at the strikes, however far out.

    A payoff is linear within such an interval, so each option keeps its price exactly. The other
    cuts halve whichever interval loses the most convexity. With few scenarios, strikes are skipped.

    Examples:
        >>> print(jt.cover_strikes(jt.Normal(100, 10), 5, strikes=[90, 105]).levels.round(1))
        [ 84.7  94.  101.2 111.2 130.5]
    """
    count = whole_number("scenarios", scenarios, 3)
    strikes = np.unique(np.asarray(strikes, float))
    # A quarter of the cuts are kept for the tails and for wide gaps between strikes.
    most = min(len(strikes), max(2, 3 * (count - 1) // 4))
    cuts = strikes[np.linspace(0, len(strikes) - 1, most).round().astype(int)].tolist()
    probs = np.vectorize(NormalDist().cdf)(np.linspace(-5, 5, 401))
    table = quantiles(density, probs)

    def entry(low: float, high: float) -> tuple[float, float, float]:
        """For a heap whose first interval has the most mass × width, a measure of that loss."""
        below, up_to = np.interp([low, high], table, probs)
        return float((below - up_to) * (high - low)), low, high

    ends = sorted({*cuts, min(max(table[0], 0), 0.99 * cuts[0]), max(table[-1], 1.01 * cuts[-1])})
    heap = sorted(itertools.starmap(entry, itertools.pairwise(ends)))
    while len(cuts) < count - 1:
        _, low, high = heapq.heappop(heap)
        cuts.append((low + high) / 2)
        heapq.heappush(heap, entry(low, cuts[-1]))
        heapq.heappush(heap, entry(cuts[-1], high))
    return Scenarios(*_interval_means(density, np.sort(cuts)))


def binomial_scenarios(forward: float, deviation: float, scenarios: int) -> Scenarios:
    """The leaves of a Cox-Ross-Rubinstein tree: Rubinstein's prior. `deviation` is vol × √time.

    Examples:
        >>> print(jt.binomial_scenarios(forward=100, deviation=0.1, scenarios=3).levels.round(1))
        [ 86.8 100.  115.2]
    """
    steps = whole_number("scenarios", scenarios, 2) - 1
    ups, jump = np.arange(steps + 1), deviation / steps**0.5
    log_weights = log_binomials(steps) - jump * ups  # the odds of a move up are exp(-jump)
    xp = jnp if is_traced(deviation) else np
    weights = xp.exp(log_weights - log_weights.max())
    return Scenarios(forward * xp.exp(jump * (2 * ups - steps)), weights / weights.sum())


@program
def _interval_means(density: Density, cuts: Array | np.ndarray) -> tuple[Array, Array]:
    probs = jnp.diff(density.cdf(cuts), prepend=0, append=1)
    means = divide(
        jnp.diff(density.partial_mean(cuts), prepend=0, append=density.shape()[0]), probs
    )
    # An interval with next to no mass has no computable mean, and gets its middle.
    edges = jnp.concatenate([cuts[:1] - 0.02 * jnp.abs(cuts[:1]), cuts, cuts[-1:] * 1.02])
    known = probs > jnp.finfo(probs.dtype).eps ** 0.7
    return jnp.where(known, means, (edges[:-1] + edges[1:]) / 2), jnp.maximum(probs, 0)
