"""Jumps that come at random times, as a Poisson process. J is the log of a jump's factor."""

import abc
from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxtree.core.host import namespace
from jaxtree.core.numerics import larger, normal_cdf
from jaxtree.core.rules import Rule
from jaxtree.core.types import Numbers
from jaxtree.core.values import Bounds, Value, as_numbers


class RandomJumps(Value):
    """So many a year, on average. The drift makes up for them, so they leave the forward alone."""

    intensity: Float[Array, "*batch"]

    def rules(self) -> Iterator[Rule]:
        yield Rule("intensity", self.intensity, self.intensity >= 0, "give jumps a year, 0 or more")

    @abc.abstractmethod
    def moment(self, power: Array | float) -> Array:
        """E[exp(power J)] - 1, for a real or complex power."""

    @property
    @abc.abstractmethod
    def mean_square(self) -> Array:
        """E[J²]."""

    @abc.abstractmethod
    def out_of_the_money(self, log_strike: Array, side: Array) -> Array:
        """E[max(side (exp(J) - strike), 0)], where `side * log_strike >= 0`."""

    @abc.abstractmethod
    def quantile(self, chance: Array) -> Array:
        """Of J."""

    @property
    def drift(self) -> Array:
        """By how much a year they raise the price, on average."""
        return self.intensity * self.moment(1.0)

    def exponent(self, u: Array, time: Array) -> Array:
        """Their part of the characteristic exponent."""
        return time * (self.intensity * self.moment(1j * u) - 1j * u * self.drift)

    def revival(self, u: Array, time: Array) -> Array:
        """By how much the real part of `exponent` may rise again at a larger u, as it does where
        jumps of one size are in phase."""
        transform = 1 + self.moment(1j * u)
        return time * self.intensity * (abs(transform) - transform.real)

    def variance(self, time: Array) -> Array:
        """What they add to a typical path's. Rare ones count for less: most paths have none."""
        count = self.intensity * time
        return -count * namespace(count).expm1(-count) * self.mean_square

    def reach(self, time: Array, deviations: float) -> Array:
        """How far they take the log price: by one long jump, or by many."""
        count = self.intensity * time
        rare = 1e-5 / jnp.clip(count, 1e-4, 1)
        longest = jnp.maximum(-self.quantile(rare), self.quantile(1 - rare))
        return jnp.minimum(1e4 * count, 1) * longest + deviations * jnp.sqrt(self.variance(time))


class MertonJumps(RandomJumps):
    """Jumps whose log is normal (Merton, 1976).

    Args:
        intensity: their mean number in a year.
        mean, std: of the log of the factor by which each multiplies the price.
    """

    fit_bounds: ClassVar[Bounds] = {"intensity": (1e-4, 20), "mean": (-2, 2), "std": (1e-3, 2)}
    mean: Float[Array, "*batch"]
    std: Float[Array, "*batch"]

    def __init__(self, intensity: Numbers, mean: Numbers, std: Numbers) -> None:
        self.intensity = as_numbers("intensity", intensity)
        self.mean, self.std = as_numbers("mean", mean), as_numbers("std", std)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield Rule("std", self.std, self.std >= 0, "give 0 or more")

    def moment(self, power: Array | float) -> Array:
        return namespace(self, power).expm1(power * self.mean + power**2 * self.std**2 / 2)

    @property
    def mean_square(self) -> Array:
        return self.mean**2 + self.std**2

    def out_of_the_money(self, log_strike: Array, side: Array) -> Array:
        std = larger(1e-8, self.std)
        d2 = (self.mean - log_strike) / std
        received = (1 + self.moment(1.0)) * normal_cdf(side * (d2 + std))
        return side * (received - jnp.exp(log_strike) * normal_cdf(side * d2))

    def quantile(self, chance: Array) -> Array:
        return self.mean + self.std * ndtri(chance)


class KouJumps(RandomJumps):
    """Jumps whose log is exponential, upwards or downwards (Kou, 2002).

    Args:
        intensity: their mean number in a year.
        up_prob: the chance that one is upwards.
        up_rate, down_rate: one over the mean size of its log. `up_rate` must be above 1.
    """

    fit_bounds: ClassVar[Bounds] = {
        "intensity": (1e-4, 20),
        "up_prob": (0, 1),
        "up_rate": (1.5, 200),
        "down_rate": (0.5, 200),
    }
    up_prob: Float[Array, "*batch"]
    up_rate: Float[Array, "*batch"]
    down_rate: Float[Array, "*batch"]

    def __init__(
        self, intensity: Numbers, up_prob: Numbers, up_rate: Numbers, down_rate: Numbers
    ) -> None:
        self.intensity = as_numbers("intensity", intensity)
        self.up_prob = as_numbers("up_prob", up_prob)
        self.up_rate = as_numbers("up_rate", up_rate)
        self.down_rate = as_numbers("down_rate", down_rate)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        prob, up, down = self.up_prob, self.up_rate, self.down_rate
        yield Rule("up_prob", prob, (prob >= 0) & (prob <= 1), "give a chance from 0 to 1")
        yield Rule("up_rate", up, up > 1, "give more than 1, such as 10 for jumps of 10%")
        yield Rule("down_rate", down, down > 0, "give more than 0, such as 10 for jumps of 10%")

    def moment(self, power: Array | float) -> Array:
        up, down = self.up_prob, 1 - self.up_prob
        return power * (up / (self.up_rate - power) - down / (self.down_rate + power))

    @property
    def mean_square(self) -> Array:
        return 2 * (self.up_prob / self.up_rate**2 + (1 - self.up_prob) / self.down_rate**2)

    def out_of_the_money(self, log_strike: Array, side: Array) -> Array:
        chance = jnp.where(side > 0, self.up_prob, 1 - self.up_prob)
        decay = jnp.where(side > 0, self.up_rate - 1, self.down_rate + 1)
        return chance / decay * jnp.exp(-decay * side * log_strike)

    def quantile(self, chance: Array) -> Array:
        is_down = chance < 1 - self.up_prob
        tail = jnp.where(is_down, chance, 1 - chance)
        whole = larger(1e-12, jnp.where(is_down, 1 - self.up_prob, self.up_prob))
        return jnp.log(tail / whole) / jnp.where(is_down, self.down_rate, -self.up_rate)


def as_jumps(jumps: RandomJumps) -> RandomJumps:
    if not isinstance(jumps, RandomJumps):
        raise TypeError(f"jumps is {jumps!r}: give MertonJumps(...) or KouJumps(...)")
    return jumps
