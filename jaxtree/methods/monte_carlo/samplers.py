"""How the paths of a market move from one stage to the next. Arrays have shape (assets, lanes)."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from jaxtree.core.numerics import root
from jaxtree.methods.timeline import ByStage

Lanes = Float[Array, "assets #lanes"]


class Sample(NamedTuple):
    """Where a step leads.

    Attributes:
        cum, prices: before and after the dividends of the new stage.
        deviations: of the log prices over the step; None where nothing lies between two stages.
        innovations: martingale increments that move with the prices, for control variates.
        likelihood: 1, with the derivatives of the chance of this step.
        unjumped: before the jumps, if the market has any. They all come at the step's end.
        before_events: likewise, but after those that came at random within the step.
    """

    state: PyTree
    cum: Lanes
    prices: Lanes
    deviations: Lanes | None
    innovations: Lanes
    likelihood: Array | float = 1.0
    unjumped: Lanes | None = None
    before_events: Lanes | None = None

    @property
    def reached(self) -> Lanes:
        """Where the prices have diffused to."""
        return self.cum if self.unjumped is None else self.unjumped


class Sampler(eqx.Module):
    continuous: ClassVar[bool]
    log_discounts: eqx.AbstractVar[ByStage]

    @property
    def by_step(self) -> PyTree:
        """Large arrays that lead with the steps, so that a step's gradient touches only its own."""
        return None

    @property
    @abc.abstractmethod
    def factors(self) -> int:
        """How many normal numbers a step takes."""

    def variances_of(self, state: PyTree) -> list[Array]:
        """Those that are stochastic."""
        return []

    def hidden(self, state: PyTree) -> list[Array]:
        """What a holder knows besides the prices."""
        return list(map(root, self.variances_of(state)))

    @abc.abstractmethod
    def today(self, lanes: int) -> Sample: ...

    @abc.abstractmethod
    def step(self, stage: Array, state: PyTree, shocks: Array, own: PyTree) -> Sample:
        """To `stage`, from the one before. `own` is this step's part of `by_step`."""
