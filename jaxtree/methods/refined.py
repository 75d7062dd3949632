"""Methods that leave their few hard options to finer ones."""

import abc
import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.contracts.option import Option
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

Case = tuple[Array, Method]
"""A mask of the options of a batch, and their method."""


class Routed(Method[M]):
    """Sends most options to its `usual` method, and the others to ones that cost more."""

    usual: eqx.AbstractVar[Method]

    @abc.abstractmethod
    def exceptions(self, option: Option, market: M) -> list[Case]:
        """For NumPy or JAX arrays. No option is in two of them."""

    @abc.abstractmethod
    def narrowed(self, option: Option, market: M) -> Method:
        """A method that compiles sooner and gives the same results, by the untraced numbers."""

    def value(self, option: Option, market: M, runner: Runner) -> Array:
        return self._selected(lambda method: method.value(option, market, runner), option, market)

    def estimate(self, option: Option, market: M, runner: Runner) -> Estimate:
        return self._selected(lambda m: m.estimate(option, market, runner), option, market)

    def size(self, option: Option, market: M) -> Size:
        return self.usual.size(option, market)

    def differentiation(self, option: Option, market: M) -> Differentiation:
        return self.usual.differentiation(option, market)

    def _selected(self, verb: Callable[[Method], Any], option: Option, market: M) -> Any:
        """Only for a method that wraps this one. The verbs run each of the `cases` by itself."""
        results = verb(self.usual)
        for mask, method in self.exceptions(option, market):
            results = jax.tree.map(functools.partial(jnp.where, mask), verb(method), results)
        return results


def cases(method: Method, option: Option, market: Market) -> list[Case]:
    """The methods that a batch comes down to, with the usual one first. Each option has one."""
    rest: Any = np.ones(1, bool)
    if not isinstance(method, Routed):
        return [(rest, method)]
    exceptions = method.exceptions(option, market)
    for mask, _ in exceptions:
        rest = rest & ~mask
    return [
        (mask & own, simplest)
        for mask, simpler in [(rest, method.usual), *exceptions]
        for own, simplest in cases(simpler, option, market)
    ]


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
        check_features(self.fine, option, market)

    def rules(self, option: Option, market: Diffusing) -> Iterator[Rule]:
        """The market's own, since an option beyond the usual method's limits is a hard one."""
        return market.dividend_rules(option.maturity)

    def tuning(self, option: Option, market: Diffusing) -> Tuning:
        tuning = self.usual.tuning(option, market)
        return tuning._replace(refinement=f"method {self.name} with {tuning.refinement}")

    def exceptions(self, option: Option, market: Diffusing) -> list[Case]:
        return [(self.is_hard(option, market), self.fine)]

    def narrowed(self, option: Option, market: Diffusing) -> Method:
        hard = self.is_hard(*on_host((option, market)))
        return self if is_traced(hard) or np.any(hard) else self.usual
