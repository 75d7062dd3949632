"""Checks of a level on dates, smooth in the market, and what a schedule does by them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.underlyings import Underlying
from jaxtree.core.numerics import root
from jaxtree.montecarlo.crossings import soft_step
from jaxtree.montecarlo.samplers import Diffusion, Lanes, Sampler
from jaxtree.timeline import ByStage


class Watch(NamedTuple):
    """A level, and for each stage how far it moves from the date before; None for hard checks.

    A price or an extreme moves in proportion to itself, and a basket in price units.
    """

    on: Underlying | int
    deviations: ByStage | None

    @classmethod
    def of(cls, on: Underlying | int, sampler: Sampler, dated: Array) -> "Watch":
        """`dated` marks the stages with a date of the contract."""
        if not isinstance(sampler, Diffusion):
            return cls(on, None)
        fixed, stages = jax.lax.stop_gradient(sampler), jnp.arange(len(dated))
        before = jax.lax.cummax(jnp.pad(stages * dated, (1, 0))[:-1])
        own = root(fixed.variances - fixed.variances[before]).T
        if isinstance(on, int) or on.extremum:
            return cls(on, own[on] if isinstance(on, int) else own.min(0))
        spots = fixed.today(1).prices
        slopes = jax.grad(lambda prices: jax.lax.stop_gradient(on).level(prices).sum())(spots)
        return cls(on, root(fixed.variance_along(slopes * spots * own)))

    def level(self, prices: Lanes) -> Array:
        return prices[self.on] if isinstance(self.on, int) else self.on.level(prices)  # type: ignore[arg-type]

    def reached(self, stage: Array | int, level: Array, threshold: Array, side: int = 1) -> Array:
        """The weight with which `level` is at or beyond `threshold`."""
        beyond = side * (level - threshold)
        beyond += 16 * jnp.finfo(level.dtype).eps * jnp.abs(threshold)  # as in `Trigger.is_hit`
        if self.deviations is None:
            return (beyond >= 0).astype(level.dtype)
        in_units = not isinstance(self.on, int) and not self.on.extremum
        unit = 1.0 if in_units else jax.lax.stop_gradient(jnp.abs(threshold))
        return soft_step(beyond, unit * self.deviations[stage])


def together(
    first: tuple[Array, Array, int], second: tuple[Array, Array], same_level: Array
) -> Array:
    """The weight of two checks at once, each a weight and a threshold; the second looks upwards.

    Soft checks of one level are far from independent, so their product would bias a price.
    """
    (hit, threshold, side), (reached, level) = first, second
    if side > 0:
        nested = jnp.where(threshold > level, hit, reached)
    else:
        nested = jnp.where(threshold > level, hit + reached - 1, 0.0)
    return jnp.where(same_level, nested, hit * reached)
