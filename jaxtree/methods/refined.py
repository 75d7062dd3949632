"""Methods that leave their few hard options to finer ones."""

import abc
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.batches import replace_where, take
from jaxtree.core.rules import Rule, is_traced, on_host
from jaxtree.core.slices import Runner
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.market import Market
from jaxtree.methods.method import Estimate, M, Method, Profile, Size, Theta

Result = TypeVar("Result")
Case = tuple[Array, Method]
"""A mask of the options of a tile, and the method that they need."""


class Routed(Method[M]):
    """Solves a whole tile one way, and then gathers the options that need another."""

    @abc.abstractmethod
    def cases(self, option: Option, market: M) -> tuple[Method, list[Case]]:
        """The usual method, and the exceptions. A later one overrules an earlier one."""

    def value(self, option: Option, market: M, runner: Runner) -> Array:
        return self._by_cases(lambda method, *tile: method.value(*tile, runner), option, market)

    def estimate(self, option: Option, market: M, runner: Runner) -> Estimate:
        return self._by_cases(lambda method, *tile: method.estimate(*tile, runner), option, market)

    def profile(self, option: Option, market: M, runner: Runner, with_error: bool) -> Profile:
        return self._by_cases(
            lambda method, *tile: method.profile(*tile, runner, with_error), option, market
        )

    def _by_cases(self, verb: Callable[..., Result], option: Option, market: M) -> Result:
        usual, exceptions = self.cases(option, market)
        results = verb(usual, option, market)
        for mask, method in exceptions:
            results = replace_where(mask, functools.partial(verb, method), results, option, market)
        return results


class Refined(Routed[Market]):
    """`usual`, but `fine` for the options that `is_hard` marks. The others do not pay for those.

    `is_hard` takes NumPy and JAX arrays.
    """

    usual: Method = eqx.field(static=True)
    fine: Method = eqx.field(static=True)
    is_hard: Callable[[Option, Any], Array] = eqx.field(static=True)

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.usual.name

    @property
    def refinement(self) -> str:  # type: ignore[override]
        return f"method {self.name} with {self.usual.refinement}"

    @property
    def noise(self) -> float:  # type: ignore[override]
        return self.usual.noise

    def admit(self, option: Option, market: Market) -> None:
        self.check(option, market)

    def check(self, option: Option, market: Market) -> None:
        self.usual.admit(option, market)

    def rules(self, option: Option, market: Market) -> Iterator[Rule]:
        """The market's own, since an option beyond the usual method's limits is a hard one."""
        assert isinstance(market, Diffusing)
        return market.dividend_rules(option.maturity)

    def size(self, option: Option, market: Market) -> Size:
        return self.usual.size(option, market)

    def tile_length(self, option: Option, market: Market) -> int:
        return self.usual.tile_length(option, market)

    def theta_by(self, option: Option, market: Market) -> Theta:
        return self.usual.theta_by(option, market)

    def routes(self, option: Option, market: Market, options: int) -> list[tuple[Method, Any]]:
        hard, routes = np.broadcast_to(self.is_hard(option, market), options), []
        for method, mask in ((self.usual, ~hard), (self.fine, hard)):
            chosen = np.flatnonzero(mask)
            part = take((option, market), chosen)
            routes += [(m, chosen[own]) for m, own in method.routes(*part, len(chosen))]
        return routes

    def narrowed(self, option: Option, market: Any) -> Method:
        hard = self.is_hard(*on_host((option, market)))
        return self if is_traced(hard) or np.any(hard) else self.usual

    def cases(self, option: Option, market: Market) -> tuple[Method, list[Case]]:
        return self.usual, [(self.is_hard(option, market), self.fine)]
