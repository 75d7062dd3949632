"""When to exercise, by least squares on paths of its own (Longstaff and Schwartz, 2001).

    exercise at t if g > 0 and cᵀ φ(x) < 0,   c = argmin Σ (Y - g - cᵀ φ(x))² over paths with g > 0

g is what exercise pays, Y what holding on brought, and φ a basis in the regressors x: the gain, the
path's state, and the prices that matter most. A delta hedge's gains are first taken off Y, which
removes most of the noise (Potters, Bouchaud and Sestovic, 2001).
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.contracts.statistics import Statistic
from jaxtree.contracts.underlyings import level_of
from jaxtree.core.loops import if_any, stacked, summed
from jaxtree.core.numerics import divide, einsum, larger, matmul, root
from jaxtree.core.solvers.factors import solve_positive
from jaxtree.methods.monte_carlo.construction import Shocks
from jaxtree.methods.monte_carlo.path_pricer import PathPricer
from jaxtree.methods.monte_carlo.paths import Paths, triggers

_CUBIC, _QUADRATIC, _LINEAR = 4, 8, 48
"""So many of the first inputs enter in products of three, in products of two, and at all."""

_KNOTS = (-1.0, -0.6, -0.2, 0.2, 0.7, 1.3, 2.2)
"""In deviations of the gain, where its slope may change."""

_FEW_ASSETS, _LEADERS = 5, 4
"""With more assets, a policy sees summaries of them; of an extreme, so many of its rivals."""


class ExercisePolicy(NamedTuple):
    """One or two rules for each stage. The second may exercise only at every other even step."""

    centre: Float[Array, "stages inputs"]
    scale: Float[Array, "stages inputs"]
    coefficients: Float[Array, "stages policies terms"]
    allowed: Float[Array, "stages policies"]

    def stops(self, pricer: PathPricer, stage: Array, paths: Paths) -> Array:
        def decide() -> Array:
            inputs = _regressors(pricer, stage, jax.lax.stop_gradient(paths))
            terms = _basis((inputs - self.centre[stage, :, None]) * self.scale[stage, :, None])
            better = matmul(self.coefficients[stage], terms) < 0
            return better & (paths.gain > 0) & self.allowed[stage, :, None]

        never = jnp.zeros(paths.live.shape, bool)
        return if_any(self.allowed[stage], decide, lambda: never)


class TrainingPaths(NamedTuple):
    """What each step of some paths shows. The first input is the gain at its end.

    `level` is what the payoff is on, at the step's start, and `move` the innovation in that.
    """

    inputs: Float[Array, "stages inputs lanes"]
    survival: Float[Array, "stages lanes"]
    paid: Float[Array, "stages lanes"]
    level: Float[Array, "stages lanes"]
    move: Float[Array, "stages lanes"]
    final: Float[Array, " lanes"]


def training_paths(pricer: PathPricer, shocks: Shocks) -> TrainingPaths:
    """Paths that are never exercised. Each step starts live, so that its own effect is seen."""

    def renewed(paths: Paths) -> Paths:
        zero = 0 * paths.paid
        return paths._replace(live=1 + zero, waiting=zero, paid=zero, controls=0 * paths.controls)

    def level(prices: Array) -> Array:
        payoff, path = pricer.option.payoff, pricer.option.payoff.path
        if path is None:
            return payoff.gain(prices)
        return level_of(path.of, prices) if isinstance(path, Statistic) else prices.mean(0)

    def turn(paths: Paths, this: tuple) -> tuple[Paths, tuple]:
        busy, before = this[0] <= pricer.timeline.last, paths.prices
        paths = if_any(busy, lambda p: pricer.step(this[0], p, *this[1:]), lambda p: p, paths)
        inputs = _regressors(pricer, this[0], paths).astype(jnp.float32)
        hedge = jax.jvp(level, (before,), (paths.controls,))
        return renewed(paths), (inputs, paths.live[0], paths.paid[0], *hedge)

    start = renewed(pricer.today(shocks.shape[-1]))
    end, seen = jax.lax.scan(turn, start, pricer.turns(shocks))
    return TrainingPaths._make([*seen, pricer.matured(end).paid[0]])


def fit_policy(records: TrainingPaths, allowed: Array) -> ExercisePolicy:
    """From records that lead with an axis of chunks. Stage 0 is left to the caller."""
    dtype = records.final.dtype

    def fit(values: Array, inputs: Array, alive: Array, allowed: Array) -> tuple[Array, tuple]:
        """A path that was just knocked out has no choice, and would only bend the fit."""
        inputs = inputs.astype(dtype)
        gain, paying = inputs[:, 0], ((inputs[:, 0] > 0) & alive).astype(dtype)
        shares = divide(paying, paying.sum())[:, None]
        centre = (shares * inputs).sum((0, 2))
        spread = root((shares * (inputs - centre[:, None]) ** 2).sum((0, 2)))
        scale = divide(1.0, spread) * (spread > 1e-5 * jnp.abs(centre))

        def terms(inputs: Array) -> Array:
            return _basis((inputs - centre[:, None]) * scale[:, None])

        def normal_equations(chunk: tuple) -> tuple[Array, Array]:
            inputs, paying, advantage = chunk
            own = terms(inputs) * paying
            return matmul(own, own.T), matmul(own, advantage.T)

        sums = summed(normal_equations, (inputs, paying, values - gain[:, None]))
        coefficients = _regression(*sums)
        advantages = stacked(lambda own: einsum("pt,tl->pl", coefficients, terms(own)), inputs)
        stops = (advantages < 0) & (gain[:, None] > 0) & allowed[:, None]
        return jnp.where(stops, gain[:, None], values), (centre, scale, coefficients)

    def back(values: Array, stage: Array) -> tuple[Array, tuple]:
        inputs, survival, paid, level, move = (array[:, stage - 1] for array in records[:-1])
        known = values, inputs, survival > 0, allowed[stage]
        idle = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(fit, *known)[1])
        values, rule = if_any(allowed[stage], fit, lambda *_: (values, idle), *known)
        return _hedged(paid[:, None] + survival[:, None] * values, level, move), rule

    final = jnp.repeat(records.final[:, None], allowed.shape[1], axis=1)
    _, rules = jax.lax.scan(back, final, jnp.arange(1, len(allowed)), reverse=True)
    return ExercisePolicy(*(jnp.concatenate([0 * rule[:1], rule]) for rule in rules), allowed)  # type: ignore[call-arg]


def _hedged(values: Array, level: Array, move: Array) -> Array:
    """Less the part that the move explains, with a slope that depends on the level before it."""
    score = divide(level - level.mean(), level.std())
    place = jnp.clip(score, -2.4, 2.4)[:, None] / 0.6
    hats = larger(0.0, 1 - jnp.abs(place - jnp.arange(-4, 5)[:, None]))
    hedges = hats * divide(move, move.std())[:, None]
    terms = jnp.concatenate([hedges, hats], 1)
    slopes = _regression(*(einsum("cal,cbl->cab", terms, x).sum(0) for x in (terms, values)))
    return values - einsum("pt,ctl->cpl", slopes[:, : hats.shape[1]], hedges)


def _regression(gram: Array, right: Array) -> Float[Array, "policies terms"]:
    """Terms may repeat each other, or be 0."""
    ridge = jnp.finfo(gram.dtype).eps ** 0.45 * (jnp.diag(gram) + 1 + jnp.diag(gram).mean() / 100)
    return solve_positive(gram + jnp.diag(ridge), right).T


def _regressors(pricer: PathPricer, stage: Array, paths: Paths) -> Float[Array, "inputs lanes"]:
    """The most telling first."""
    prices, payoff = paths.prices, pricer.option.payoff
    inputs, on = [paths.gain], None if payoff.threshold is None else payoff.threshold.on
    if isinstance(on, Statistic):
        on = on.of
        inputs += [level_of(on, prices), payoff.path.of_state(paths.path, pricer.fixing(stage))]  # type: ignore[arg-type, union-attr]
    else:
        inputs += paths.path
    inputs += pricer.sampler.hidden(paths.market)[:_LEADERS]
    barriers = [t for t in triggers(pricer.option) if t.effect == "out"]
    inputs += [trigger.level_of(prices) for trigger in barriers]
    if len(prices) > 1 and on is not None and on.extremum:
        ranked = _leaders(on.extremum * prices, min(len(prices), _LEADERS + 1))
        inputs += [*(ranked[0] - rival for rival in ranked[1:]), prices.mean(0)]
        inputs += list((on.extremum * prices == ranked[0])[:_LINEAR] * (1 + paths.gain))[:16]
    elif len(prices) > _FEW_ASSETS:
        inputs += [prices.mean(0), (prices**2).mean(0), prices.max(0), prices.min(0)]
    if len(prices) <= _LINEAR:
        inputs += list(prices)
    return jnp.stack(jnp.broadcast_arrays(*inputs[:_LINEAR]))


def _leaders(values: Array, count: int) -> list[Array]:
    """The highest few of each lane, in order. A sort would take many times as long."""
    found = [values.max(0)]
    while len(found) < count:
        found.append(jnp.where(values < found[-1], values, values.min(0)).max(0))
    return found


def _basis(inputs: Float[Array, "inputs lanes"]) -> Float[Array, "terms lanes"]:
    """Products are taken of bounded inputs, so that a far path does not rule the fit."""
    bounded = inputs * jax.lax.rsqrt(1 + inputs**2 / 9)
    terms = [1 + 0 * inputs[:1], inputs]
    terms.append(larger(0.0, inputs[0] - np.array(_KNOTS, inputs.dtype)[:, None]))
    for degree, most in ((2, _QUADRATIC), (3, _CUBIC)):
        factors = itertools.combinations_with_replacement(range(min(most, len(inputs))), degree)
        first, *others = np.array(list(factors)).T
        product = bounded[first]
        for indices in others:
            product *= bounded[indices]
        terms.append(product)
    return jnp.concatenate(terms)
