"""One step of the bootstrap: the local volatility between two expiries, given the law at the first.

The unknowns a are log volatilities at some knots. Dupire's forward equation carries the law to the
second expiry, where quote i has the residual u_i = (model - mid) / half-spread. Gauss-Newton steps

    minimise  Σ_i ρ(u_i) + ∫ curvature × a″² + shape × (a - a_before)′² + level × (a - a_before)².

The loss ρ is light well inside the spread, steep near its edge, and logarithmic beyond. The rest is
Tikhonov regularisation, which keeps the volatility smooth in the level and like that of the expiry
before. The implicit function theorem differentiates the minimum.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtree.core.compilation.programs import program
from jaxtree.core.numerics import larger, matmul
from jaxtree.core.solvers.factors import solve_positive
from jaxtree.markets.events import JumpLaw
from jaxtree.methods.finite_difference.dupire import Moved, diffused, stepped
from jaxtree.methods.finite_difference.events import at_the_peaks
from jaxtree.methods.finite_difference.implied_tree import LEVELS, LINE, MIDDLE, STEPS

KNOTS = 40
"""The same for every expiry, so that one program fits them all."""
Logs = Float[Array, "knots *trials"]

_LIGHT, _HINGES, _ROBUST = 0.25, ((0.4, 6.0), (0.8, 2000.0)), 15.0
"""A residual of u half-spreads costs light × u², and for each hinge (place, height) that it has
passed, height × (|u| - place)³. A cost above `_ROBUST` counts by its log."""

_CURVATURE, _SHAPE, _LEVEL = 1.0, 0.5, 0.05
"""The penalties on the second derivative of the logs, and on the first derivative and the size of
their change from the expiry before, each per unit of the knots' `spacing`."""

_LENGTHS = np.array([2, 1, 0.6, 0.3, 0.15, 0.05, 0.01, 0.001])
"""The shares of a Newton step that are weighed."""

_LONGEST_STEP, _MOST_STEPS = 1.5, 80
"""The most that a step moves a log, and the most steps."""

_TABLE_WEIGHT = 2.0
"""A table is fitted as if its spreads were so many times narrower."""

TOLERANCE = 3e-5
"""The promised fall in loss at which a search ends."""


class Marginal(NamedTuple):
    """The law at an expiry: each node's probability and call's time value, and the last logs."""

    probs: Float[Array, "nodes 1"]
    time_values: Float[Array, "nodes 1"]
    logs: Logs

    @classmethod
    def today(cls, logs: np.ndarray) -> "Marginal":
        probs = np.where(np.arange(len(LEVELS))[:, None] == MIDDLE, 1.0, 0.0)
        return cls(probs, 0 * probs, logs)  # type: ignore[arg-type]


class Jumps(NamedTuple):
    """A period in parts: years in which nothing jumps, an event that takes no time, and so on.

    All parts are solved alike, so that a derivative traces one solve.
    """

    lengths: Float[Array, " parts"]
    law: JumpLaw


class ExpirySlice(NamedTuple):
    """One expiry's quotes, in units in which the forward and the discount factor are 1.

    Attributes:
        length: years since the expiry before.
        to_nodes: turns the volatilities at the knots into those at the nodes.
        inherit: turns the logs of the expiry before into those expected here.
        cell: the node below each strike.
        reading: what a quote's time value takes of the time values, and then of the probabilities,
            of that node and the next.
        target, weight: the time value in the mid, and one over the half-spread; 0 if unused.
        centre: where in its spread the quote's fair price likely is, from -1 at the bid to 0.
    """

    length: Array
    spacing: Array
    to_nodes: Float[Array, "nodes knots"]
    inherit: Float[Array, "knots knots"]
    cell: Int[Array, " quotes"]
    reading: Float[Array, "4 quotes 1"]
    target: Float[Array, " quotes"]
    weight: Float[Array, " quotes"]
    centre: Float[Array, " quotes"]
    jumps: Jumps | None

    @property
    def rough_steps(self) -> int:
        """For the slopes, which need not be exact."""
        return 2

    def misses(self, time_values: Array) -> Float[Array, "quotes trials"]:
        return time_values - self.target[:, None]

    def moved(
        self, before: Marginal, logs: Logs, scheme: Callable[..., Moved], steps: int
    ) -> Moved:
        squares = matmul(self.to_nodes, jnp.exp(logs).reshape(KNOTS, -1)) ** 2
        if self.jumps is None:
            return scheme(LINE, before.probs, self.length * squares, steps)

        def through(probs: Array, part: Jumps) -> tuple[Array, None]:
            landed = at_the_peaks(probs, LEVELS[:, None], part.law)
            variance = part.lengths * squares + part.law.variance
            return scheme(LINE, landed, variance, steps).chances, None

        probs = jax.lax.scan(through, before.probs + 0 * squares, self.jumps)[0]
        return Moved(probs, _time_values(probs) - before.time_values)

    def time_values(self, before: Marginal, moved: Moved) -> Float[Array, "quotes trials"]:
        tables = before.time_values + moved.gains, moved.chances
        rows = (table.take(self.cell + k, 0, mode="clip") for table in tables for k in (0, 1))
        return sum(share * row for share, row in zip(self.reading, rows, strict=True))  # type: ignore[return-value]

    def residuals(
        self, before: Marginal, logs: Logs, steps: int = STEPS
    ) -> Float[Array, "quotes trials"]:
        values = self.time_values(before, self.moved(before, logs, diffused, steps))
        residuals = self.misses(values) * self.weight[:, None]
        centre = jnp.where(self.weight > 0, self.centre, 0)[:, None]
        return (residuals - centre) / jnp.where(residuals > centre, 1 - centre, 1 + centre)

    def roughness(self, before: Marginal, logs: Logs) -> Float[Array, "terms trials"]:
        logs = logs.reshape(KNOTS, -1)
        change = logs - matmul(self.inherit, before.logs)[:, None]
        return jnp.concatenate(
            [
                jnp.diff(logs, 2, axis=0) * jnp.sqrt(_CURVATURE / self.spacing**3),
                jnp.diff(change, axis=0) * jnp.sqrt(_SHAPE / self.spacing),
                change * jnp.sqrt(_LEVEL * self.spacing),
            ]
        )

    def loss(self, before: Marginal, logs: Logs) -> tuple[Array, Float[Array, " quotes"]]:
        """With the residuals."""
        residuals = self.residuals(before, logs)
        return self.loss_of(before, logs, residuals)[0], residuals[:, 0]

    def loss_of(self, before: Marginal, logs: Logs, residuals: Array) -> Float[Array, " trials"]:
        costs = _ROBUST * jnp.log1p(_cost(residuals)[0] / _ROBUST)
        return costs.sum(0) + (self.roughness(before, logs) ** 2).sum(0)


class TableSlice(ExpirySlice):
    """For volatilities, which have no noise. Far out, a price is tiny and its log nearly linear."""

    __slots__ = ()

    @property
    def rough_steps(self) -> int:
        return STEPS

    def misses(self, time_values: Array) -> Float[Array, "quotes trials"]:
        target = larger(1e-30, self.target[:, None])
        return _TABLE_WEIGHT * target * jnp.log(larger(1e-9, time_values / target))


def _time_values(probs: Array) -> Array:
    """Of the put or the call that is struck on each node, and out of the money."""

    def puts(probs: Array, gaps: np.ndarray) -> Array:
        return jnp.pad(jnp.cumsum(gaps * jnp.cumsum(probs[:-1], 0), 0), ((1, 0), (0, 0)))

    gaps = np.diff(LEVELS)[:, None]
    return jnp.where(LEVELS[:, None] < 1, puts(probs, gaps), puts(probs[::-1], gaps[::-1])[::-1])


def _cost(residuals: Array) -> tuple[Array, Array]:
    """With its second derivative."""
    cost, second = _LIGHT * residuals**2, 2 * _LIGHT + 0 * residuals
    for place, height in _HINGES:
        beyond = larger(0.0, jnp.abs(residuals) - place)
        cost, second = cost + height * beyond**3, second + 6 * height * beyond
    return cost, second


class _NewtonState(NamedTuple):
    """The best logs so far, the move to try from them, and the fall in loss that it promises."""

    logs: Logs
    loss: Array
    move: Logs
    promise: Array
    done: Array


def _newton(
    smile: ExpirySlice, before: Marginal, logs: Logs, residuals: Array, gradient: Logs
) -> tuple[Logs, Array]:
    """The best part of a Gauss-Newton step, and its promise. Rough slopes will do."""
    slopes = jax.jacfwd(lambda x: smile.residuals(before, x, smile.rough_steps)[:, 0])(logs)
    bends = jax.jacfwd(lambda x: smile.roughness(before, x)[:, 0])(logs)
    cost, second = _cost(residuals)
    weights = second / (1 + cost / _ROBUST)
    hessian = matmul(slopes.T * weights, slopes) + 2 * matmul(bends.T, bends)
    move = -solve_positive(hessian, gradient)
    move /= jnp.maximum(1, jnp.abs(move).max() / _LONGEST_STEP)

    def expected(lengths: Array) -> Array:
        moved = residuals[:, None] + matmul(slopes, move)[:, None] * lengths
        return smile.loss_of(before, logs[:, None] + move[:, None] * lengths, moved)

    here, slope = jax.jvp(expected, (jnp.zeros(1),), (jnp.ones(1),))
    falls = here - expected(jnp.asarray(_LENGTHS)) + _LENGTHS * (slope - matmul(gradient, move))
    return move * jnp.asarray(_LENGTHS)[jnp.argmax(falls)], falls.max()


def _minimum(smile: ExpirySlice, before: Marginal, start: Logs, tolerance: ArrayLike) -> Logs:
    def turn(search: _NewtonState) -> _NewtonState:
        trial, done = search.logs + search.move, search.done + 1
        (loss, residuals), gradient = jax.value_and_grad(smile.loss, 1, has_aux=True)(before, trial)
        return jax.lax.cond(
            loss < search.loss,
            lambda: _NewtonState(
                trial, loss, *_newton(smile, before, trial, residuals, gradient), done
            ),
            lambda: search._replace(move=search.move / 3, promise=search.promise / 3, done=done),
        )

    def unsettled(search: _NewtonState) -> Array:
        return (search.promise > tolerance) & (search.done < _MOST_STEPS)

    unknown = jnp.array(jnp.inf, start.dtype)
    found = jax.lax.while_loop(
        unsettled, turn, _NewtonState(start, unknown, 0 * start, unknown, jnp.int32(0))
    )
    return found.logs + jnp.nan_to_num(found.move) * (found.promise <= tolerance)


def fit_slice(
    smile: ExpirySlice, before: Marginal, start: Logs
) -> tuple[Marginal, Float[Array, " quotes"]]:
    """The law at this expiry, and the quotes' time values on it."""
    logs = jax.lax.custom_root(
        jax.grad(lambda logs: smile.loss(before, logs)[0]),
        start,
        lambda _, start: _minimum(*jax.lax.stop_gradient((smile, before)), start, TOLERANCE),
        lambda linear, right: jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(right)), right),
    )
    return _advanced(smile, before, logs)


@functools.partial(program, thorough=True)
def fit_slice_plainly(
    smile: ExpirySlice, before: Marginal, start: Logs, tolerance: ArrayLike
) -> tuple[Marginal, Float[Array, " quotes"]]:
    """`fit_slice`, without tracing what its derivative needs."""
    return _advanced(smile, before, _minimum(smile, before, start, tolerance))


def _advanced(
    smile: ExpirySlice, before: Marginal, logs: Logs
) -> tuple[Marginal, Float[Array, " quotes"]]:
    moved = smile.moved(before, logs, stepped, STEPS)
    after = Marginal(moved.chances, before.time_values + moved.gains, logs)
    return after, smile.time_values(before, moved)[:, 0]
