"""The jumps of a user's payoff, which nodes and paths would cross without any derivative seeing it.

With f the payoff, and u a node's distance in cells from where one of its comparisons turns,

    f + (step(u) - [u > 0]) (f⁺ - f⁻)

has no jump there, and the same mean to fourth order. f⁺ and f⁻ are the payoff on the two sides, at
the nearest such place, so they are equal if it only has a kink.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.contracts.payoffs import Payoff
from jaxtree.contracts.underlyings import Prices
from jaxtree.core import smoothing
from jaxtree.core.batches import map_numbers
from jaxtree.core.numerics import divide, larger, root, total
from jaxtree.core.switches import SwitchTrace, switches
from jaxtree.core.values import batch_shape, labelled_leaves

Tree = TypeVar("Tree")

_REACH = 2.0
"""The cells on each side within which `step` is neither 0 nor 1."""

_SAME_PLACE = 0.01
"""Comparisons that turn within so many cells of each other make one jump."""


class JumpWidth(NamedTuple):
    """A jump is spread as far as prices move with this `covariance`, in units of `sizes`."""

    sizes: Prices
    covariance: Float[Array, "assets assets"] | None = None


class NearestJump(NamedTuple):
    """Where one comparison turns, as each node sees it. For those that are not `near`, it is moot.

    `share` is 1 over the number of comparisons that turn there.
    """

    near: Array
    cells: Array
    is_above: Array
    prices: list[Array]
    above: Array
    below: Array
    share: Array


class Surveyed(Payoff):
    """A payoff that is known to have no `jumps`, or else a traced 1 where it has any."""

    payoff: Payoff
    jumps: Float[Array, "*batch"] | None

    def amount(self, prices: Prices) -> Array:
        return self.payoff.amount(prices)

    def gain(self, prices: Prices) -> Array:
        return self.payoff.gain(prices)


class Payment(NamedTuple):
    """A payoff's `amount`, or its `gain` if it is paid `early`."""

    payoff: Payoff
    early: bool = False

    def __call__(self, prices: Prices) -> Array:
        return (self.payoff.gain if self.early else self.payoff.amount)(prices)

    def may_jump(self, prices: Prices) -> bool:
        """Whether it is a user's, and compares or rounds the prices."""
        return any(self._outline(prices))

    def smoothed(
        self,
        prices: Prices,
        cells: JumpWidth,
        value_of: Callable[[Array], Array] = lambda paid: paid,
        only_slopes: bool = False,
    ) -> Array:
        """The `value_of` the payment, with its jumps spread over cells, if only for derivatives."""

        def add(value: Array, jump: NearestJump) -> Array:
            weight = smoothing.step(jump.cells, jnp.ones_like(jump.cells)) - jump.is_above
            if only_slopes:
                weight -= jax.lax.stop_gradient(weight)
            size = jump.share * (value_of(jump.above) - value_of(jump.below))
            return value + jnp.where(jump.near, weight * size, 0.0)

        return self.over_jumps(add, value_of(self(prices)), prices, cells)

    def over_jumps(
        self,
        add: Callable[[Array, NearestJump], Array],
        start: Array,
        prices: Prices,
        cells: JumpWidth,
    ) -> Array:
        """`start`, with `add` applied for each comparison."""
        count, hidden = self._outline(prices)
        if hidden is not None:
            reason = (
                f"the payoff {hidden}, so derivatives would miss its jumps: write each as a "
                "comparison of prices, such as jnp.where(s[0] > 105, 10, 0), or bump the price"
            )
            return self._without_derivatives(start, prices, reason)
        if not count:
            return start

        def turn(value: Array, index: Array) -> tuple[Array, None]:
            return add(value, self._nearest(index, prices, cells)), None

        shape = jnp.broadcast_shapes(start.shape, self._nodes(prices, cells))
        turn = jax.checkpoint(turn, prevent_cse=False)
        return jax.lax.scan(turn, jnp.broadcast_to(start, shape), jnp.arange(count))[0]

    def unless_it_jumps(self, value: Array, prices: Prices, where: str, remedy: str) -> Array:
        """The value, of which no derivative can be taken if it `may_jump`."""
        if not self.may_jump(prices):
            return value
        reason = f"the payoff jumps, which derivatives {where} would miss: {remedy}"
        return self._without_derivatives(value, prices, reason)

    def _without_derivatives(self, value: Array, prices: Prices, reason: str) -> Array:
        """Asking for one raises. If only a traced number tells that it jumps, it is then NaN."""
        if isinstance(self.payoff, Surveyed) and self.payoff.jumps is not None:
            return _spoiled(self.payoff.jumps.any(), value, (self.payoff, prices))
        return _refused(reason, (value, self.payoff, prices))[0]

    def at_node(self, prices: Prices) -> Array:
        return jnp.asarray(self(prices), prices[0].dtype).reshape(())

    def _outline(self, prices: Prices) -> tuple[int, str | None]:
        """The number of its comparisons, and what else may make it jump."""
        is_continuous = isinstance(self.payoff, Surveyed) and self.payoff.jumps is None
        if is_continuous or self.payoff.threshold is not None:
            return 0, None
        found: list[SwitchTrace] = []

        def trace() -> None:
            one = map_numbers(lambda a, rank: jnp.ones(_own_shape(a, rank), a.dtype), self.payoff)
            node = [jnp.ones((), prices[0].dtype)] * len(prices)
            found.append(switches(Payment(one, self.early).at_node, node))

        jax.eval_shape(trace)
        return len(found[0].gaps), found[0].hidden

    def _nodes(self, prices: Prices, cells: JumpWidth) -> tuple[int, ...]:
        shapes = map(jnp.shape, (*prices, *cells.sizes))
        return jnp.broadcast_shapes(batch_shape(self.payoff), *shapes)

    def _nearest(self, index: Array, prices: Prices, cells: JumpWidth) -> NearestJump:
        shape, (sizes, covariance) = self._nodes(prices, cells), jax.lax.stop_gradient(cells)

        def at_node(payoff: Payoff, prices: list[Array], sizes: list[Array]) -> NearestJump:
            pays = Payment(payoff, self.early).at_node
            return nearest_jump(pays, index, prices, sizes, covariance)

        axes = [None if rank is None else 0 for _, _, rank in labelled_leaves(self.payoff)]
        for _ in shape:
            at_node = jax.vmap(at_node, (jax.tree.structure(self.payoff).unflatten(axes), 0, 0))
        payoff = map_numbers(
            lambda array, rank: jnp.broadcast_to(array, shape + _own_shape(array, rank)),
            self.payoff,
        )
        vectors = ([jnp.broadcast_to(entry, shape) for entry in own] for own in (prices, sizes))
        return at_node(payoff, *vectors)


def _own_shape(array: Array, rank: int) -> tuple[int, ...]:
    return array.shape[array.ndim - rank :]


def nearest_jump(
    pays: Callable[[list[Array]], Array],
    index: Array,
    prices: list[Array],
    sizes: list[Array],
    covariance: Array | None,
) -> NearestJump:
    """At one node. Vectors are lists, since XLA is slow along a short axis."""

    def gaps(prices: list[Array]) -> list[Array]:
        return switches(pays, prices).gaps

    def own(entries: list[Array]) -> Array:
        return total(jnp.where(i == index, entry, 0) for i, entry in enumerate(entries))

    here = switches(pays, prices)
    slopes = jax.lax.stop_gradient(jax.grad(lambda x: own(gaps(x)))(prices))
    along = slopes = list(map(operator.mul, sizes, slopes))
    if covariance is not None:
        along = list(total(slope * row for slope, row in zip(slopes, covariance, strict=True)))
    width = root(total(map(operator.mul, slopes, along)))
    near = abs(own(here.gaps)) < _REACH * width
    per_gap = jnp.where(near, divide(1.0, width), 0.0)
    cells = jnp.where(near, own(here.gaps), 0.0) * per_gap
    normal = [size * entry * per_gap for size, entry in zip(sizes, along, strict=True)]
    place = [larger(x / 8, x - cells * entry) for x, entry in zip(prices, normal, strict=True)]

    left, rates = jax.lax.stop_gradient(jax.jvp(gaps, (place,), (normal,)))
    own_left, own_rate, sides = own(left), own(rates), []
    for i, (gap, rate) in enumerate(zip(left, rates, strict=True)):
        together = abs(gap * own_rate - own_left * rate) < _SAME_PLACE * abs(rate * own_rate)
        side = jnp.where(i == index, 1.0, jnp.where(together, jnp.sign(rate * own_rate), 0.0))
        sides.append(jnp.where(near, side, 0.0))
    above, below = (switches(pays, place, [s * side for side in sides]).value for s in (1, -1))
    near &= jnp.isfinite(above - below)  # a side may not reach the very place, as a root does not
    above, below = (jnp.where(near, amount, 0.0) for amount in (above, below))
    share = divide(1.0, total(map(abs, sides)))
    return NearestJump(near, cells, own(here.above) > 0, place, above, below, share)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refused(reason: str, tree: Tree) -> Tree:
    """The tree as it is. Differentiating it raises."""
    return tree


@_refused.defjvp
def _(reason: str, *_: Any) -> NoReturn:
    raise ValueError(reason)


@jax.custom_jvp
def _spoiled(jumps: Array, value: Array, sources: Any) -> Array:
    """The value. If it `jumps`, its derivative in itself and in its sources is NaN."""
    return value


@_spoiled.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    jumps, value, _ = primals
    changes = [own.sum() for own in jax.tree.leaves(tangents) if own.dtype == value.dtype]
    return value, tangents[1] + jnp.where(jumps, jnp.nan, 0).astype(value.dtype) * total(changes)
