"""A chunk of sampled paths, and how a contract looks to them."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.contracts.paths import State
from jaxtree.contracts.triggers import Trigger
from jaxtree.methods.monte_carlo.samplers import Lanes

Weights = Float[Array, "policies lanes"]


class Paths(NamedTuple):
    """A chunk of paths at one stage.

    Attributes:
        live, waiting: the shares of each path that hold the option, and that wait for a knock-in.
        paid: what it has paid so far, in today's money.
        gain: what exercise would pay now, in today's money.
        controls: the sum of the surprises while it was held, whose mean is 0.
        owed: the coupons that a schedule remembers, times the share that is still held.
    """

    market: Any
    prices: Lanes
    path: State
    live: Weights
    waiting: Weights
    paid: Weights
    gain: Float[Array, " lanes"]
    controls: Lanes
    owed: Weights | None


def decides(option: Option) -> bool:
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
