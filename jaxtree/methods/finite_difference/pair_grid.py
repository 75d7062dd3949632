"""The method `PairGrid`: finite differences on two assets.

    ∂V/∂t + ½ v₁ ∂²V/∂x₁² + ρ √(v₁v₂) ∂²V/∂x₁∂x₂ + ½ v₂ ∂²V/∂x₂² = 0,

for the discounted value V, and the assets' levels xᵢ with local variances vᵢ. Steps are those of
`adi.py`.
"""

from typing import ClassVar

from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.host import counted
from jaxtree.core.numerics import root
from jaxtree.core.rules import whole_number
from jaxtree.markets.correlated import Correlated
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.market import Market
from jaxtree.markets.multi_black_scholes import MultiBlackScholes
from jaxtree.methods.finite_difference.adi import Direction, Plane, Split, Splitting
from jaxtree.methods.finite_difference.assets import ON_ASSETS, barrier_obstacle
from jaxtree.methods.finite_difference.boundaries import PDE, Boundary, may_peak
from jaxtree.methods.finite_difference.dates import Interval, TimeSteps
from jaxtree.methods.finite_difference.mesh import meshes
from jaxtree.methods.finite_difference.method import FiniteDifference
from jaxtree.methods.finite_difference.rollback import held_fixed
from jaxtree.methods.finite_difference.two_factors import TwoFactors
from jaxtree.methods.tuning import Size, Tuning, count

_CORE = 0.7
"""Twice that of `Grid`, since a kink between two assets runs all across the plane. A smile's kinks
at the money need the narrower one."""

_HIGHEST_CORRELATION = 0.955
"""Beyond it, the spread between two like assets spans too few nodes."""


class PairGrid(FiniteDifference[Diffusing]):
    """Any contract on the current prices of two assets, by finite differences on their PDE.

    Each asset has its own smile and dividends. Steps follow the Hundsdorfer-Verwer ADI scheme,
    and the price is twice differentiable in the spots. A barrier that is watched all the time must
    be on one asset, below the worst or above the best. Beyond a correlation of 0.95 either way it
    is coarse, and the default samples instead.

    Args:
        nodes: intervals between each asset's nodes; rounded up to a multiple of 8.
        steps: for a life without dates; rounded up to a multiple of 4. Each date adds some.
        force: start even a grid that would take hours.
    """

    name: ClassVar[str] = "pair-grid"
    features = ON_ASSETS

    def __init__(self, nodes: int = 224, steps: int = 80, *, force: bool = False) -> None:
        self.nodes = whole_number("nodes", nodes, 32, multiple=8)
        self.steps = whole_number("steps", steps, 4, multiple=4)
        self.force = bool(force)

    @classmethod
    def suited_to(cls, option: Option) -> "PairGrid":
        """The default settings. A note's levels lie along the axes, and need fewer nodes."""
        if option.schedule is None:
            return cls()
        return cls(160, 40) if counted(*option.dates) <= 128 else cls(128, 24)

    @staticmethod
    def obstacle(option: Option, market: Market) -> str | None:
        if not isinstance(market, Diffusing) or market.assets != 2:
            return "anything but two assets whose prices diffuse"
        if option.payoff.path is not None:
            return "a payoff on the path"
        threshold = option.payoff.threshold
        if option.exercise.early and threshold is not None and threshold.jumps:
            return "a digital with early exercise"
        return barrier_obstacle(option, 2)

    @staticmethod
    def is_hard(option: Option, market: Correlated | MultiBlackScholes) -> Array:
        return abs(market.corr[..., 0, 1]) > _HIGHEST_CORRELATION

    def size(self, option: Option, market: Diffusing) -> Size:
        lists = *option.dates, *(times for leg in market.each_asset for times in leg.dates)
        stages, nodes = self.steps // 4 + sum(t.shape[-1] for t in lists), (self.nodes + 1) ** 2
        return Size(200 * nodes * stages, 256 * nodes, f"{count(nodes)} nodes", stages // 4)

    def tuning(self, option: Option, market: Diffusing) -> Tuning:
        return Tuning(tile=1)

    def discretise(self, option: Option, market: Diffusing) -> "TwoAssets":
        legs = market.each_asset
        first, second = meshes(option, legs, _CORE / 2 if market.has_smile else _CORE, self.nodes)
        return TwoAssets(
            option,
            [held_fixed(leg) for leg in legs],
            [leg.spot for leg in legs],
            [first, second.T],
            TimeSteps(self.steps // 4, 1, 4),
            self.nodes,
            market.correlation[0, 0, 1],
        )


class TwoAssets(TwoFactors):
    """Central differences alone would leak across the diagonal at a high correlation. A product of
    second differences, which vanishes with the gaps, takes that back: at 1, like nodes move
    together."""

    correlation: Array

    @property
    def holds_floor(self) -> bool:
        """Beside a barrier, that would clip the scheme's oscillations on one side only."""
        return may_peak(self.option) and not self.option.jumps

    def split(self, pde: PDE, interval: Interval) -> Split:
        def over_step(start: Array, end: Array, boundary: Boundary) -> Splitting:
            pairs = enumerate(zip(boundary.gaps, pde.variances, strict=True))
            first, second = (Direction(i, gaps, (end - start) * own) for i, (gaps, own) in pairs)

            def mixed(values: Plane) -> Plane:
                slopes, bends = (f(second, f(first, values)) for f in (_slope, _bend))
                return self.correlation * (slopes + self.correlation * bends)

            return Splitting(first, second, mixed)

        return over_step


def _slope(along: Direction, values: Plane) -> Plane:
    """√v ∂V/∂x."""
    return root(along.variance) * along.slope(values)


def _bend(along: Direction, values: Plane) -> Plane:
    """√v h ½ ∂²V/∂x², where h is the mean gap."""
    scale = root(along.variance * along.gaps.before * along.gaps.after)
    return scale * along.second_difference(values)
