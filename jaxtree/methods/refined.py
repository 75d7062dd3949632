"""Methods that leave their few hard options to finer ones."""

import abc
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.batches import replace_where
from jaxtree.core.rules import Rule, is_traced, on_host
from jaxtree.core.slices import Runner
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.market import Market
from jaxtree.methods.method import (
    Differentiation,
    Estimate,
    Feature,
    M,
    Method,
    admit,
    check_features,
)
from jaxtree.methods.tuning import Size, Tuning

Result = TypeVar("Result")
Case = tuple[Array, Method]
"""A mask of the options of a tile, and the method that they need."""
Route = tuple[Method, np.ndarray]


class Routed(Method[M]):
    """Solves a whole tile by its `usual` method, and then gathers the options that need another.

    A plain call knows its numbers, and sends each option straight to its own method.
    """

    usual: eqx.AbstractVar[Method]

    @abc.abstractmethod
    def exceptions(self, option: Option, market: M) -> list[Case]:
        """A later one overrules an earlier one."""

    @abc.abstractmethod
    def narrowed(self, option: Option, market: M) -> Method:
        """A method that compiles sooner and gives the same results, by the untraced numbers."""

    @abc.abstractmethod
    def routes(self, option: Option, market: M, options: int) -> list[Route]:
        """For a batch of NumPy arrays: each method, with the indices of its own options."""

    def value(self, option: Option, market: M, runner: Runner) -> Array:
        return self.by_cases(lambda method, *tile: method.value(*tile, runner), option, market)

    def estimate(self, option: Option, market: M, runner: Runner) -> Estimate:
        return self.by_cases(lambda method, *tile: method.estimate(*tile, runner), option, market)

    def size(self, option: Option, market: M) -> Size:
        return self.usual.size(option, market)

    def differentiation(self, option: Option, market: M) -> Differentiation:
        return self.usual.differentiation(option, market)

    def by_cases(self, verb: Callable[..., Result], option: Option, market: M) -> Result:
        """`verb(method, option, market)`, with each option's own method."""
        exceptions = self.exceptions(option, market)
        results = verb(self.usual, option, market)
        for mask, method in exceptions:
            results = replace_where(mask, functools.partial(verb, method), results, option, market)
        return results


class Refined(Routed[Diffusing]):
    """`usual`, but `fine` for the options that `is_hard` marks. The others do not pay for those.

    `is_hard(option, market)` takes NumPy and JAX arrays.
    """

    features = frozenset(Feature)  # `check` lets its two methods refuse, in their own names
    usual: Method = eqx.field(static=True)
    fine: Method = eqx.field(static=True)
    is_hard: Callable[..., Array] = eqx.field(static=True)

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.usual.name

    def check(self, option: Option, market: Market) -> None:
        admit(self.usual, option, market)
        check_features(self.fine, option)

    def rules(self, option: Option, market: Diffusing) -> Iterator[Rule]:
        """The market's own, since an option beyond the usual method's limits is a hard one."""
        return market.dividend_rules(option.maturity)

    def tuning(self, option: Option, market: Diffusing) -> Tuning:
        tuning = self.usual.tuning(option, market)
        return tuning._replace(refinement=f"method {self.name} with {tuning.refinement}")

    def exceptions(self, option: Option, market: Diffusing) -> list[Case]:
        return [(self.is_hard(option, market), self.fine)]

    def routes(self, option: Option, market: Diffusing, options: int) -> list[Route]:
        hard = np.broadcast_to(self.is_hard(option, market), options)
        return [(self.usual, np.flatnonzero(~hard)), (self.fine, np.flatnonzero(hard))]

    def narrowed(self, option: Option, market: Diffusing) -> Method:
        hard = self.is_hard(*on_host((option, market)))
        return self if is_traced(hard) or np.any(hard) else self.usual
