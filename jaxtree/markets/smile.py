"""What markets whose volatility depends on the price share."""

import abc
from collections.abc import Hashable, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.core.numerics import root
from jaxtree.markets.one_asset import OneAsset

_STRIDES, _FAR = 10, 9.0
"""`reach` walks out from the spot in so many. However wild the wings, prices are linear beyond the
second, which is a log."""


class SmileMarket(OneAsset):
    """Its net level X (see `PriceMap`) follows dX = σ(t, X) X dW."""

    has_smile: ClassVar[bool] = True

    @abc.abstractmethod
    def variance_at(self, net_levels: Array, start: Array, end: Array) -> Array:
        """Volatility² × time at fixed net levels, between any two times."""

    @property
    def typical_level(self) -> Float[Array, "*batch"]:
        return self.spot

    def variance(self, time: Array) -> Array:
        return self.variance_at(self.typical_level, 0 * time, time) + self.jump_variance(time)

    def reach(self, time: Array, deviations: float) -> Array:
        def stride(_: int, logs: Array) -> Array:
            diffused = self.variance_at(net * jnp.exp(logs), 0 * time, time)
            deviation = root(diffused + self.jump_variance(time))
            return logs + sides * deviation * (deviations + deviation / 2) / _STRIDES

        net = self.typical_level + 0 * self.variance(time)
        sides = jnp.stack([-jnp.ones_like(net), jnp.ones_like(net)])
        farthest = jnp.maximum(super().reach(time, deviations), _FAR)
        reach = jnp.abs(jax.lax.fori_loop(0, _STRIDES, stride, 0 * sides)).max(0)
        return jnp.minimum(self._with_tails(reach, time, deviations), farthest)

    @property
    def dates(self) -> list[Float[Array, "*batch dates"]]:
        return [*self.smile_dates, *super().dates]

    @property
    def path_dates(self) -> list[Float[Array, "*batch dates"]]:
        return self.jump_dates

    @property
    def stack_key(self) -> Hashable:
        """Markets with equal keys can be `stacked`."""
        leaves, structure = jax.tree.flatten(self)
        return structure, tuple(map(jnp.shape, leaves))

    @classmethod
    def stacked(cls, markets: Sequence[Self]) -> Self:
        """Markets with the same laws of their net levels, along a new axis for `lax.map`."""
        return jax.tree.map(lambda *arrays: jnp.stack(arrays), *markets)
