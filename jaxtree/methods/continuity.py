"""Whether a user's payoff that compares or rounds prices does jump. Many only have kinks.

Lines through all likely prices are cut into segments. Each is narrowed again and again to where
the payoff bends most. What a kink leaves between the two ends shrinks with them, and a jump's not.
"""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Payoff
from jaxtree.core.batches import common_dtype, each_element
from jaxtree.core.compilation.programs import program
from jaxtree.core.rules import is_traced, on_host
from jaxtree.core.values import assembled, updated
from jaxtree.methods.payoff_jumps import Payment, Surveyed

_LOGS = np.log([1e-3, 1e6])
_SEGMENTS, _CELLS, _ROUNDS = 256, 8, 6
"""A round keeps two cells. A segment ends 2e-5 of its price long, which float32 resolves."""

_LEAST_JUMP = 4e-3
"""As a share of the payoff's range over the whole segment."""


def surveyed(option: Option, assets: int) -> Option:
    """The same option. If its payoff only seems to jump, or may, the methods can then tell."""
    payoff = option.payoff
    if payoff.threshold is not None or payoff.path is not None:
        return option
    prices = [np.ones((), common_dtype(option))] * assets
    if not any(Payment(payoff, early).may_jump(prices) for early in (False, True)):  # type: ignore[arg-type]
        return option
    known = on_host(payoff)
    with contextlib.nullcontext() if is_traced(known) else eval_context():
        jumps = _jumps(known, _lines(assets).astype(prices[0].dtype))
    if is_traced(jumps):
        return updated(option, payoff=assembled(Surveyed, payoff=payoff, jumps=jumps))
    if np.asarray(jumps).any():
        return option
    return updated(option, payoff=assembled(Surveyed, payoff=payoff, jumps=None))


def _lines(assets: int) -> Float[np.ndarray, "2 assets lines"]:
    """The log prices at their two ends. Half run near the diagonal, and half anywhere."""
    rng, half = np.random.default_rng(0), 2 if assets == 1 else 16
    offsets = rng.normal(size=(assets, half)) * np.geomspace(0.01, 1, half)
    anywhere = rng.uniform(*_LOGS, (2, assets, half))
    return np.concatenate([_LOGS[:, None, None] + offsets, anywhere], 2)


@program
def _jumps(payoff: Payoff, lines: Float[Array, "2 assets lines"]) -> Float[Array, "*batch"]:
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
        widths = ((2 / _CELLS) ** np.arange(_ROUNDS + 1) / _SEGMENTS).astype(lines.dtype)
        ranges, rounding = jax.lax.scan(narrowed, first, widths)[1]
        return (ranges[-1] > _LEAST_JUMP * ranges[0] + rounding[-1]).any()

    def of_one(payoff: Payoff) -> Array:
        return found_in(Payment(payoff)) | found_in(Payment(payoff, early=True))

    return each_element(of_one, payoff).astype(lines.dtype)
