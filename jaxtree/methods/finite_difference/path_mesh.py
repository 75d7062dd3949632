"""Where the nodes of a path grid lie. They are fixed prices, and the statistic has them too."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.contracts.statistics import Extreme
from jaxtree.core.numerics import larger, root
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.finite_difference.mesh import REACH, representable

_CORE_OF_AVERAGE, _CORE_OF_EXTREME = 0.5, 0.8
"""The deviations within which nodes are evenly spaced. Found by a sweep."""


class PathMesh(eqx.Module):
    """Node i of `intervals` has the price `centre × exp(core × sinh(start + i × spacing))`.

    An extreme moves towards the last node, so for a minimum `core` is negative. A `pivot` of the
    payoff lies exactly on a node, also in a derivative; it is NaN if there is none.
    """

    centre: Array
    core: Array
    start: Array
    spacing: Array
    pivot: Array
    intervals: int = eqx.field(static=True)

    @classmethod
    def of(cls, option: Option, market: OneAsset, intervals: int, coarsest: int) -> "PathMesh":
        path, payoff = option.statistic, option.payoff.threshold
        assert path is not None and payoff is not None
        pivot = path.pivot(payoff.strike) if isinstance(path, Extreme) else None
        option, market, path = jax.lax.stop_gradient((option, market, path))
        maturity = option.maturity
        last = maturity if path.dates is None else path.dates.max(-1)
        horizon = maturity if option.exercise.early or path.floating else last
        least, farthest = representable(maturity.dtype)
        deviation = larger(least, root(market.variance(horizon)))
        growth, drop = market.carry(horizon), jnp.log(market.net_spot(horizon) / market.spot)
        low, high = jnp.minimum(growth, 0) + drop, jnp.maximum(growth, 0)
        reach = larger(REACH * least, market.reach(horizon, REACH)) + (high - low) * 0.75
        reach = jnp.minimum(reach, farthest)
        scale = larger(deviation / 4, root(market.variance(last)))
        core = (_CORE_OF_EXTREME if path.side else _CORE_OF_AVERAGE) * scale + (high - low) / 2
        span, centre = jnp.arcsinh(reach / core), market.spot * jnp.exp((low + high) / 2)
        core, nan = core * (path.side or 1), jnp.full_like(centre, jnp.nan)

        pivot = nan if pivot is None else jnp.where(pivot > 0, pivot, nan)
        grid = cls(centre, core, -span, 2 * span / coarsest, pivot, coarsest)
        shift = jnp.nan_to_num(grid.place(pivot) - jnp.round(grid.place(pivot))) * grid.spacing
        return cls(centre, core, shift - span, 2 * span / intervals, pivot, intervals)

    def coarsened(self, halvings: int) -> "PathMesh":
        spacing, intervals = self.spacing * 2**halvings, self.intervals >> halvings
        return dataclasses.replace(self, spacing=spacing, intervals=intervals)

    def prices(self, offset: float = 0.0) -> Float[Array, "nodes 1"]:
        """Those of the nodes, or of the points `offset` of an interval beyond them."""
        places = jnp.arange(self.intervals + 1, dtype=self.core.dtype)[:, None] + offset
        prices = self.centre * jnp.exp(self.core * jnp.sinh(self.start + places * self.spacing))
        return jnp.where(jnp.abs(places - self.place(self.pivot)) < 0.25, self.pivot, prices)

    def place(self, prices: Array) -> Array:
        """The fractional index of any prices."""
        x = jnp.log(larger(1e-30, prices / self.centre)) / self.core
        size = jnp.log(jnp.abs(x) + jnp.sqrt(1 + x**2))  # XLA's arcsinh takes three logarithms
        return (jnp.where(x < 0, -size, size) - self.start) / self.spacing
