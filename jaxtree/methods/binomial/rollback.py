"""Backward induction on binomial trees.

Only a window of nodes is kept. The steps come in blocks: at the start of each the window is centred
again, and at its end there may be an event. A block that an event cuts short is filled with idle
steps, so that all the options of a tile run the same loop whatever their dates.
"""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.contracts.triggers import Layers, Trigger
from jaxtree.core.numerics import capped_exp, log_binomials
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.methods.binomial import barriers, events
from jaxtree.methods.binomial.events import Event
from jaxtree.methods.binomial.expiry import last_values
from jaxtree.methods.binomial.tree import BinomialTree, NodeRow
from jaxtree.methods.payoff_jumps import Payment
from jaxtree.methods.stencil import AROUND_SPOT

Window = tuple[Layers, Array, Array]
"""The values on the kept nodes, the up moves of the first of them, and their stage."""


def needs_rollback(option: Option, market: BlackScholes) -> bool:
    return option.exercise.early or bool(option.barriers) or not market.lognormal


def root_values(tree: BinomialTree) -> Float[Array, "options 5"]:
    if not needs_rollback(tree.option, tree.market):
        return tree.each(_sum_over_last_stage)
    values, gains = _roll_back(tree), Payment(tree.option.payoff, early=True)
    if not tree.option.exercise.continuous:
        return values
    return gains.unless_it_jumps(values, [tree.market.spot], "of an American tree", "use a Grid")


def _sum_over_last_stage(tree: BinomialTree) -> Array:
    n, up = tree.capacity - tree.integrated, tree.step.up
    ups = np.arange(n + 1)
    log_ways = log_binomials(n)
    log_ways, centred = jnp.asarray([log_ways, ups - n / 2], up.dtype)
    eps = jnp.finfo(up.dtype).eps
    probs = jax.nn.softmax(log_ways + centred * jax.scipy.special.logit(jnp.clip(up, eps, 1 - eps)))
    nodes = jnp.arange(AROUND_SPOT[0], n + AROUND_SPOT[-1] + 1)
    row = tree.forward(tree.time(n), tree.paid_by(n))
    (values,) = last_values(tree, row, capped_exp(tree.log_return(n, nodes)))
    means = jnp.stack([(probs * values[k : k + n + 1]).sum() for k in range(len(AROUND_SPOT))])
    return jnp.exp(tree.market.log_discount(tree.time(n))) * means


class _Coefficients(NamedTuple):
    down: Array
    up: Array
    row: NodeRow
    real: Array
    exercisable: Array
    crossings: list[barriers.BarrierCrossing]


@eqx.filter_jit  # price, estimate and Greeks share one trace
def _roll_back(tree: BinomialTree) -> Array:
    """The loops run over the whole tile: under `vmap` their updates in place become scatters."""
    dates = events.dates_by_kind(tree.option, tree.market).values()
    length = _block_length(tree.capacity - tree.integrated, sum(times.shape[-1] for times in dates))
    ladder = tree.each(lambda tree: tree.ladder)

    def block(state: Window, item: tuple[Array, Event | None]) -> Window:
        (layers, lowest, start), (end, event) = state, item
        layers, lowest = tree.each(_centre, layers, lowest, start, end)
        steps, lowest = tree.each(
            functools.partial(_coefficients, length=length), start, end, lowest
        )
        layers = _run(tree, ladder, layers, steps)
        if event is not None:
            layers = tree.each(events.apply, event, layers, end, lowest)
        return layers, lowest, end

    def unless_empty(state: Window, item: tuple[Array, Event | None]) -> tuple[Window, None]:
        (_, _, start), (end, event) = state, item
        busy = (start > end) if event is None else (start > end) | (event.kind != events.NOTHING)
        return jax.lax.cond(busy.any(), block, lambda state, _: state, state, item), None

    blocks = jax.tree.map(jnp.transpose, tree.each(functools.partial(_blocks, length=length)))
    body = jax.checkpoint(unless_empty, prevent_cse=False)  # a gradient stores about √steps stages
    (layers, lowest, _), _ = jax.lax.scan(body, tree.each(_start, ladder), blocks)
    return jnp.take_along_axis(layers[-1], jnp.asarray(AROUND_SPOT) - lowest[:, None], axis=1)


def _start(tree: BinomialTree, ladder: Array) -> Window:
    lowest = tree.lowest(tree.top, tree.top)
    row = tree.row(tree.top, lowest, tree.paid_by(tree.top))
    return last_values(tree, row, ladder), lowest, jnp.asarray(tree.top, int)


def _blocks(tree: BinomialTree, length: int) -> tuple[Array, Event | None]:
    """The stage at which each block ends, and the event there."""
    ends = tree.top - length - jnp.arange(0, tree.capacity - tree.integrated, length)
    ends = jnp.maximum(ends, 0)
    if (dated := events.events_of(tree)) is None:
        return ends, None
    zero = jnp.zeros(len(ends), dated.time.dtype)
    nothing = Event(tree.time(ends), jnp.full(len(ends), events.NOTHING), zero, zero)
    ends = jnp.concatenate([tree.stage_after(dated.time), ends])
    order = jnp.argsort(-ends, stable=True)
    return ends[order], jax.tree.map(lambda *parts: jnp.concatenate(parts)[order], dated, nothing)


def _centre(
    tree: BinomialTree, layers: Layers, lowest: Array, start: Array, end: Array
) -> tuple[Layers, Array]:
    """Move the window, and refresh its two edges, which the steps leave as they are."""
    moved = tree.lowest(start, end)
    nodes = jnp.clip(jnp.arange(tree.width) + moved - lowest, 1, tree.width - 2)
    return [layer.at[nodes].get(mode="clip") for layer in layers], moved


def _block_length(steps: int, dates: int) -> int:
    """A multiple of four near 2√steps that wastes few idle steps."""
    longest = max(1, int(min(math.sqrt(steps) / 2, steps / (8 * dates + 1))))
    return 4 * min(range(longest, longest // 2, -1), key=lambda k: -steps % (4 * k))


def _coefficients(
    tree: BinomialTree, start: Array, end: Array, lowest: Array, length: int
) -> tuple[_Coefficients, Array]:
    """The numbers of each step of a block, and where they leave the window.

    A step drops the window's top node. After every second one, the nodes are stored one place up.
    """
    count = jnp.arange(length)
    real, second = count < start - end, count % 2
    stage = jnp.maximum(start - 1 - count, end)
    lowest = lowest - jnp.minimum(count + 1, start - end) // 2
    first = lowest + second
    time, paid = tree.time(stage), tree.paid_by(stage)
    log_discount = tree.market.log_discount
    discount = jnp.exp(log_discount(tree.time(stage + 1)) - log_discount(time))
    row = tree.row(stage, first, paid)
    crossings = []
    for trigger in _between_nodes(tree):
        parent, factor = barriers.crossing(tree, trigger, row, tree.row(stage + 1, first, paid))
        crossings.append(barriers.BarrierCrossing(jnp.where(real, parent, -1), factor))
    down = jnp.where(real, discount * (1 - tree.step.up), 1 - second)
    up = jnp.where(real, discount * tree.step.up, second)
    exercisable = real & tree.option.exercise.open_at(time) & ~_just_before_dividend(tree, stage)
    return _Coefficients(down, up, row, real, exercisable, crossings), lowest[-1]


def _just_before_dividend(tree: BinomialTree, stage: Array) -> Array:
    """Where a call waits for the dividend's own date, whose smoothing exercise here would clip."""
    threshold = tree.option.plain_threshold
    if not tree.smooth or threshold is None or tree.market.dividends is None:
        return jnp.zeros(stage.shape, bool)
    return (threshold.units > 0) & (stage > 0) & (tree.paid_by(stage + 3) > tree.paid_by(stage))


def _between_nodes(tree: BinomialTree) -> list[Trigger]:
    return tree.option.continuous_triggers[::-1] if tree.smooth else []


def _step(tree: BinomialTree, ladder: Array, layers: Layers, step: _Coefficients) -> Layers:
    option = tree.option
    exercisable = option.exercise.continuous
    if exercisable and events.dates_by_kind(option, tree.market):
        exercisable = step.exercisable  # without events, an idle step may exercise again
    downs, ups = [layer[:-1] for layer in layers], [layer[1:] for layer in layers]
    for trigger, at in zip(_between_nodes(tree), step.crossings, strict=True):
        downs, ups = barriers.stop_at_barrier(option, trigger, at, exercisable, downs, ups)
    held = [step.down * down + step.up * up for down, up in zip(downs, ups, strict=True)]
    return tree.settle(held, tree.prices(step.row, ladder[: len(held[0])]), exercisable, step.real)


def _run(tree: BinomialTree, ladder: Array, layers: Layers, steps: _Coefficients) -> Layers:
    """The inner loop. Two steps fuse into one pass, and two buffers take turns, to copy nothing."""

    def four_steps(turn: Array | int) -> _Coefficients:
        return jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, 4 * turn, 4, axis=1), steps)

    def pair(source: Layers, target: Layers, numbers: _Coefficients, first: int) -> Layers:
        for k in (first, first + 1):
            source = tree.each(_step, ladder, source, jax.tree.map(lambda a, k=k: a[:, k], numbers))
        return [
            jax.lax.dynamic_update_slice(old, new, (0, 1))
            for old, new in zip(target, source, strict=True)
        ]

    def turn(
        index: Array, state: tuple[Layers, Layers, _Coefficients]
    ) -> tuple[Layers, Layers, _Coefficients]:
        layers, spare, numbers = state
        spare = pair(layers, spare, numbers, 0)
        return pair(spare, layers, numbers, 2), spare, four_steps(index + 1)

    # Each turn's numbers ride in the carry: XLA does not vectorise a loop that also looks them up.
    turns = steps.up.shape[1] // 4
    return jax.lax.fori_loop(0, turns, turn, (layers, layers, four_steps(0)))[0]
