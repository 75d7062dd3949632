"""Whether a user's payoff that compares or rounds prices does jump. Many only have kinks.

Lines through all likely prices are cut into segments. Each is narrowed again and again to where
the payoff bends most. What a kink leaves between the two ends shrinks with them, and a jump's not.

The lines may miss a small region. So the payoff is also tried right where each of its comparisons
turns. On several assets, one that makes no difference at those places may make it at another, and
then counts as a jump.
"""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Payoff
from jaxtree.core.batches import common_dtype, each_element
from jaxtree.core.compilation.programs import program
from jaxtree.core.numerics import divide, total
from jaxtree.core.rules import is_traced, on_host
from jaxtree.core.switches import switches
from jaxtree.core.values import assembled, updated
from jaxtree.methods.payoff_jumps import Payment, Surveyed, nearest_jump

_LOGS = np.log([1e-3, 1e6])
_SEGMENTS, _CELLS, _ROUNDS = 256, 8, 6
"""A round keeps two cells. A segment ends 2e-5 of its price long, which float32 resolves."""

_STARTS, _NEWTON_STEPS = 8, 32
"""The points of each line from which a comparison's turn is sought, and the steps to reach it."""

_LEAST_JUMP = 4e-3
"""As a share of the payoff's range over a whole segment around it."""


def surveyed(option: Option, assets: int) -> Option:
    """The same option. If its payoff only seems to jump, or may, the methods can then tell."""
    payoff = option.payoff
    if payoff.threshold is not None or payoff.path is not None:
        return option
    prices = [np.ones((), common_dtype(option))] * assets
    if not any(own.may_jump(prices) for own in _payments(payoff)):  # type: ignore[arg-type]
        return option
    known = on_host(payoff)
    with contextlib.nullcontext() if is_traced(known) else eval_context():
        jumps = _jumps(known, _lines(assets).astype(prices[0].dtype))
    if is_traced(jumps):
        return updated(option, payoff=assembled(Surveyed, payoff=payoff, jumps=jumps))
    if np.asarray(jumps).any():
        return option
    return updated(option, payoff=assembled(Surveyed, payoff=payoff, jumps=None))


def _payments(payoff: Payoff) -> list[Payment]:
    """Its gain is its amount, unless it has one of its own."""
    has_a_gain = type(payoff).gain is not Payoff.gain
    return [Payment(payoff), Payment(payoff, early=True)] if has_a_gain else [Payment(payoff)]


def _lines(assets: int) -> Float[np.ndarray, "2 assets lines"]:
    """The log prices at their two ends. Half run near the diagonal, and half anywhere."""
    rng, half = np.random.default_rng(0), 2 if assets == 1 else 16
    offsets = rng.normal(size=(assets, half)) * np.geomspace(0.01, 1, half)
    anywhere = rng.uniform(_LOGS[0], _LOGS[1], (2, assets, half))
    return np.concatenate([_LOGS[:, None, None] + offsets, anywhere], 2)


@program
def _jumps(
    payoff: Payoff, lines: Float[Array | np.ndarray, "2 assets lines"]
) -> Float[Array, "*batch"]:
    """1 where it jumps, and else 0."""
    start, way = lines[0, ..., None, None], (lines[1] - lines[0])[..., None, None]
    points = jnp.linspace(0, 1, _CELLS + 1, dtype=lines.dtype)

    def found_in(payment: Payment) -> Array:
        def narrowed(first: Array, width: Array) -> tuple[Array, tuple[Array, Array]]:
            prices = jnp.exp(start + way * (first[..., None] + width * points))
            paid = jnp.broadcast_to(payment(list(prices)), prices.shape[1:])
            rounding = 64 * jnp.finfo(lines.dtype).eps * (abs(paid) + prices.max(0)).max(-1)
            sharpest = jnp.argmax(abs(jnp.diff(paid, 2)), -1)
            return first + width * points[sharpest], (jnp.ptp(paid, -1), rounding)

        first = jnp.tile(jnp.arange(_SEGMENTS, dtype=lines.dtype) / _SEGMENTS, (lines.shape[2], 1))
        widths = jnp.asarray((2 / _CELLS) ** np.arange(_ROUNDS + 1) / _SEGMENTS, lines.dtype)
        last, (ranges, rounding) = jax.lax.scan(narrowed, first, widths)
        _, (around, _) = narrowed(last - widths[0] / 2, widths[0])
        return (ranges[-1] > _LEAST_JUMP * around + rounding[-1]).any()

    def of_one(payoff: Payoff) -> Array:
        found = [found_in(own) | _at_a_comparison(own, starts) for own in _payments(payoff)]
        return jnp.stack(found).any()

    shares = (jnp.arange(_STARTS, dtype=lines.dtype) + 0.5) / _STARTS
    starts = list(jnp.exp(start + way * shares).reshape(len(start), -1))
    return each_element(of_one, payoff).astype(lines.dtype)


def _at_a_comparison(payment: Payment, starts: list[Array]) -> Array:
    """Whether any jumps, or may, where it turns."""
    count = len(switches(payment.at_node, [own[0] for own in starts]).gaps)
    if not count:
        return jnp.array(False)

    def may_jump(index: Array) -> Array:
        reached, jumps, matters = jax.vmap(functools.partial(_tried, payment, index))(starts)
        return jumps.any() | (reached.any() & ~matters.any() & (len(starts) > 1))

    return jax.lax.map(may_jump, jnp.arange(count)).any()


def _tried(payment: Payment, index: Array, start: list[Array]) -> tuple[Array, Array, Array]:
    """Whether this comparison's turn is reached, is a jump, and makes any difference beside it."""
    pays = payment.at_node

    def gap(logs: Array) -> Array:
        return jnp.stack(switches(pays, list(jnp.exp(logs))).gaps)[index]

    def closer(_: int, logs: Array) -> Array:
        miss, slopes = jax.value_and_grad(gap)(logs)
        return logs - jnp.clip(divide(miss, (slopes**2).sum()) * slopes, -2, 2)

    logs = jax.lax.fori_loop(0, _NEWTON_STEPS, closer, jnp.log(jnp.stack(start)))
    place = list(jnp.exp(logs))
    jump = nearest_jump(pays, index, place, [own / 1e4 for own in place], None)
    forced = [jnp.where(i == index, 1.0, 0.0) for i in range(len(switches(pays, place).gaps))]

    def difference(move: Array) -> Array:
        beside = list(jnp.exp(logs + move * jnp.sign(jax.grad(gap)(logs))))
        above, below = (switches(pays, beside, [s * own for own in forced]).value for s in (1, -1))
        return abs(above - below)

    beside = jnp.nanmax(jax.vmap(difference)(jnp.array([-0.05, 0.05], logs.dtype)), initial=0)
    rounding = 64 * jnp.finfo(logs.dtype).eps * (abs(jump.above) + total(place))
    jumps = abs(jump.above - jump.below) > _LEAST_JUMP * beside + rounding
    return jump.near, jump.near & jumps, jump.near & (beside > rounding)
