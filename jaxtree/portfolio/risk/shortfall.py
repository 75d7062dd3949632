"""Value at risk and expected shortfall of scenarios (Rockafellar and Uryasev, 2002)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.core.host import namespace, on_device, unless_traced
from jaxtree.core.rules import Rule, enforce, is_traced, rounding
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers


def value_at_risk(
    pnl: Numbers, level: float = 0.975, probs: Numbers | None = None
) -> Float[Array, "*batch"]:
    """The least loss that is not exceeded with a chance of `level`. A loss is positive.

    Args:
        pnl: profits, of shape (..., scenarios).
        probs: shape (scenarios,); by default all are as likely.

    Examples:
        >>> float(jt.value_at_risk([-30.0, -10.0, 5.0, 20.0], level=0.75))
        10.0
    """
    return _loss(pnl, level, probs, 0)


def expected_shortfall(
    pnl: Numbers, level: float = 0.975, probs: Numbers | None = None
) -> Float[Array, "*batch"]:
    """The mean loss in the worst `1 - level` of the probability. It is convex in the profits.

    The arguments are those of `value_at_risk`.

    Examples:
        >>> float(jt.expected_shortfall([-30.0, -10.0, 5.0, 20.0], level=0.5))
        20.0
    """
    return _loss(pnl, level, probs, 1)


def _loss(pnl: Numbers, level: float, probs: Numbers | None, measure: int) -> Array:
    profits = unless_traced(as_numbers("pnl", pnl, 1))
    chances = (
        np.ones(profits.shape[-1]) if probs is None else unless_traced(as_numbers("probs", probs))
    )
    if chances.shape != profits.shape[-1:] or not chances.size:
        raise ValueError(f"pnl has shape {profits.shape} and probs {chances.shape}: give one each")
    if not is_traced(chances):
        enforce([Rule("a probability", chances, chances >= 0, "give 0 or more")])
    weights = tail_weights(profits, level, chances / chances.sum())[measure]
    loss = -(weights.astype(profits.dtype) * profits).sum(-1)
    return loss if is_traced(loss) else on_device(loss)


def tail_weights(pnl: Any, level: float, probs: Any) -> tuple[Any, Any]:
    """What each scenario's loss counts for in the value at risk, and in the expected shortfall."""
    check_level(level)
    xp, tail = namespace(pnl, probs), 1 - level
    order = xp.argsort(jax.lax.stop_gradient(pnl) if xp is jnp else pnl, axis=-1, stable=True)
    own = xp.asarray(probs)[order]
    worse = own.cumsum(-1) - own
    edge = xp.minimum((worse + own <= tail + rounding(own)).sum(-1), len(probs) - 1)
    in_order = xp.arange(len(probs)) == edge[..., None], xp.clip(tail - worse, 0, own) / tail
    var, es = (xp.take_along_axis(w, xp.argsort(order, axis=-1), -1) for w in in_order)
    return var, es


def check_level(level: float) -> None:
    if not is_traced(level) and not 0 < level < 1:
        raise ValueError(f"level is {level}: give a chance between 0 and 1, such as 0.975")
