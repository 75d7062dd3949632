"""A market that moves by subtrees."""

from collections.abc import Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.core.rules import Rule, whole_number
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers
from jaxtree.distributions.subtree import Subtree
from jaxtree.markets.market import Market


class ScenarioMarket(Market):
    """Prices that move once a period, along the branches of a subtree (Kaut and Wallace, 2003).

    Args:
        spot: shape (..., assets), or one number for all assets.
        subtree: the risk-neutral law of one period, or a sequence with one for each period.
        periods: how many equal periods span the option's life; optional with a sequence.
        rate: continuous, per year. It discounts, and does not change the subtree's drift.
    """

    spot: Float[Array, "*batch assets"]
    subtree: Subtree | tuple[Subtree, ...]
    periods: int = eqx.field(static=True)
    rate: Float[Array, "*batch"]

    def __init__(
        self,
        spot: Numbers,
        subtree: Subtree | Sequence[Subtree],
        periods: int | None = None,
        rate: Numbers = 0.0,
    ) -> None:
        given = tuple(subtree) if isinstance(subtree, Sequence) else (subtree,)
        if not given or not all(isinstance(one, Subtree) for one in given):
            raise TypeError(
                f"subtree is a {type(subtree).__name__}: give a Subtree, such as "
                "fit_subtree(moments.per_period(n), branches, key=key), or one for each period"
            )
        repeated = isinstance(subtree, Subtree)
        self.subtree = subtree if repeated else given
        self.periods = whole_number("periods", periods if repeated or periods else len(given))
        if not repeated and len(given) != self.periods:
            raise ValueError(f"periods is {periods}: it must match the {len(given)} subtrees")
        spot, assets = as_numbers("spot", spot, 1), given[0].assets
        if spot.shape[-1] not in (1, assets) or any(one.assets != assets for one in given):
            raise ValueError(
                f"spot has {spot.shape[-1]} assets and the subtrees "
                f"{sorted({one.assets for one in given})}: the last axis runs over the same assets"
            )
        with jax.ensure_compile_time_eval():
            self.spot = jnp.broadcast_to(spot, (*spot.shape[:-1], assets))
        self.rate = as_numbers("rate", rate)

    @property
    def assets(self) -> int:
        return self.spot.shape[-1]

    @property
    def subtrees(self) -> tuple[Subtree, ...]:
        """The subtree of each period."""
        return (self.subtree,) * self.periods if isinstance(self.subtree, Subtree) else self.subtree

    def rules(self) -> Iterator[Rule]:
        yield Rule("spot", self.spot, self.spot > 0, "give a positive price")
