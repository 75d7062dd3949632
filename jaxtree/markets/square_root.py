"""Heston's variance: the square-root process of Cox, Ingersoll and Ross (1985).

dv = κ (θ - v) dt + σ √v dZ,    and Z has the correlation ρ with the price's Brownian motion.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.core.host import namespace
from jaxtree.core.numerics import mean_decay, root
from jaxtree.core.rules import Rule


class SquareRoot(NamedTuple):
    v0: Array
    kappa: Array
    theta: Array
    sigma: Array
    rho: Array

    def rules(self) -> Iterator[Rule]:
        for name, variance in (("v0", self.v0), ("theta", self.theta)):
            yield Rule(name, variance, variance >= 0, "give a variance, such as 0.04 for 20%")
        yield Rule("kappa", self.kappa, self.kappa >= 0, "give a speed of 0 or more")
        yield Rule("sigma", self.sigma, self.sigma >= 0, "give 0 or more")
        yield Rule("rho", self.rho, abs(self.rho) <= 1, "give a correlation from -1 to 1")

    def memory(self, time: Array) -> Array:
        """(1 - exp(-κt)) / κ: for how long a shock to the variance counts."""
        return time * mean_decay(self.kappa * time)

    def mean(self, time: Array) -> Array:
        kept = namespace(self, time).exp(-self.kappa * time)
        return self.v0 * kept + self.kappa * self.theta * self.memory(time)

    def integral(self, time: Array) -> Array:
        """Of the mean."""
        memory = self.memory(time)
        return self.v0 * memory + self.theta * (time - memory)

    def spread(self, time: Array) -> Array:
        """About the deviation of √v, over the root of its mean."""
        return self.sigma / 2 * root(self.memory(time) / (self.mean(time) + 1e-12))

    def exponent(self, u: Array, time: Array) -> Array:
        """The characteristic exponent of the log of price over forward.

        It is the form of Albrecher et al. (2007), which stays on one branch of the logarithm, with
        nothing divided by σ or κ.
        """
        least = 1e-9 if time.dtype == jnp.float64 else 1e-4  # or a derivative would be rounding
        kappa = self.kappa + jax.lax.stop_gradient(jnp.maximum(least - self.kappa, 0))
        sigma, rho = self.sigma, self.rho
        noise, pull = u * (u + 1j), kappa - 1j * rho * sigma * u
        mixed = sigma * (1 - rho**2) * u + 1j * (sigma - 2 * kappa * rho)
        speed = jnp.sqrt(kappa**2 + sigma * u * mixed)
        memory, limit = time * mean_decay(speed * time), -noise / (pull + speed)
        bend = sigma**2 * limit * memory / 2
        from_today = -noise * memory / (2 + 2 * bend)
        from_level = limit * (time - memory * _log1p_over(bend))
        return self.v0 * from_today + kappa * self.theta * from_level


def _log1p_over(x: Array) -> Array:
    """log(1 + x) / x."""
    is_small = x.real**2 + x.imag**2 < jnp.finfo(x.dtype).eps ** 0.4
    large = jnp.where(is_small, 1, x)
    series = 1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5)))
    return jnp.where(is_small, series, jnp.log(1 + large) / large)
