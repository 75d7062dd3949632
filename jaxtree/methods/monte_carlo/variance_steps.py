"""A step of a price with Heston's variance, after Andersen's (2008) quadratic-exponential scheme.

His next variance is a squared normal, or near 0 an exponential. A path's derivative would miss the
switch between the two, so here one law serves throughout: for a normal Z,

    v' ∝ max(cos + sin Z, 0)²,

with the exact mean, and an angle that gives it the exact variance. Given v', the price is
lognormal, and its mean is exact. Arrays have shape (1, lanes).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev

from jaxtree.core.numerics import (
    computed_once,
    divide,
    larger,
    normal_cdf,
    normal_pdf,
    polynomial,
    root,
    smaller,
)
from jaxtree.markets.one_asset import OneAsset

_WIDEST = 5.0
"""The most of log(1 + deviation / mean) of the next variance. Beyond it, that is too narrow."""


def stepped(
    leg: OneAsset, start: Array, end: Array, levels: Array, variance: Array, shocks: list[Array]
) -> tuple[Array, Array, Array]:
    """The net levels after the step, the deviation of their logs over it, and the next variance.

    The first of the `shocks` is that of the price's Brownian motion, and the second independent.
    """
    process = leg.variance_process
    assert process is not None
    kappa, sigma, rho = process.kappa, process.sigma + 1e-7, process.rho
    begun = leg.process_time(start)
    length = leg.process_time(end) - begun
    expected = process._replace(v0=process.mean(begun)).integral(length)
    leverage = root(divide(leg.local_variance(start, end, levels), expected))
    aside = root(1 - rho**2)
    driving, other = rho * shocks[0] + aside * shocks[1], aside * shocks[0] - rho * shocks[1]

    here, memory = process._replace(v0=variance), process.memory(length)
    kept, mean, usual = 1 - kappa * memory, here.mean(length) + 1e-12, here.integral(length)
    noise = memory * (variance * kept + kappa * process.theta * memory / 2)  # over σ²
    law = _SquaredNormal(computed_once(sigma * root(noise) / mean))
    surprise = computed_once(mean * law.surprise(driving))

    # The integral of the variance, and so that of √v dZ, is taken as linear in the surprise.
    weight = memory / (1 + kept)
    gain, integral = 1 + kappa * weight, larger(0.0, usual + weight * surprise)
    unexplained = aside**2 * integral + rho**2 * larger(0.0, usual - gain**2 * noise)
    slope = leverage * rho * (gain / sigma - leverage * rho * weight / 2)
    deviation = computed_once(leverage * root(unexplained))
    growth = slope * surprise - law.log_mean(slope * mean) + deviation * (other - deviation / 2)
    return levels * jnp.exp(growth), leverage * root(integral), larger(0.0, mean + surprise)


class _SquaredNormal:
    """X = max(cos + sin Z, 0)² over its mean, with this deviation. No formula cancels as it nears
    0, where a price's move is X - 1 over σ."""

    def __init__(self, deviation: Array) -> None:
        deviation = jnp.clip(deviation, 1e-12, np.expm1(_WIDEST))
        place = jnp.log(1 + deviation) * (2 / _WIDEST) - 1
        along = computed_once(2 + deviation * polynomial(_offsets(), place))
        norm = jax.lax.rsqrt(along**2 + deviation**2)
        self.cos, self.sin, self.ratio = along * norm, deviation * norm, along / deviation
        tail, edge = normal_cdf(-abs(self.ratio)), self.cos * self.sin * normal_pdf(self.ratio)
        self.is_mild = self.ratio > 0
        self.at_zero = jnp.where(self.is_mild, tail, 1 - tail)
        self.lost = computed_once(self.at_zero - edge)
        self.mean = computed_once(jnp.where(self.is_mild, 1 - self.lost, tail + edge))

    def surprise(self, shock: Array) -> Array:
        """X - 1."""
        cos, sin, base = self.cos, self.sin, self.cos + self.sin * shock
        near = sin * (2 * cos * shock + sin * (shock**2 - 1)) + self.lost
        return jnp.where(
            base > 0, jnp.where(self.is_mild, near, base**2 - self.mean) / self.mean, -1
        )

    def log_mean(self, power: Array) -> Array:
        """Of exp(power (X - 1))."""
        cos, sin, scaled = self.cos, self.sin, power / self.mean
        bend = smaller(0.9, 2 * scaled * sin**2)
        excess = jnp.where(self.is_mild, self.lost - sin**2, cos**2 - self.mean)
        widening = jax.lax.rsqrt(1 - bend)
        above = widening * jnp.exp(scaled * (cos**2 * bend * widening**2 + excess))
        at_zero = self.at_zero * jnp.exp(smaller(40.0, -power))
        return jnp.log(at_zero + above * normal_cdf(self.ratio * widening))


@functools.cache
def _offsets() -> list[float]:
    """A polynomial for cos / sin - 2 / deviation, in log(1 + deviation) from -1 to 1."""
    ratios, above = (
        np.append(np.linspace(-4, 8, 600), np.geomspace(8, 200, 50)),
        np.linspace(0, 1, 801),
    )
    lowest = np.maximum(-ratios, -9)[:, None]
    shocks = lowest + (9 - lowest) * above
    mean, square = (
        np.trapezoid((ratios[:, None] + shocks) ** n * np.exp(-(shocks**2) / 2), shocks)
        / np.sqrt(2 * np.pi)
        for n in (2, 4)
    )
    deviations = np.sqrt(square / mean**2 - 1)
    places = np.log1p(deviations) * (2 / _WIDEST) - 1
    used = places <= 1
    fitted = chebyshev.chebfit(places[used], (ratios - 2 / deviations)[used], 15)
    return chebyshev.cheb2poly(fitted).tolist()
