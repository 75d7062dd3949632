"""A chunk of sampled paths, and how a contract looks to them."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from jaxtree.contracts.option import Option
from jaxtree.contracts.paths import Fixing, State
from jaxtree.contracts.schedule import Terms
from jaxtree.contracts.statistics import Statistic
from jaxtree.contracts.triggers import Trigger
from jaxtree.contracts.underlyings import Prices
from jaxtree.core.numerics import entry
from jaxtree.methods.monte_carlo.indicators import SmoothIndicator
from jaxtree.methods.monte_carlo.samplers import Lanes, Sampler
from jaxtree.methods.timeline import Timeline

Weights = Float[Array, "policies lanes"]


class Paths(NamedTuple):
    """A chunk of paths at one stage.

    Attributes:
        live, waiting: the shares of each path that hold the option, and that wait for a knock-in.
        paid: what it has paid so far, in today's money.
        gain: what exercise would pay now, in today's money.
        controls: the control variates, which sum the innovations while it was held.
        owed: the coupons that a schedule remembers, times the share that is still held.
    """

    market: PyTree
    prices: Lanes
    path: State
    live: Weights
    waiting: Weights
    paid: Weights
    gain: Float[Array, " lanes"]
    controls: Lanes
    owed: Weights | None


class Simulation(eqx.Module):
    """One option and a sampler on a timeline. The flags have an entry for each stage."""

    option: Option
    sampler: Sampler
    timeline: Timeline
    exercisable: Array
    watched: list[Array]
    indicators: list[SmoothIndicator]
    fixings: Fixing
    observed: tuple[Terms, SmoothIndicator] | None

    def fixing(self, stage: Array | int) -> Fixing:
        return Fixing(*(entry(array, stage)[None] for array in self.fixings))

    @property
    def has_continuous_statistic(self) -> bool:
        """Whether an average or an extreme is taken between the stages too."""
        path = self.option.payoff.path
        return self.sampler.continuous and isinstance(path, Statistic) and path.dates is None

    def view(self, stage: Array | int, state: State, prices: Prices) -> Prices:
        path = self.option.payoff.path
        return prices if path is None else path.view(state, prices, self.fixing(stage))


def needs_policy(option: Option) -> bool:
    """Whether the holder has a choice, and so needs a policy."""
    return option.exercise.early and not _pays_at_a_touch(option)


def triggers(option: Option) -> list[Trigger]:
    """Those of the option, where a one-touch on several assets is one too."""
    found = option.triggers
    if _pays_at_a_touch(option) and not option.is_one_touch:
        return [option.touch, *found]
    return found


def _pays_at_a_touch(option: Option) -> bool:
    threshold = option.payoff.threshold
    jumps = threshold is not None and threshold.jumps and option.payoff.path is None
    return jumps and option.exercise.continuous
