"""How far to move a tile's numbers, for a difference of first derivatives.

Each moves by a small share of the range over which a price bends in it. A shorter step would see
the nodes or the paths, and a longer one the higher derivatives.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.core.numerics import root
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.market import Market
from jaxtree.methods.method import Differentiation
from jaxtree.pricing.shifts import DATES
from jaxtree.pricing.traced.task import Direction, Leaf

_SHARE = 0.05
"""Of a volatility, of the time between two dates, or of any number that has no rule of its own."""

_DEVIATIONS = 0.1
"""By so many, a price or a forward moves, unless the method has its own `spot_bump`."""

_LEAST_RATE = 0.002
"""An American bends sharply as a rate nears 0, so the step shrinks with it, but only to this."""


def step_along(
    leaves: Sequence[Leaf],
    inputs: list[Array],
    direction: Direction,
    how: Differentiation,
    option: Option,
    market: Market,
    is_common: bool,
) -> Float[Array, " #options"]:
    """The multiple of the direction at which its first number reaches its own step.

    It `is_common` to the tile if that is asked, or if it moves an array without a batch axis.
    """
    moves = how.spot_bump
    if moves is None:
        assert isinstance(market, Diffusing)
        moves = _DEVIATIONS * root(market.variances(option.maturity))
    dates = [x for leaf, x in zip(leaves, inputs, strict=True) if leaf.name in DATES]
    speeds = []
    for i, tangent in direction.items():
        if leaves[i].batched:
            rows = inputs[i].reshape(len(inputs[i]), -1)
            steps = _steps(leaves[i].name, rows, jnp.clip(moves, 1e-3, 0.2), dates, option, market)
            speeds.append((abs(tangent).reshape(len(tangent), -1) / steps).max(1))
        else:
            steps = _SHARE * _size(inputs[i].reshape(1, -1), each=leaves[i].name == "vols")
            speeds.append((abs(tangent).reshape(1, -1) / steps).max(1))
            is_common = True
    speed = functools.reduce(jnp.maximum, speeds)
    speed = speed.max(keepdims=True) if is_common else speed
    return 1 / jnp.where(speed > 0, speed, 1.0)


def _size(rows: Array, each: bool = False) -> Array:
    """That of `each` number or of its row's largest, and for a 0 the next one up."""
    largest = abs(rows).max(1, keepdims=True)
    largest = jnp.where(largest > 0, largest, 0.01)
    return jnp.where(rows != 0, abs(rows), largest) if each else largest


def _steps(
    name: str,
    rows: Float[Array, "#options numbers"],
    moves: Float[Array, "#options assets"],
    dates: list[Array],
    option: Option,
    market: Market,
) -> Float[Array, "#options #numbers"]:
    move, spots = moves.min(1, keepdims=True), market.spots
    life = jnp.maximum(option.maturity[:, None], 1e-6)
    if name == "spot":
        return rows * (moves if rows.shape[1] == moves.shape[1] else move)
    if name in ("strike", "level", "reference") or name.endswith("_level"):
        steps = move * jnp.where(rows != 0, abs(rows), spots.mean(1, keepdims=True))
        gaps = abs(rows[..., None] - spots[:, None]).min(2)  # a barrier must not cross the spot
        return jnp.clip(gaps / 2, steps / 100, steps) if name == "level" else steps
    if name in ("rate", "div_yield"):
        return jnp.minimum(move / life, jnp.maximum(abs(rows) / 4, _LEAST_RATE))
    if name == "amounts":
        return jnp.minimum(move * spots.min(1, keepdims=True), _size(rows, each=True) / 4)
    if name == "vol_shift":
        return _SHARE * move / _DEVIATIONS / root(life)
    if name in ("rho", "up_prob"):
        room = 1 - abs(rows if name == "rho" else 2 * rows - 1)
        return jnp.clip(room / 5, 1e-4, _SHARE / 2)
    if name == "corr":
        matrix = rows.reshape(len(rows), market.assets, market.assets)
        room = jnp.linalg.eigvalsh(matrix)[:, :1] / max(1, market.assets - 1)
        return jnp.clip(room / 5, 1e-4, _SHARE)
    if name in DATES:
        gaps = [abs(rows[..., None] - own.reshape(len(own), 1, -1)) for own in (*dates, 0 * life)]
        gaps = [jnp.where(own > 1e-6 * life[..., None], own, jnp.inf).min(2) for own in gaps]
        return jnp.minimum(_SHARE * life, functools.reduce(jnp.minimum, gaps) / 4)
    return _SHARE * _size(rows, each=name in ("vol", "probs"))
