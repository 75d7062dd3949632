"""What the verbs ask of a pricing method."""

import abc
import enum
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.core.batches import common_dtype, map_named
from jaxtree.core.memory import device_memory, working_bytes
from jaxtree.core.numerics import power_below
from jaxtree.core.rules import Rule
from jaxtree.core.slices import Runner
from jaxtree.markets.market import Market

M = TypeVar("M", bound=Market)

Kernel = Callable[..., Any]
"""`kernel(method, runner, option, market, *extras)` gives arrays that lead with the tile's axis."""

MOST_NODES = 2e12
"""The most node visits that a method starts unforced: some minutes to an hour on one core."""


class TooLargeError(ValueError):
    """A tree would take hours, or more memory than there is."""


class Size(NamedTuple):
    """What one option costs: node visits, bytes at the peak, and both in words.

    A gradient keeps a quarter of that memory again for each of the `stages`.
    """

    nodes: int
    memory: int
    summary: str
    stages: int = 0


class Estimate(NamedTuple):
    """A price, and how far it may lie from the exact price in its market."""

    price: Array
    error: Array


class Profile(NamedTuple):
    price: Array
    delta: Array
    gamma: Array
    error: Array | None = None


class Theta(enum.Enum):
    """How theta is found on one asset."""

    SHIFT = enum.auto()
    """By differentiating in the dates."""
    EQUATION = enum.auto()
    """From the price, delta and gamma, by Black and Scholes's equation."""
    SCALING = enum.auto()
    """From vega and the rhos, where the life matters only times the variance and the rates."""


def traced_once(value: Callable[..., Array]) -> Any:
    """For a method's `value`, so that price, estimate and Greeks share one trace of it."""
    staged = jax.jit(value, static_argnums=3)

    @functools.wraps(value)
    def shared(method: "Method", option: Option, market: Market, runner: Runner) -> Array:
        return (staged if runner.progress is None else value)(method, option, market, runner)

    return shared


class Method(eqx.Module, Generic[M]):
    """A way to compute an option's value. Its fields are static, so a new one recompiles.

    `value` and `rules` receive a tile of options (see `jaxtree.core.batches`).
    """

    __getattribute__ = object.__getattribute__  # as in `Value`

    name: ClassVar[str]
    refinement: ClassVar[str] = "more steps"
    """What would make its error smaller, in the keys of a deal."""
    follows_paths: ClassVar[bool] = False
    watches_windows: ClassVar[bool] = False
    """Whether it takes barriers that are watched for a part of the life."""
    watches_baskets: ClassVar[bool] = False
    pays_coupons: ClassVar[bool] = False
    """Whether it takes a `Schedule`."""
    updates_in_place: ClassVar[bool] = False
    """If so, `vmap` turns its updates into scatters, and derivatives are best taken in turn."""
    noise: ClassVar[float] = 0.0
    """The share of the spot by which a price without time value may fall as volatility rises."""
    thorough: ClassVar[bool] = False
    """Whether it runs much faster if it is compiled the slower way; see `program`."""
    free_lanes: ClassVar[int] = 1
    """A tile of so many options takes about as long as one, so none is compiled shorter."""
    shares: ClassVar[tuple[str, ...]] = ()
    """Fields that a tile holds once if the batch does, since much work depends on them alone."""

    def admit(self, option: Option, market: Market) -> None:
        """`check`, after what holds for every method."""
        for barrier in option.barriers:
            if barrier.asset >= market.assets:
                raise ValueError(f"asset is {barrier.asset}: give an index below {market.assets}")
            if barrier.window and not self.watches_windows:
                raise self.refuse("a barrier that is watched for a part of the life")
            if barrier.on is not None and not self.watches_baskets and option.schedule is None:
                raise self.refuse("a barrier on a basket, the best or the worst")
        if option.schedule is not None and option.schedule.on is None and market.assets > 1:
            raise ValueError(f"the market has {market.assets} assets: give the schedule its `on`")
        if option.schedule is not None and not self.pays_coupons:
            raise self.refuse("coupons, or an early end")
        if option.payoff.path is not None and not self.follows_paths:
            raise self.refuse("a payoff on the path")
        if (path := option.payoff.path) is not None and not market.has_periods:
            path.check_without_periods()
        self.check(option, market)

    @abc.abstractmethod
    def check(self, option: Option, market: Market) -> None:
        """Raise if this kind of contract or market is beyond the method. Looks at shapes only."""

    def rules(self, option: Option, market: M) -> Iterator[Rule]:
        """Conditions on the numbers, without which `value` would be wrong."""
        yield from ()

    @abc.abstractmethod
    def size(self, option: Option, market: M) -> Size: ...

    def check_size(self, option: Option, market: M, remedy: str) -> None:
        if not self.is_forced and not fits(size := self.size(option, market)):
            raise too_large(size, remedy)

    @property
    def is_forced(self) -> bool:
        """Whether it was told to start however large it is."""
        return getattr(self, "force", False)

    def roughness(self, option: Option, market: M) -> str | None:
        """Why, if the shapes show it, these settings may miss the accuracy of a default."""
        return None

    def tile_length(self, option: Option, market: M) -> int:
        """How many options to value at once."""
        return power_below(working_bytes(2**19) // self.size(option, market).memory)

    def pads_dates(self, option: Option, market: M) -> bool:
        """Whether a date may be repeated, at little cost and with no effect on the price."""
        return True

    def routes(self, option: Option, market: M, options: int) -> list[tuple["Method", Any]]:
        """For a batch of NumPy arrays: simpler methods, each with an index of its own options."""
        return [(self, slice(None))]

    def narrowed(self, option: Option, market: M) -> "Method":
        """A method that compiles sooner and gives the same results, by the untraced numbers."""
        return self

    def splits_one_option(self, option: Option, market: M) -> bool:
        """Whether devices share the nodes of each option, not the options of the batch."""
        return False

    @abc.abstractmethod
    def value(self, option: Option, market: M, runner: Runner) -> Float[Array, " #options"]: ...

    def estimate(self, option: Option, market: M, runner: Runner) -> Estimate:
        """The value and its likely error. By default a method is exact for its market."""
        value = self.value(option, market, runner)
        return Estimate(value, jnp.zeros_like(value))

    def profile(self, option: Option, market: M, runner: Runner, with_error: bool) -> Profile:
        """Value, delta and gamma in a one-asset market; by default, by differentiation.

        It has the error of `estimate` only if that is wanted, and can share the Greeks' work.
        """
        zero, bump = jnp.zeros((), common_dtype(market)), self.gamma_step(option, market)

        def value(shift: Array) -> tuple[Array, Array | None]:
            moved = map_named(lambda x: x + shift, ["spot"], market)
            if with_error and bump is None:
                return self.estimate(option, moved, runner)
            return self.value(option, moved, runner), None

        def with_slope(shift: Array) -> tuple[tuple[Array, Array], Array | None]:
            price, slope, error = jax.jvp(value, (shift,), (jnp.ones_like(shift),), has_aux=True)
            return (price, slope), error

        if bump is None:
            (price, delta), (_, gamma), error = jax.jvp(with_slope, (zero,), (zero + 1,), True)
            return Profile(price, delta, gamma, error)
        move = bump[:, 0]
        (prices, deltas), _ = jax.lax.map(with_slope, jnp.stack([0 * move, move, -move]))
        return Profile(prices[0], deltas[0], (deltas[1] - deltas[2]) / (2 * move))

    def theta_by(self, option: Option, market: M) -> Theta:
        return Theta.SHIFT

    def spot_bump(self, option: Option, market: M) -> Float[Array, "#options assets"] | None:
        """The relative move over which gamma is taken as a change in delta.

        None means that the value is smooth enough to differentiate twice.
        """
        return None

    def for_gamma(self, option: Option, market: M) -> "Method":
        """The method for the bumped deltas of several assets, of which there are many."""
        return self

    def gamma_step(self, option: Option, market: Any) -> Float[Array, "#options assets"] | None:
        """`spot_bump` in price units, kept above rounding and below a change of regime."""
        if (bump := self.spot_bump(option, market)) is None:
            return None
        return jnp.clip(bump, 1e-3, 0.2) * market.spots

    def refuse(self, what: str, remedy: str = "pass method=None to get one that can") -> ValueError:
        return ValueError(f"{type(self).__name__} cannot price {what}: {remedy}")


def fits(size: Size) -> bool:
    return size.nodes <= MOST_NODES and size.memory <= device_memory()


def is_quick(size: Size) -> bool:
    """Whether it takes seconds and little memory, so that it can be a default."""
    return size.nodes <= MOST_NODES / 100 and size.memory <= 2**31


def too_large(size: Size, remedy: str) -> TooLargeError:
    if size.memory > device_memory():
        needed = count(-(-size.memory // 10**9))
        cost = f"needs {needed} GB of the {device_memory() / 1e9:.3g} there are"
    else:
        cost = "would take hours"
    return TooLargeError(
        f"pricing on {size.summary} {cost}: {remedy}, or override with force=True (--force)"
    )


def count(number: int) -> str:
    """A count in words for a message, however large it is."""
    if number < 10**15:
        return f"{number:,}"
    exponent = math.floor(math.log10(number))
    return f"{number / 10**exponent:.1f}e{exponent}"
