"""Rules by which a period's mean and deviation depend on the past (Kaut and Wallace, 3.1, 4.2)."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.core.functions import NodeFunction, at_each_node
from jaxtree.core.rules import Rule
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, as_numbers, updated


class Past(NamedTuple):
    """What a rule knows at one node. Each field but `stage` has one entry for each asset.

    Attributes:
        stage: how many periods have gone, as a Python integer.
        last_return: the return that led here. At the root it is the subtree's mean.
        last_mean, last_std: the conditional moments of that return.
        last_score: that return, standardised by its subtree's own, unconditional moments.
    """

    stage: int
    prices: Any
    last_return: Any
    last_mean: Any
    last_std: Any
    last_score: Any

    @classmethod
    def outlines(cls, prices: jax.ShapeDtypeStruct, periods: int) -> list["Past"]:
        """The shapes that a rule is given at each stage."""
        return [cls(stage, prices, prices, prices, prices, prices) for stage in range(periods)]


PerAsset = Sequence[Array]


class Dependence(Value):
    """Shifts and scales a subtree at each node, which leaves its higher moments as they are."""

    @abc.abstractmethod
    def conditional(self, past: Past, mean: PerAsset, std: PerAsset) -> tuple[PerAsset, PerAsset]:
        """The next return's mean and deviation, from the subtree's or an earlier rule's."""


def _of(parameter: Array, asset: int) -> Array:
    return parameter[..., asset if parameter.shape[-1] > 1 else 0]


class Autocorrelation(Dependence):
    """Correlation `rho`, shape (..., assets), between one period's return and the next.

    Every period keeps its unconditional mean and variance: formula (18) of Kaut and Wallace.
    Prices are then no martingale.
    """

    rho: Float[Array, "*batch assets"]

    def __init__(self, rho: Numbers) -> None:
        self.rho = as_numbers("rho", rho, 1)

    def rules(self) -> Iterator[Rule]:
        yield Rule("rho", self.rho, abs(self.rho) < 1, "give a correlation between -1 and 1")

    def conditional(self, past: Past, mean: PerAsset, std: PerAsset) -> tuple[PerAsset, PerAsset]:
        rho = [_of(self.rho, i) * (past.stage > 0) for i in range(len(mean))]
        means = [m + s * r * y for m, s, r, y in zip(mean, std, rho, past.last_score, strict=True)]
        return means, [s * jnp.sqrt(1 - r**2) for s, r in zip(std, rho, strict=True)]


class MeanReversion(Dependence):
    """Adds `speed × log(level / price)` to each period's mean. Prices are then no martingale.

    Both have shape (..., assets); `speed` is the share of the gap that one period closes.
    """

    speed: Float[Array, "*batch assets"]
    level: Float[Array, "*batch assets"]

    def __init__(self, speed: Numbers, level: Numbers) -> None:
        self.speed, self.level = as_numbers("speed", speed, 1), as_numbers("level", level, 1)

    def rules(self) -> Iterator[Rule]:
        yield Rule("speed", self.speed, (self.speed >= 0) & (self.speed <= 1), "give 0 to 1")
        yield Rule("level", self.level, self.level > 0, "give a positive price")

    def conditional(self, past: Past, mean: PerAsset, std: PerAsset) -> tuple[PerAsset, PerAsset]:
        gaps = (jnp.log(_of(self.level, i) / price) for i, price in enumerate(past.prices))
        return [mean[i] + _of(self.speed, i) * gap for i, gap in enumerate(gaps)], std


class VolatilityClustering(Dependence):
    """GARCH(1, 1): `alpha` weighs the last surprise squared and `beta` the last variance.

    The subtree's variance gets the rest of the weight, and is the long-run one. With discrete
    returns, a martingale stays one.
    """

    alpha: Float[Array, "*batch assets"]
    beta: Float[Array, "*batch assets"]

    def __init__(self, alpha: Numbers, beta: Numbers = 0.0) -> None:
        self.alpha, self.beta = as_numbers("alpha", alpha, 1), as_numbers("beta", beta, 1)

    def rules(self) -> Iterator[Rule]:
        yield Rule("alpha", self.alpha, self.alpha >= 0, "give 0 or more")
        yield Rule("beta", self.beta, self.beta >= 0, "give 0 or more")
        yield Rule(
            "alpha + beta", self.alpha + self.beta, self.alpha + self.beta < 1, "keep it below 1"
        )

    def conditional(self, past: Past, mean: PerAsset, std: PerAsset) -> tuple[PerAsset, PerAsset]:
        def deviation(i: int) -> Array:
            alpha, beta = _of(self.alpha, i), _of(self.beta, i)
            recent = alpha * (past.last_return[i] - past.last_mean[i]) ** 2
            return jnp.sqrt(
                (1 - alpha - beta) * std[i] ** 2 + recent + beta * past.last_std[i] ** 2
            )

        return mean, [jnp.where(past.stage > 0, deviation(i), own) for i, own in enumerate(std)]


class Conditional(Dependence):
    """A rule of your own: `function(past, mean, std)` returns the next return's mean and std.

    It sees one node: a `Past`, and vectors of shape (assets,).
    """

    function: NodeFunction

    def __init__(self, function: Callable[[Past, Array, Array], tuple[Numbers, Numbers]]) -> None:
        self.function = NodeFunction(function)

    def recorded(self, prices: jax.ShapeDtypeStruct, periods: int) -> "Conditional":
        calls = ((past, prices, prices) for past in Past.outlines(prices, periods))
        return updated(self, function=self.function.recorded_for(*calls))

    def conditional(self, past: Past, mean: PerAsset, std: PerAsset) -> tuple[PerAsset, PerAsset]:
        def at_node(mean: Array, std: Array, *known: Array) -> tuple[list[Array], ...]:
            results = self.function(Past(past.stage, *known), mean, std)
            return tuple(
                list(jnp.broadcast_to(jnp.asarray(r, mean.dtype), mean.shape)) for r in results
            )

        return at_each_node(at_node, mean, std, *past[1:])


class Correction(Dependence):
    """Each period's returns times `scale` plus `shift`, of shape (..., periods, assets).

    `jaxtree.correct` finds the two. Kaut and Wallace's (5), in which the ratio must be squared.
    """

    scale: Float[Array, "*batch periods assets"]
    shift: Float[Array, "*batch periods assets"]

    def conditional(self, past: Past, mean: PerAsset, std: PerAsset) -> tuple[PerAsset, PerAsset]:
        scale, shift = self.scale[..., past.stage, :], self.shift[..., past.stage, :]
        means = [m * scale[..., i] + shift[..., i] for i, m in enumerate(mean)]
        return means, [s * scale[..., i] for i, s in enumerate(std)]
