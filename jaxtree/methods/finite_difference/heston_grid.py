"""The method `HestonGrid`: finite differences on one asset and its variance, with jumps.

    ∂V/∂t + ½ v x² ∂²V/∂x² + ρ σ v x ∂²V/∂x∂v + ½ σ² v ∂²V/∂v² + κ (θ - v) ∂V/∂v
          + λ E[V(x exp J) - V - (exp J - 1) x ∂V/∂x] = 0,

for the discounted value V and the asset's net level x. Steps are those of `adi.py`, in which the
mixed derivative and the jumps (`random_jumps.py`) are explicit.
"""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.groups import group_key
from jaxtree.core.host import counted, namespace
from jaxtree.core.rules import Rule, whole_number
from jaxtree.markets.market import Market
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.finite_difference.assets import ON_ASSETS, barrier_obstacle
from jaxtree.methods.finite_difference.by_strike import TOGETHER, ByStrike, in_units
from jaxtree.methods.finite_difference.dates import TimeSteps
from jaxtree.methods.finite_difference.mesh import meshes
from jaxtree.methods.finite_difference.method import Discretisation, FiniteDifference
from jaxtree.methods.finite_difference.rollback import held_fixed
from jaxtree.methods.finite_difference.variance_axis import variance_mesh
from jaxtree.methods.finite_difference.with_variance import WithVariance
from jaxtree.methods.method import Feature, Method
from jaxtree.methods.refined import Refined
from jaxtree.methods.tuning import Size, Tuning, count

_CORE = 0.7
"""See `meshes`. The more the variance spreads, the more paths have little, and the narrower."""


class HestonGrid(FiniteDifference[OneAsset]):
    """Any contract on the current price of an asset with a stochastic variance, jumps, or both.

    It takes curves, every model of dividends, and schedules, as `Grid` does. Calls, or puts, with
    one market and one expiry share a solve, unless a cash dividend comes before that.

    Args:
        nodes: intervals between the price's nodes; rounded up to a multiple of 8.
        steps: for a life without dates; rounded up to a multiple of 4. Each date adds some.
        variances: intervals between the variance's nodes; rounded up to a multiple of 8.
        pooled: let near strikes share a solve across cash dividends too. That keeps the forwards,
            but moves the dividends by up to 13%, and so the premium for early exercise.
        force: start even a grid that would take hours.
    """

    name: ClassVar[str] = "heston-grid"
    features = ON_ASSETS | {Feature.RANDOM_VARIANCE}
    variances: int = eqx.field(static=True)
    pooled: bool = eqx.field(static=True)

    def __init__(
        self,
        nodes: int = 160,
        steps: int = 48,
        variances: int = 32,
        *,
        pooled: bool = False,
        force: bool = False,
    ) -> None:
        self.nodes = whole_number("nodes", nodes, 32, multiple=8)
        self.steps = whole_number("steps", steps, 4, multiple=4)
        self.variances = whole_number("variances", variances, 8, multiple=8)
        self.pooled, self.force = bool(pooled), bool(force)

    @classmethod
    def suited_to(cls, option: Option, market: OneAsset) -> Method:
        """The default settings. Without a variance's axis, nodes and steps cost little."""
        if market.variance_process is None:
            return Refined(cls(512, 96), cls(768, 256), _is_hard)
        if market.has_smile:  # each row of its table takes steps of its own
            return cls(320, 48, 64)
        finer = Refined(cls(320, 112, 64), cls(512, 224, 128), _is_very_hard)
        if not ByStrike.suits(option, market):
            return finer
        return Refined(cls(), finer, _is_hard)

    @staticmethod
    def obstacle(option: Option, market: Market) -> str | None:
        if not (isinstance(market, OneAsset) and market.has_random_variance):
            return f"a {type(market).__name__}"
        return "a payoff on the path" if option.payoff.path else barrier_obstacle(option, 1)

    def rules(self, option: Option, market: OneAsset) -> Iterator[Rule]:
        yield from market.dividend_rules(option.maturity)
        if (jumps := market.random_jumps) is not None:
            expected, remedy = jumps.intensity * option.maturity, "give twice as many steps"
            yield Rule("the mean number of jumps", expected, 2 * expected <= self.steps, remedy)

    def size(self, option: Option, market: OneAsset) -> Size:
        stages, lines = self.steps // 4 + counted(*option.dates, *market.dates), self.nodes + 1
        nodes = lines * (1 if market.variance_process is None else self.variances + 1)
        matrix = 0 if market.random_jumps is None else 32 * lines**2
        return Size(
            200 * nodes * stages, 256 * nodes + matrix, f"{count(nodes)} nodes", stages // 4
        )

    def tuning(self, option: Option, market: OneAsset) -> Tuning:
        if ByStrike.suits(option, market):
            return Tuning(TOGETHER, TOGETHER, self._sort_keys, forward_inputs=12)
        return Tuning(tile=1, forward_inputs=3)

    def _sort_keys(self, option: Option, market: OneAsset) -> list[Array]:
        return [group_key(in_units(option, market, self.pooled)[0])]

    def options_are_lanes(self, option: Option, market: OneAsset) -> bool:
        return ByStrike.suits(option, market)

    def discretise(self, option: Option, market: OneAsset) -> Discretisation:
        if ByStrike.suits(option, market):
            return ByStrike(
                _Mesher(self.nodes, self.steps, self.variances), option, market, self.pooled
            )
        return self.spanning(option, market, 0.0)

    def spanning(self, option: Option, market: OneAsset, span: Array | float) -> WithVariance:
        """For a tile of one option, on a mesh that reaches further by the log `span`."""
        return _Mesher(self.nodes, self.steps, self.variances)(option, market, span)


class _Mesher(NamedTuple):
    nodes: int
    steps: int
    variances: int

    def __call__(self, option: Option, market: OneAsset, span: Array | float = 0.0) -> WithVariance:
        factors, core = jnp.ones((1, 1), option.maturity.dtype), _CORE
        if (process := market.variance_process) is not None:
            factors = variance_mesh(process, option.maturity, self.variances)
            core /= 1 + jax.lax.stop_gradient(process.spread(option.maturity))
        levels = meshes(option, [market], core, self.nodes, span)
        legs, steps = [held_fixed(market)], TimeSteps(self.steps // 4, 1, 4)
        return WithVariance(option, legs, [market.spot], levels, steps, self.nodes, factors)


def _hardness(option: Option, market: OneAsset) -> Array:
    """It grows with the variance, with its spread, with a correlation near ±1, with a drift beyond
    the deviation and with the number of jumps. The weights were found by a sweep."""
    maturity = option.maturity
    variance = market.variance(maturity)
    diffused = variance - market.jump_variance(maturity) + 1e-12
    hardness, drift = variance**0.5 / 2, market.carry(maturity)
    if (process := market.variance_process) is not None:
        hardness *= (1 + 2 * process.spread(maturity)) / (1.001 - process.rho**2)
    if (jumps := market.random_jumps) is not None:
        hardness += jumps.intensity * maturity / 40
        drift = abs(drift) + abs(jumps.drift * maturity)
    if option.continuous_triggers:  # beside which values are steep, where the variance is small
        hardness *= 2
    return hardness + namespace(option, market).minimum(drift**2 / diffused, 8) / 2


def _is_hard(option: Option, market: OneAsset) -> Array:
    return _hardness(option, market) > 0.3


def _is_very_hard(option: Option, market: OneAsset) -> Array:
    return _hardness(option, market) > 1.5
