"""The leverage function: what makes Heston's dynamics reprice a local volatility.

With y the variance over its mean, the two markets give each price the same law if (Gyöngy, 1986)

    vol(t, x)² = local vol(t, x)² / E[y | X(t) = x].

The mean is taken of the chances that `ImpliedTree` prices with (`joint_law.py`), step by step. What
a step's length then leaves of the difference in calls, the next step's volatility takes back.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.calibration.notes import as_warning, warn_of
from jaxtree.core.batches import flatten, promote
from jaxtree.core.compilation.programs import program
from jaxtree.core.host import on_device, padded
from jaxtree.core.loops import if_any
from jaxtree.core.numerics import matmul
from jaxtree.core.precision import in_float64_unless_traced, refuse_traced
from jaxtree.core.rules import is_traced, on_host
from jaxtree.core.smoothing import neighbours
from jaxtree.core.solvers import tridiagonal
from jaxtree.core.solvers.tridiagonal import System
from jaxtree.core.values import batch_shape
from jaxtree.markets.heston import Heston
from jaxtree.markets.local_stochastic_vol import LocalStochasticVol
from jaxtree.markets.local_vol import LocalVol
from jaxtree.markets.market import Fit, as_market
from jaxtree.methods.finite_difference.adi import Plane
from jaxtree.methods.finite_difference.dupire import Line
from jaxtree.methods.finite_difference.implied_tree import LEVELS, MIDDLE, Walk
from jaxtree.methods.finite_difference.joint_law import FIRST, LONGEST, JointSteps

_FEWEST_STEPS = 3
"""Between two dates."""

_WEEK = 0.02
"""The longest step in years, unless that would take more than 64."""

_ROUNDS, _MOST_CHANGE = 3, 1.4
"""The times that each step is taken, and the factor by which each may correct the variance."""

_BLUR, _SMOOTHINGS = 0.05, 6
"""E[y | x] is taken over so many deviations, and then averaged with its neighbours so often. Noise
from node to node would feed on itself."""

_MOST_MISS = 5e-4
"""Of the spot, on a date of the local volatility, without a warning."""

_LEAST_MEAN, _RARE = 0.04, 1e-9
"""The least E[y | x], and one over the most; and what is too small to tell anything of it."""


@in_float64_unless_traced
def fit_leverage(local_vol: LocalVol | Fit, heston: Heston | Fit) -> LocalStochasticVol:
    """The market with Heston's variance in which Europeans have the local volatility's prices.

    It follows Wyns and in 't Hout (2018), up to the local volatility's last time. It is
    differentiable in both markets' numbers, but that time and those before it must be concrete.

    Args:
        local_vol: one market, such as `fit_surface` gives. It has the spot, rates and dividends.
        heston: gives v0, kappa, theta, sigma and rho. The smaller sigma, the nearer the result is
            to the local volatility.

    Warns:
        FitWarning: if no leverage was found, as where σ² is many times Feller's limit of 2κθ.

    Examples:
        >>> smile = jt.LocalVol(100, [0.25], [80, 100, 120], [[0.25, 0.2, 0.18]])
        >>> both = jt.fit_leverage(smile, jt.Heston(100, 0.04, 2.0, 0.04, 0.3, -0.5))
        >>> put = jt.Option(jt.Put(95), 0.25)
        >>> print(f"{jt.price(put, smile):.2f} {jt.price(put, both):.2f}")
        2.01 2.01
    """
    local, dynamics = as_market(local_vol), as_market(heston)
    if type(local) is not LocalVol or not isinstance(dynamics, Heston) or dynamics.jumps:
        raise TypeError("fit_leverage takes a LocalVol, and then a Heston without jumps")
    if shape := batch_shape((local, dynamics)):
        raise ValueError(f"the markets are a batch of shape {shape}: give one, or use vmap")
    dates = [local.times] if local.events is None else [local.times, local.events.times]
    refuse_traced("fit_leverage", dates, "or close over the times")
    times, periods = _steps(
        np.unique(np.minimum(np.concatenate(on_host(dates)), on_host(local.times)[-1]))
    )
    ends = np.flatnonzero(np.diff(periods, append=np.inf))
    tile = flatten(promote(LocalStochasticVol(local, *dynamics.variance_process)))
    vols, misses = _leverage(tile, *(on_device(padded(own)) for own in (times, periods)))
    if not is_traced(misses) and not (miss := np.asarray(misses)[ends].max()) <= _MOST_MISS:
        problem = f"the leverage misses the local volatility's prices by {miss:.1e} of the spot"
        warn_of([as_warning(f"{problem}: take a smaller sigma")], 4)
    levels = local.typical_level / local.level_scale * LEVELS
    carry = {name: getattr(local, name) for name in ("rate", "div_yield", "dividends")}
    timing = {"events": local.events, "clock": local.clock, "level_scale": local.level_scale}
    table = LocalVol(local.spot, times, levels, vols[: len(times)], **carry, **timing)
    return LocalStochasticVol(table, *dynamics.variance_process)


def _steps(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The end of each, and the start of the local volatility's period that it lies in."""
    first = min(FIRST, dates[0] / 32)
    times, periods = [first], [0.0]
    for start, end in itertools.pairwise([0.0, *dates]):
        count = np.ceil(np.log(end / times[-1]) / -np.log1p(-LONGEST))
        ends = np.geomspace(times[-1], end, 1 + max(int(count), _FEWEST_STEPS))
        parts = np.ceil(np.diff(ends) / max(_WEEK, dates[-1] / 64)).astype(int)
        ends = np.concatenate(
            [np.linspace(a, b, n + 1)[1:] for a, b, n in zip(ends, ends[1:], parts, strict=False)]
        )
        times, periods = [*times, *ends], periods + [start] * len(ends)
    return np.array(times, dates.dtype), np.array(periods, dates.dtype)


@program
def _leverage(local: LocalStochasticVol, times: Array, periods: Array) -> tuple[Array, Array]:
    """Each step's volatilities and worst miss, for a tile of one market with the local ones."""
    walk, joint = Walk(local), JointSteps.on(local, LEVELS[:, None])

    def fitted(state: tuple, start: Array, end: Array, period: Array) -> tuple[tuple, tuple]:
        chances, begun, reached = state
        begun = jnp.where(period == start, reached, begun)
        wanted = walk.diffused(begun, period, end)
        variance, before = local.local_variance(start, end, walk.net_levels), _options(chances)
        goal = _options(wanted) - before

        def taken(state: tuple[Array, Array, Plane], _: None) -> tuple[tuple, None]:
            ratio = _smoothed(state[0])
            after = joint.across(chances, variance * ratio, start, end, True)
            gain = abs(_options(after) - before)
            better = ratio * jnp.clip(
                (goal + _RARE) / (gain + _RARE), 1 / _MOST_CHANGE, _MOST_CHANGE
            )
            return (better, ratio, after), None

        first = 1 / _mean_factor(joint, chances, _BLUR**2 * local.variance(end))
        _, ratio, after = jax.lax.scan(taken, (first, first, chances), length=_ROUNDS)[0]
        vols = local.vol_at((start + end) / 2, walk.net_levels) * jnp.sqrt(ratio)
        return (walk.jumped(after, start, end), begun, walk.jumped(wanted, start, end)), (
            vols[:, 0],
            abs(_options(after) - goal - before).max(),
        )

    def turn(state: tuple, span: Array) -> tuple[tuple, tuple]:
        return if_any(
            span[1] > span[0],
            fitted,
            lambda state, *_: (state, (0 * today[:, 0], 0 * span[0, 0])),
            state,
            *span,
        )

    today = (jnp.arange(len(LEVELS)) == MIDDLE).astype(times.dtype)[:, None]
    spans = jnp.stack([jnp.pad(times[:-1], (1, 0)), times, periods], 1)[..., None].astype(
        times.dtype
    )
    state = joint.today(today), today, today
    return jax.lax.scan(jax.checkpoint(turn, prevent_cse=False), state, spans)[1]


def _mean_factor(joint: JointSteps, chances: Plane, variance: Array) -> Array:
    """E[y | x], over nodes so near each other that the log level has this `variance` among them."""
    line = Line(*(jnp.asarray(own, chances.dtype) for own in Line.of(joint.levels)))
    flows = chances * line.weight
    for _ in range(2):
        flows = tridiagonal.solve(System(line.before, line.after, flows), variance * line.weight)
    weighted, total = matmul(abs(flows), joint.factors.T), abs(flows).sum(1, keepdims=True)
    return jnp.clip((weighted + _RARE) / (total + _RARE), _LEAST_MEAN, 1 / _LEAST_MEAN)


def _smoothed(ratio: Array) -> Array:
    """In a steep tail, some chances are negative, and the mean is rough."""
    for _ in range(_SMOOTHINGS):
        below, above = neighbours(ratio, 0)
        ratio = 4 / (1 / below + 2 / ratio + 1 / above)
    return ratio


def _options(chances: Plane) -> Array:
    """The option out of the money at each level."""
    chances, gaps = chances.sum(1), np.diff(LEVELS).astype(chances.dtype)
    puts = jnp.cumsum(jnp.cumsum(chances)[:MIDDLE] * gaps[:MIDDLE])
    calls = jax.lax.cumsum(
        jax.lax.cumsum(chances, reverse=True)[MIDDLE + 2 :] * gaps[MIDDLE + 1 :], reverse=True
    )
    return jnp.pad(jnp.concatenate([puts, calls]), 1)[:, None]
