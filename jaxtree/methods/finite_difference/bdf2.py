"""Diffusing the values on a grid back over a span of time in which nothing else happens.

Each step solves one tridiagonal system for each layer, by the second-order backward difference
formula. Unlike Crank and Nicolson's, it damps what a kink or a moving boundary stirs up, so gamma
needs no further care. Steps start short and grow, since that is how a kink spreads.

Values are kept in the money of the span's end, so that the equation is a pure diffusion.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.contracts.triggers import Layers, Trigger
from jaxtree.core import smoothing
from jaxtree.core.functions import has_functions
from jaxtree.core.loops import as_one_kernel, repeat_while
from jaxtree.core.numerics import computed_once, divide, larger
from jaxtree.core.solvers import tridiagonal
from jaxtree.core.solvers.tridiagonal import System
from jaxtree.markets.one_asset import PriceMap
from jaxtree.methods import induction
from jaxtree.methods.finite_difference.mesh import Nodes

_GRADING = 0.75
"""0 would give even steps, and 1 steps that grow as the odd numbers. Found by a sweep."""

_WITHOUT_DERIVATIVE = ("levels", "steps")


class Pair(NamedTuple):
    """Towards the node before, and towards the node after."""

    before: Nodes
    after: Nodes


class _Walk(NamedTuple):
    layers: Layers
    changes: Layers
    done: Array


class Span(eqx.Module):
    """`variance` is that of the level over the whole span, and `steps` differ between options."""

    option: Option
    levels: Nodes
    variance: Nodes
    start: PriceMap
    end: PriceMap
    middle: Array
    steps: Array
    both_ends: bool = eqx.field(static=True)

    def roll_back(self, layers: Layers, most_steps: int, reversible: bool) -> Layers:
        if has_functions(self.option):  # which may call a library, or close over a tracer
            layers = self._walk(layers, most_steps, reversible)
        else:
            layers = (_walk_reversibly if reversible else _walk_quickly)(most_steps, self, layers)
        return [jnp.exp(self.end.log_discount - self.start.log_discount) * v for v in layers]

    def _walk(self, layers: Layers, most_steps: int, reversible: bool) -> Layers:
        gaps = Pair(*(jnp.abs(n - self.levels) for n in smoothing.neighbours(self.levels, 0)))
        step = functools.partial(self._step, gaps, self._rates(gaps))
        walk = _Walk(
            layers, [jnp.zeros_like(layer) for layer in layers], jnp.zeros((), self.steps.dtype)
        )
        return repeat_while(
            lambda w: w.done < self.steps, step, walk, most_steps, reversible
        ).layers

    def _rates(self, gaps: Pair) -> Pair:
        """Of moves to each neighbour, for a unit of variance. The two ends stay put."""
        inside = (gaps.before > 0) & (gaps.after > 0)
        spread = jnp.where(inside, divide(1.0, gaps.before + gaps.after), 0.0)
        return Pair(*(spread / jnp.where(inside, gap, 1.0) for gap in gaps))

    def _step(self, gaps: Pair, rates: Pair, walk: _Walk) -> _Walk:
        k, count = walk.done, jnp.maximum(self.steps, 1)

        def share(steps: Array) -> Array:
            even = jnp.clip(steps / count, 0, 1)
            return computed_once(even * (1 - _GRADING + _GRADING * even))

        length = jnp.where(self.steps > 0, share(k + 1) - share(k), 0.0)
        ratio = divide(length, share(k) - share(k - 1))
        weight, momentum = length * (1 + ratio) / (1 + 2 * ratio), ratio**2 / (1 + 2 * ratio)
        frame = self.end.towards(self.start, share(k + 1))
        money = jnp.exp(frame.log_discount - self.end.log_discount)

        layers = []
        for now, change in zip(walk.layers, walk.changes, strict=True):
            system = System(*rates, now + momentum * change)
            scale, pinned = weight * self.variance, False
            if triggers := self._walls(waiting=bool(layers)):
                walls = [self._wall(t, gaps, frame, money, layers) for t in triggers]
                system, pinned = self._enclosed(system, gaps, scale, walls)
                scale = jnp.ones_like(scale)
            layers.append(
                self._solved(system, scale, frame, money, pinned)
                if not layers
                else tridiagonal.solve(system, scale)
            )
        changes = [new - old for new, old in zip(layers, walk.layers, strict=True)]
        return _Walk(layers, changes, walk.done + 1)

    def _solved(
        self, system: System, scale: Array, frame: PriceMap, money: Array, pinned: Array | bool
    ) -> Nodes:
        """The live layer, whose holder may exercise."""
        option = self.option
        if not option.exercise.continuous or option.is_one_touch:
            return tridiagonal.solve(system, scale)
        gain = money * option.payoff.gain([frame.prices(self.levels)])
        floor = jnp.where(self._exercisable & ~jnp.asarray(pinned), gain, -jnp.inf)
        plain = option.plain_threshold is not None and not option.jumps
        return tridiagonal.solve(system, scale, floor, self.both_ends or not plain)

    @property
    def _exercisable(self) -> Array:
        return (self.steps > 0) & self.option.exercise.open_at(self.middle)

    def _walls(self, waiting: bool) -> list[Trigger]:
        """The barriers that are watched all the time, and bound the live or the waiting layer."""
        return [
            t for t in self.option.continuous_triggers if t.effect != ("touch" if waiting else "in")
        ]

    def _wall(
        self, trigger: Trigger, gaps: Pair, frame: PriceMap, money: Array, solved: Layers
    ) -> "_Wall":
        inside = trigger.side * (frame.level(trigger.level) - self.levels)
        hit = (inside <= 0) & trigger.open_at(self.middle) & (self.steps > 0)
        if trigger.effect == "in":
            (live,) = solved
            around = zip(smoothing.neighbours(live, 0), gaps, strict=True)
            on_it = Pair(*(live + (other - live) * divide(inside, gap) for other, gap in around))
            return _Wall(hit, inside, live, on_it)
        on_it = trigger.cash
        if not solved:
            (on_it,) = induction.just_before(
                self.option, trigger, [on_it], trigger.level, self._exercisable
            )
        return _Wall(hit, inside, money * on_it, Pair(money * on_it, money * on_it))

    def _enclosed(
        self, system: System, gaps: Pair, scale: Array, walls: list["_Wall"]
    ) -> tuple[System, Array]:
        """A move that would cross a barrier stops on it (Shortley and Weller, 1938)."""
        least = jnp.finfo(self.levels.dtype).eps ** 0.5
        pinned, beyond = jnp.zeros(self.levels.shape, bool), system.right
        reach, stops, values = list(gaps), [pinned, pinned], [beyond, beyond]
        for wall in walls:
            for i, next_is_hit in enumerate(smoothing.neighbours(wall.hit, 0)):
                meets = next_is_hit & ~wall.hit & (~stops[i] | (wall.distance <= reach[i]))
                reach[i] = jnp.where(meets, larger(least * gaps[i], wall.distance), reach[i])
                stops[i], values[i] = stops[i] | meets, jnp.where(meets, wall.on_it[i], values[i])
            pinned, beyond = pinned | wall.hit, jnp.where(wall.hit, wall.beyond, beyond)
        moves = [jnp.where(pinned, 0.0, scale * rate) for rate in self._rates(Pair(*reach))]
        leaks = [jnp.where(stop, move, 0.0) for stop, move in zip(stops, moves, strict=True)]
        right = beyond + leaks[0] * values[0] + leaks[1] * values[1]
        before, after = (move - leak for move, leak in zip(moves, leaks, strict=True))
        return System(before, after, right, 1 + leaks[0] + leaks[1]), pinned


def _walk_quickly(most_steps: int, span: Span, layers: Layers) -> Layers:
    def walk(fixed: dict[str, Array], moving: tuple[Span, Layers]) -> Layers:
        return dataclasses.replace(moving[0], **fixed)._walk(moving[1], most_steps, False)

    fixed = {name: jax.lax.stop_gradient(getattr(span, name)) for name in _WITHOUT_DERIVATIVE}
    return as_one_kernel(walk, fixed, (dataclasses.replace(span, **dict.fromkeys(fixed)), layers))


_walk_reversibly = jax.custom_jvp(_walk_quickly, nondiff_argnums=(0,))


@_walk_reversibly.defjvp
def _(most_steps: int, primals: Any, tangents: Any) -> tuple[Layers, Layers]:
    return jax.jvp(lambda span, layers: span._walk(layers, most_steps, True), primals, tangents)


class _Wall(NamedTuple):
    """Which nodes are beyond a barrier, how far the others are, and the values beyond and on it."""

    hit: Array
    distance: Nodes
    beyond: Array
    on_it: Pair
