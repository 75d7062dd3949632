"""What the verbs ask of a pricing method."""

import abc
import enum
import functools
from collections.abc import Callable, Iterator, Set
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.core.devices import working_bytes
from jaxtree.core.numerics import power_below
from jaxtree.core.rules import Rule
from jaxtree.core.slices import Runner
from jaxtree.markets.market import Market
from jaxtree.methods.tuning import Size, Tuning, fits, too_large

M = TypeVar("M", bound=Market)

Kernel = Callable[..., Any]
"""`kernel(method, runner, option, market, *extras)` gives arrays that lead with the tile's axis."""


class Feature(enum.Enum):
    """What only some methods model. The others refuse it in these words."""

    WINDOW_BARRIER = "a barrier that is watched for a part of the life"
    BASKET_BARRIER = "a barrier on a basket, the best or the worst"
    SCHEDULE = "coupons, or an early end"
    SCHEDULE_WITH_EXERCISE = "a schedule together with early exercise"
    PATH_PAYOFF = "a payoff on the path"
    EVENTS = "a market with events"
    RANDOM_VARIANCE = "stochastic volatility, or jumps at random times"
    NO_PATHS = "a market that has only a characteristic function"


def features_of(option: Option, market: Market) -> Iterator[Feature]:
    """A method that takes a schedule takes the barriers beside it, whatever they are on."""
    for barrier in option.barriers:
        if barrier.window:
            yield Feature.WINDOW_BARRIER
        if barrier.on is not None and option.schedule is None:
            yield Feature.BASKET_BARRIER
    if option.schedule is not None:
        yield Feature.SCHEDULE
        if option.exercise.early:
            yield Feature.SCHEDULE_WITH_EXERCISE
    if option.payoff.path is not None:
        yield Feature.PATH_PAYOFF
    if market.has_events:
        yield Feature.EVENTS
    if market.has_random_variance:
        yield Feature.RANDOM_VARIANCE
    if not market.has_paths:
        yield Feature.NO_PATHS


class Estimate(NamedTuple):
    """A price, and how far it may lie from the exact price in its market."""

    price: Array
    error: Array


class SpotGreeks(NamedTuple):
    """On one asset. It has the error of `estimate` only if that came with the same work."""

    price: Array
    delta: Array
    gamma: Array
    error: Array | None = None


class Theta(enum.Enum):
    """How theta is found on one asset."""

    SHIFT = enum.auto()
    """By differentiating in the dates."""
    EQUATION = enum.auto()
    """From the price, delta and gamma, by the Black-Scholes PDE."""
    SCALING = enum.auto()
    """From vega and the rhos, where the life matters only times the variance and the rates."""


class Second(enum.Enum):
    """How second derivatives of the price are found."""

    AUTODIFF = enum.auto()
    """By differentiating twice, which is right only if the value is smooth in everything."""
    BUMP = enum.auto()
    """As differences of first ones, but for the spot if there is no `spot_bump`."""
    NONE = enum.auto()
    """Not at all: asking for one raises."""


class Differentiation(NamedTuple):
    """How a method's derivatives are taken. By default they are all those of `value`."""

    theta: Theta = Theta.SHIFT
    spot_bump: Float[Array, "#options assets"] | None = None
    """The relative move over which gamma is a change in delta, for a value that is not smooth."""
    for_gamma: "Method | None" = None
    """A cheaper method for the bumped deltas of several assets, of which there are many."""
    spot_greeks: Callable[..., SpotGreeks] | None = None
    """`spot_greeks(option, market, runner, with_error)`, if it has its own delta and gamma."""
    in_turn: bool = False
    """Whether to take derivatives one by one, since `vmap` would turn updates into scatters."""
    second: Second = Second.AUTODIFF
    for_bumps: "Method | None" = None
    """A finer method, if this one's first derivatives are too rough for their differences."""


class Method(eqx.Module, Generic[M]):
    """A way to compute an option's value. Its fields are static, so a new one recompiles.

    A subclass gives `name`, `check` and `value`, and lists in `features` the `Feature`s that it
    models. All else has a default. `value`, `estimate` and `rules` receive a *tile* of options:
    each number has one batch axis, of the tile's length or of 1.
    """

    __getattribute__ = object.__getattribute__  # as in `Value`

    name: ClassVar[str]
    features: ClassVar[Set[Feature]] = frozenset()

    @abc.abstractmethod
    def check(self, option: Option, market: Market) -> None:
        """Raise if this kind of contract or market is beyond the method. Looks at shapes only."""

    @abc.abstractmethod
    def value(self, option: Option, market: M, runner: Runner) -> Float[Array, " #options"]: ...

    def rules(self, option: Option, market: M) -> Iterator[Rule]:
        """Conditions on the numbers, without which `value` would be wrong."""
        yield from ()

    def estimate(self, option: Option, market: M, runner: Runner) -> Estimate:
        """The value and its likely error. By default a method is exact for its market."""
        value = self.value(option, market, runner)
        return Estimate(value, jnp.zeros_like(value))

    def size(self, option: Option, market: M) -> Size:
        return Size(nodes=10**5, memory=2**13, summary="an unknown size")

    def tuning(self, option: Option, market: M) -> Tuning:
        return Tuning()

    def differentiation(self, option: Option, market: M) -> Differentiation:
        return Differentiation()

    def refuse(self, what: str, remedy: str = "pass method=None to get one that can") -> ValueError:
        """The error for `check` to raise."""
        return ValueError(f"{type(self).__name__} cannot price {what}: {remedy}")


def price_tile(method: Method, runner: Runner, option: Option, market: Market) -> Array:
    """The simplest `Kernel`."""
    return method.value(option, market, runner)


def admit(method: Method, option: Option, market: Market) -> None:
    """`method.check`, after what holds for every method."""
    for barrier in option.barriers:
        if barrier.asset >= market.assets:
            raise ValueError(f"asset is {barrier.asset}: give an index below {market.assets}")
    if option.schedule is not None and option.schedule.on is None and market.assets > 1:
        raise ValueError(f"the market has {market.assets} assets: give the schedule its `on`")
    check_features(method, option, market)
    if option.payoff.path is not None and not market.has_periods:
        option.payoff.path.check_without_periods()
    method.check(option, market)


def check_features(method: Method, option: Option, market: Market) -> None:
    for feature in features_of(option, market):
        if feature is Feature.SCHEDULE_WITH_EXERCISE and feature not in method.features:
            raise method.refuse(feature.value, "only the grids can, on one or two diffusing assets")
        if feature not in method.features:
            raise method.refuse(feature.value)


def check_size(method: Method, size: Size, remedy: str) -> None:
    """Raise unless it fits, or the method was told to start however large it is."""
    if not (getattr(method, "force", False) or fits(size)):
        raise too_large(size, remedy)


def options_in_cache(size: Size) -> int:
    return power_below(working_bytes(2**19) // size.memory)


def traced_once(value: Callable[..., Array]) -> Any:
    """For a method's `value`, so that price, estimate and Greeks share one trace of it."""
    staged = jax.jit(value, static_argnums=3)

    @functools.wraps(value)
    def shared(method: Method, option: Option, market: Market, runner: Runner) -> Array:
        return (staged if runner.progress is None else value)(method, option, market, runner)

    return shared
