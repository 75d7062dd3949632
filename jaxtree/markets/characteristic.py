"""Markets that are known by the characteristic function of their log price."""

import abc
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.core.host import namespace
from jaxtree.core.values import updated
from jaxtree.markets.one_asset import OneAsset
from jaxtree.markets.own_market import OwnMarket


class WithExponent(OneAsset):
    """What `Fourier` prices."""

    @abc.abstractmethod
    def exponent(self, u: Array, time: Array) -> Array:
        """log E[exp(i u X)] for a complex `u`, where X is the log of net level over today's."""

    @property
    def law(self) -> Self:
        """Without the numbers that X does not depend on."""
        one = namespace(self.spot).ones(1, self.spot.dtype)
        return updated(self, spot=one, rate=0 * one, div_yield=0 * one, dividends=None)


class Characteristic(OwnMarket, WithExponent):
    """One asset with a characteristic function of your own, for European calls, puts and digitals.

    As for `Diffusion`, a subclass declares its parameters as fields. It gives `log_characteristic`.
    Vega is the derivative in the volatility at the money, as a Brownian motion adds to it.

    Args:
        spot: today's price.
        rate, div_yield, dividends: keywords, as in `BlackScholes`. Cash dividends must be escrowed.
    """

    has_paths: ClassVar[bool] = False
    _vol_shift: Float[Array, "*batch"] | None = eqx.field(default=None, init=False)

    @abc.abstractmethod
    def log_characteristic(self, u: Array, time: Array) -> Array:
        """log E[exp(i u X)], where X is the log return up to `time`, with any drift.

        The drift is set so that the forward is right. `u` is complex, with an imaginary part from
        -1 to 0. The arguments and the `float` fields broadcast. It must not use the spot or a rate.
        """

    def exponent(self, u: Array, time: Array) -> Array:
        own = self._without_drift(u, time)
        if self._vol_shift is None:
            return own
        added = self._vol_shift * (
            2 * jnp.sqrt(self.variance(time) * time) + self._vol_shift * time
        )
        return own - added * u * (u + 1j) / 2

    def variance(self, time: Array) -> Array:
        """That of the lognormal price whose root has the same mean."""
        return -8 * self._without_drift(jnp.zeros_like(time) - 0.5j, time).real

    def with_vol_raised(self, by: Array) -> Self:
        return updated(self, _vol_shift=jnp.atleast_1d(by) if self.spot.ndim else by)

    def _without_drift(self, u: Array, time: Array) -> Array:
        growth = self.log_characteristic(jnp.zeros_like(time) - 1j, time).real
        return self.log_characteristic(u, time) - 1j * u * growth
