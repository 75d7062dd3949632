"""A market that moves by subtrees."""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from jaxtree.core.host import broadcast
from jaxtree.core.rules import Rule, whole_number
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers, labelled_leaves
from jaxtree.markets.dependence import Dependence
from jaxtree.markets.market import Market
from jaxtree.markets.subtree import Subtree
from jaxtree.markets.subtree_tables import SubtreeTable

Law = Subtree | SubtreeTable

MOST_PERIODS = 2 * 10**6
"""Beyond any tree that could be priced, and few enough to list."""


class ScenarioMarket(Market):
    """Prices that move once a period, along the branches of a subtree (Kaut and Wallace, 2003).

    Args:
        spot: shape (..., assets), or one number for all assets.
        subtree: the risk-neutral law of one period, or a sequence with one for each period. A
            pool or a grid of subtrees may stand for one.
        periods: how many equal periods span the option's life; optional with a sequence.
        rate: continuous, per year. It discounts, and does not change the subtree's drift.
        dependence: rules, applied in order, by which a period's mean and deviation depend on the
            past, such as `Autocorrelation(0.1)`.
    """

    has_periods: ClassVar[bool] = True
    spot: Float[Array, "*batch assets"]
    subtree: Law | tuple[Law, ...]
    periods: int = eqx.field(static=True)
    rate: Float[Array, "*batch"]
    dependence: tuple[Dependence, ...]

    def __init__(
        self,
        spot: Numbers,
        subtree: Law | Sequence[Law],
        periods: int | None = None,
        rate: Numbers = 0.0,
        dependence: Dependence | Sequence[Dependence] = (),
    ) -> None:
        given = tuple(subtree) if isinstance(subtree, Sequence) else (subtree,)
        if not given or not all(isinstance(one, Law) for one in given):
            raise TypeError(
                f"subtree is a {type(subtree).__name__}: give a Subtree, such as "
                "fit_subtree(moments.per_period(n), branches, key=key), or one for each period"
            )
        repeated = isinstance(subtree, Law)
        self.subtree = subtree if repeated else given
        self.periods = whole_number("periods", periods if repeated or periods else len(given))
        if self.periods > MOST_PERIODS:
            raise ValueError(f"periods is {self.periods:,}: give at most {MOST_PERIODS:,}")
        if not repeated and len(given) != self.periods:
            raise ValueError(f"periods is {periods}: it must match the {len(given)} subtrees")
        spot, assets = as_numbers("spot", spot, 1), given[0].assets
        if spot.shape[-1] not in (1, assets) or any(one.assets != assets for one in given):
            raise ValueError(
                f"spot has {spot.shape[-1]} assets and the subtrees "
                f"{sorted({one.assets for one in given})}: the last axis runs over the same assets"
            )
        self.spot = broadcast(spot, (*spot.shape[:-1], assets))
        self.rate = as_numbers("rate", rate)
        self.dependence = tuple(dependence) if isinstance(dependence, Sequence) else (dependence,)
        for rule in self.dependence:
            if not isinstance(rule, Dependence):
                raise TypeError(f"dependence has {rule!r}: wrap a function in Conditional")
            for name, array, rank in labelled_leaves(rule):
                if rank and array.shape[-1] not in (1, assets):
                    raise ValueError(f"{name} has {array.shape[-1]} entries: give 1 or {assets}")

    @property
    def assets(self) -> int:
        return self.spot.shape[-1]

    @property
    def spots(self) -> Float[Array, "*batch assets"]:
        return self.spot

    @property
    def subtrees(self) -> tuple[Law, ...]:
        """The subtree of each period."""
        return (self.subtree,) * self.periods if isinstance(self.subtree, Law) else self.subtree

    def log_discount(self, time: Array) -> Array:
        return -self.rate * time

    def rules(self) -> Iterator[Rule]:
        yield Rule("spot", self.spot, self.spot > 0, "give a positive price")
