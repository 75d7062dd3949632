"""How one market's net levels move over each step of a timeline. Arrays are (assets, lanes).

A local volatility needs no short steps. For each step and each of some starting levels, the law of
the next level is solved forwards (`dupire.py`), and stored as its quantiles by normal
score. A path reads its move from that table, so the asset keeps its law at every stage.
"""

import abc
import itertools
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxtree.core.loops import if_any, stacked
from jaxtree.core.numerics import divide, larger, matmul, root
from jaxtree.markets.one_asset import OneAsset
from jaxtree.markets.smile import SmileMarket
from jaxtree.methods.finite_difference.dupire import Line, diffused
from jaxtree.methods.timeline import SAME_TIME, ByStage

_STARTS, _STEPS = 96, 3
"""The starting levels of a table, and the steps of a solve between two dates."""

_PLACES = (2 * np.arange(_STARTS) + 1) / _STARTS - 1
"""Even places between -1 and 1, which `_place` maps to all levels from 0 to infinity."""

_HALF_CELLS = 1.2 * np.sinh(np.arange(-72, 73) / 72 * np.arcsinh(16 / 1.2))
_NODES, _EDGES = _HALF_CELLS[::2, None], _HALF_CELLS[1::2]
"""Where a step may lead, in its own deviations. A steep smile has long tails."""

_FARTHEST_SCORE, _SCORE_COUNT = 5.0, 51
_SCORES = np.linspace(-_FARTHEST_SCORE, _FARTHEST_SCORE, _SCORE_COUNT)
"""The normal scores of a table's quantiles. The points reach little further."""


class Transitions(eqx.Module):
    """The arrays lead with the steps, but those of one step are what `moved` takes."""

    assets: tuple[int, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def moved(self, levels: Array, scores: Array) -> tuple[Array, Array]:
        """The net levels after the step, and the deviation of their logs over it."""


def transitions_of(legs: list[OneAsset], times: ByStage, variances: Array) -> list[Transitions]:
    """Assets of one kind move together, so that the program does not grow with their number."""
    flat, smiles, assets = [], {}, itertools.count()
    for leg in legs:
        if leg.variance_process is not None:  # it takes steps of its own
            next(assets)
        elif leg.has_smile:
            smile = cast(SmileMarket, leg)
            smiles.setdefault(smile.stack_key, {})[next(assets)] = smile
        else:
            flat += itertools.islice(assets, len(leg.spot))
    found: list[Transitions] = []
    if flat:
        found.append(
            LognormalTransitions(tuple(flat), root(jnp.diff(variances[:, np.array(flat)], axis=0)))
        )
    for by_asset in smiles.values():
        alike = list(by_asset.values())
        tables = stacked(lambda leg: _tables(leg, times), alike[0].stacked(alike))
        found.append(
            TabulatedTransitions(tuple(by_asset), *(table.swapaxes(0, 1) for table in tables))
        )
    return found


class LognormalTransitions(Transitions):
    deviations: Float[Array, "steps assets"]

    def moved(self, levels: Array, scores: Array) -> tuple[Array, Array]:
        deviation = self.deviations[:, None]
        return levels * jnp.exp(deviation * (scores - deviation / 2)), deviation


class TabulatedTransitions(Transitions):
    """`growth` is the next level over this one, less 1. The starts gather within `width`."""

    centre: Float[Array, "steps assets 1"]
    width: Float[Array, "steps assets 1"]
    growth: Float[Array, "steps assets starts scores"]
    deviations: Float[Array, "steps assets starts"]

    def moved(self, levels: Array, scores: Array) -> tuple[Array, Array]:
        def deviation(row: Array, down: Array) -> Array:
            low, high = (self.deviations.ravel().take(row + k, mode="clip") for k in (0, 1))
            return low + down * (high - low)

        row, down = self._place(levels)
        column, right = _cell((scores / _FARTHEST_SCORE + 1) * (_SCORE_COUNT - 1) / 2, _SCORE_COUNT)
        table, corner = self.growth.ravel(), row * _SCORE_COUNT + column
        a, b, c, d = (
            table.take(corner + k, mode="clip") for k in (0, 1, _SCORE_COUNT, _SCORE_COUNT + 1)
        )
        low, high = a + right * (b - a), c + right * (d - c)
        moved = levels * (1 + low + down * (high - low))
        return moved, (deviation(row, down) + deviation(*self._place(moved))) / 2

    def _place(self, levels: Array) -> tuple[Array, Array]:
        centre, width = jax.lax.stop_gradient((self.centre, self.width))
        gap = levels - centre
        place = (1 + width) * gap / (jnp.abs(gap) + width * (levels + centre))
        row, down = _cell((place + 1) * (_STARTS / 2) - 0.5, _STARTS)
        return row + _STARTS * np.arange(len(levels), dtype=np.int32)[:, None], down


def _tables(leg: SmileMarket, times: ByStage) -> tuple[Array, ...]:
    """One asset's part of `TabulatedTransitions`."""
    known, fixed, places = *jax.lax.stop_gradient((leg, times)), _PLACES.astype(times.dtype)
    width = jnp.clip(root(known.variance(fixed[1:, None])), 1e-4, 1)
    tanh = width * places / (1 + width - abs(places))
    starts = known.spot * (1 + tanh) / (1 - tanh)
    deviations = root(leg.variance_at(starts, times[:-1, None], times[1:, None]))
    spacings = jnp.clip(jax.lax.stop_gradient(deviations), 1e-4, 0.5)

    @jax.checkpoint
    def tabulate(step: tuple[Array, Array, Array]) -> Array:
        idle = jnp.zeros((_STARTS, _SCORE_COUNT), times.dtype)
        return if_any(step[0] > 0, _quantiles, lambda *_: idle, *step[1:])

    growth = stacked(tabulate, (jnp.diff(fixed), _laws(leg, times, starts, spacings), spacings))
    return known.spot + 0 * width, width, growth, deviations


def _cell(place: Array, count: int) -> tuple[Array, Array]:
    """The index below a fractional one, and the share of the way to the next."""
    place = jnp.clip(place, 0, count - 1.001)
    below = jnp.floor(place)
    return below.astype(jnp.int32), place - below


def _growths(spacings: Array) -> Float[Array, "nodes starts"]:
    return jnp.exp(spacings * _NODES.astype(spacings.dtype))


def _laws(
    leg: SmileMarket, times: ByStage, starts: Array, spacings: Array
) -> Float[Array, "steps nodes starts"]:
    """Each step's chances. It is cut where the volatility changes, and begins afresh at a stage."""
    dates = jnp.concatenate(leg.smile_dates, axis=-1)
    dates = jnp.where(dates[0] < times[-1], dates[0], 0.0)
    cuts = jnp.concatenate([dates, _moving_with(dates, times[1:])])
    order = jnp.argsort(cuts, stable=True)
    cuts, is_stage = cuts[order], order >= len(dates)
    fresh = jnp.broadcast_to(1.0 * (_NODES == 0), (len(_NODES), _STARTS)).astype(times.dtype)

    def advance(chances: Array, step: Array, start: Array, end: Array) -> Array:
        growths = _growths(spacings[step])
        variance = leg.local_variance(start[None], end[None], starts[step] * growths)
        return diffused(Line.of(growths), chances, variance, _STEPS).chances

    @jax.checkpoint
    def turn(chances: Array, span: tuple[Array, ...]) -> tuple[Array, Array]:
        last, step, start, end = span
        chances = if_any(end > start, advance, lambda c, *_: c, chances, step, start, end)
        return jnp.where(last, fresh, chances), chances

    spans = is_stage, jnp.cumsum(is_stage) - is_stage, jnp.pad(cuts[:-1], (1, 0)), cuts
    return jax.lax.scan(turn, fresh, spans)[1][jnp.argsort(order)[len(dates) :]]


def _moving_with(dates: Array, stages: Array) -> Array:
    """A stage on a date takes its derivatives, since the empty span between them has none."""
    gaps = dates[:, None] - stages
    fixed = jax.lax.stop_gradient(gaps)
    tied = (jnp.abs(fixed) <= SAME_TIME * stages[-1]).astype(gaps.dtype)
    return stages + divide((tied * (gaps - fixed)).sum(0), tied.sum(0))


def _quantiles(chances: Array, spacings: Array) -> Float[Array, "starts scores"]:
    """The growth at each score, with a mean of exactly 0."""
    dtype, below = chances.dtype, np.tri(len(_NODES) - 1, len(_NODES), dtype=chances.dtype)
    rise = jnp.diff(chances, axis=0) / 24  # a sum over nodes misses the integral by this (Euler)
    lower, upper = matmul(below, chances) + rise, matmul(1 - below, chances) - rise
    tail = ndtri(jnp.clip(jnp.minimum(lower, upper), 1e-9, 0.5))
    scores = jnp.where(lower < upper, tail, -tail).T
    wanted = _SCORES.astype(dtype)
    cell = (jax.lax.stop_gradient(scores)[:, 1:-1, None] <= wanted).sum(1, dtype=jnp.int32)
    left, right = (jnp.take_along_axis(scores, cell + k, 1, mode="clip") for k in (0, 1))
    edges = jnp.asarray(_EDGES, dtype)
    low, high = (edges.take(cell + k, mode="clip") for k in (0, 1))
    share = jnp.clip(divide(wanted - left, larger(1e-6, right - left)), 0, 1)
    logs = spacings[:, None] * (low + share * (high - low))
    for axis in (0, 1):  # a broken line lies above a convex curve by this, on average
        logs -= jnp.pad(jnp.diff(logs, 2, axis), [(int(a == axis),) * 2 for a in (0, 1)]) / 12
    growth = jnp.exp(logs)
    return growth / matmul(growth, _score_weights().astype(dtype))[:, None] - 1


def _score_weights() -> np.ndarray:
    """What each of `_SCORES` counts for in the normal mean of a broken line through them."""
    fine = np.linspace(-7, 7, 14001)
    index = np.interp(fine, _SCORES, np.arange(_SCORE_COUNT))
    hats = np.maximum(1 - abs(index[:, None] - np.arange(_SCORE_COUNT)), 0)
    weights = (np.exp(-(fine**2) / 2)[:, None] * hats).sum(0)
    return weights / weights.sum()
