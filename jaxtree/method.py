"""`Method` as release 0.2.0 had it. A new method subclasses `jaxtree.Method`."""

from collections.abc import Set
from typing import ClassVar

from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.slices import Runner
from jaxtree.markets.market import Market
from jaxtree.methods import method as current
from jaxtree.methods.method import Differentiation, Estimate, Feature, Kernel, M, Theta, traced_once
from jaxtree.methods.method import SpotGreeks as Profile
from jaxtree.methods.tuning import Size, TooLargeError, Tuning, count, fits, is_quick, too_large
from jaxtree.pricing.spot_greeks import differentiated

__all__ = [
    "Estimate",
    "Kernel",
    "Method",
    "Profile",
    "Size",
    "Theta",
    "TooLargeError",
    "count",
    "fits",
    "is_quick",
    "too_large",
    "traced_once",
]


class _Switches(current.Method[M]):
    """Reads `features`, `tuning` and `differentiation` from the switches and hooks of 0.2.0.

    `routes` and `narrowed` only saved time, and are not called.
    """

    refinement: ClassVar[str] = "more steps"
    follows_paths: ClassVar[bool] = False
    watches_windows: ClassVar[bool] = False
    watches_baskets: ClassVar[bool] = False
    pays_coupons: ClassVar[bool] = False
    updates_in_place: ClassVar[bool] = False
    noise: ClassVar[float] = 0.0
    thorough: ClassVar[bool] = False
    free_lanes: ClassVar[int] = 1
    shares: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def __subclasshook__(cls, other: type) -> bool:
        """Every method still counts as an instance of this one."""
        return current.Method in other.__mro__ if cls is _Switches else NotImplemented

    @property
    def features(self) -> Set[Feature]:  # type: ignore[override]
        switches = {
            Feature.PATH_PAYOFF: self.follows_paths,
            Feature.WINDOW_BARRIER: self.watches_windows,
            Feature.BASKET_BARRIER: self.watches_baskets,
            Feature.SCHEDULE: self.pays_coupons,
        }
        return {feature for feature, is_on in switches.items() if is_on}

    def tuning(self, option: Option, market: M) -> Tuning:
        return Tuning(
            tile=self.tile_length(option, market),
            widest=self.tile_length(option, market),
            free_lanes=self.free_lanes,
            shares=self.shares,
            pads_dates=self.pads_dates(option, market),
            splits_one_option=self.splits_one_option(option, market),
            thorough=self.thorough,
            noise=self.noise,
            refinement=self.refinement,
        )

    def differentiation(self, option: Option, market: M) -> Differentiation:
        for_gamma = self.for_gamma(option, market)
        return Differentiation(
            theta=self.theta_by(option, market),
            spot_bump=self.spot_bump(option, market),
            for_gamma=None if for_gamma is self else for_gamma,
            spot_greeks=self.profile,
            in_turn=self.updates_in_place,
        )

    def admit(self, option: Option, market: Market) -> None:
        current.admit(self, option, market)

    def check_size(self, option: Option, market: M, remedy: str) -> None:
        current.check_size(self, self.size(option, market), remedy)

    def tile_length(self, option: Option, market: M) -> int:
        return current.options_in_cache(self.size(option, market))

    def pads_dates(self, option: Option, market: M) -> bool:
        return True

    def splits_one_option(self, option: Option, market: M) -> bool:
        return False

    def profile(self, option: Option, market: M, runner: Runner, with_error: bool) -> Profile:
        return differentiated(self, option, market, runner, with_error)

    def theta_by(self, option: Option, market: M) -> Theta:
        return Theta.SHIFT

    def spot_bump(self, option: Option, market: M) -> Array | None:
        return None

    def for_gamma(self, option: Option, market: M) -> current.Method:
        return self


Method = _Switches
