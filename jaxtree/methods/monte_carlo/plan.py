"""How many steps and paths a kind of contract gets."""

from dataclasses import dataclass
from typing import cast

import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.devices import working_bytes
from jaxtree.core.numerics import power_below
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.events import HOUR
from jaxtree.markets.market import Market
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.methods.monte_carlo import sobol
from jaxtree.methods.monte_carlo.paths import needs_policy, triggers

SCRAMBLINGS = 16
"""Independent ones, whose spread gives the error. More would leave each fewer points to be even."""

_STEPS_WITH_A_SMILE = 12
"""Each asset's law is right after any step, but that of several together only after short ones."""

_STEPS_WITH_A_VARIANCE, _COST_OF_A_VARIANCE = 64, 4
"""For a stochastic variance or for jumps; and how many lognormal steps each takes as long as."""

_WORK, FEWEST_PATHS, _MOST_PATHS = 2**26, 2**18, 2**20
"""By default, paths × steps × assets is `_WORK`, within these bounds on the paths."""

_MOST_WORK = 2**33
"""About a minute. To stay within it, the default takes even fewer paths, and warns."""

_TRAINING_WORK, _MOST_TRAINING = 2**22, 2**17
"""The same for the paths that teach a policy, which are all held at once, times their steps."""

_CHUNK_BYTES = 2**20
"""A core's cache. Smoothing looks at a chunk's spread, so every device has the same chunks."""


@dataclass(frozen=True)
class SamplingPlan:
    """Paths come in `scramblings` of `chunks` of `lanes`. `steps` counts the padding too.

    So many chunks run `together`, of one scrambling or of several.
    """

    even_steps: int
    steps: int
    scramblings: int
    chunks: int
    lanes: int
    together: int
    training: int
    policies: int
    has_step_bias: bool

    @classmethod
    def of(
        cls, option: Option, market: Market, paths: int | None, even: int | None
    ) -> "SamplingPlan":
        american = needs_policy(option) and option.exercise.continuous and not market.has_periods
        if isinstance(market, ScenarioMarket):
            even = steps = int(market.periods)
        else:
            even = even or _even_steps(option, market)
            if american:  # it is extrapolated from half the steps
                even += even % 2
            steps = even + sum(dates.shape[-1] for dates in cls.dates(option, market))
        work = steps * market.assets * (_COST_OF_A_VARIANCE if market.has_random_variance else 1)
        usual = min(_MOST_PATHS, max(FEWEST_PATHS, power_below(_WORK // work)))
        usual = min(usual, power_below(_MOST_WORK // work))
        each = 1 << (max(-(-(paths or usual) // SCRAMBLINGS), 16) - 1).bit_length()
        repeats, each = max(1, each >> sobol.MOST_BITS), min(each, 2**sobol.MOST_BITS)
        fewest = 4096 if market.has_smile else 256  # a gradient adds up whole tables for each chunk
        per_path = market.assets * (8 * steps + 256)
        lanes = min(each, max(fewest, power_below(_CHUNK_BYTES // per_path)))
        training = 0
        if needs_policy(option):
            most = _MOST_TRAINING // 2 if market.assets > 16 else _MOST_TRAINING
            training = max(lanes, min(most, power_below(_TRAINING_WORK // steps), 8 * each))
        scramblings, policies = SCRAMBLINGS * repeats, 2 if american else 1
        biased = not market.has_periods and (even > 1 or option.jumps)
        chunks = each // lanes
        together = min(scramblings * chunks, power_below(working_bytes() // (lanes * per_path)))
        return cls(even, steps, scramblings, chunks, lanes, together, training, policies, biased)

    @staticmethod
    def dates(option: Option, market: Market) -> list[Array]:
        of_market = market.path_dates if isinstance(market, Diffusing) else []
        if market.has_events and needs_policy(option):  # a last chance to exercise before each
            jumps = (leg.event_jumps for leg in cast(Diffusing, market).each_asset)
            of_market += [events.times - HOUR / 2 for events in jumps if events is not None]
        return [*option.fixing_dates, *option.dates, *of_market]

    @property
    def paths(self) -> int:
        return self.scramblings * self.chunks * self.lanes

    @property
    def bits(self) -> int:
        return max(self.chunks * self.lanes, self.training, 2**10).bit_length() - 1

    def indices(self, chunk: Array) -> Array:
        return chunk.astype(jnp.uint32) * self.lanes + jnp.arange(self.lanes, dtype=jnp.uint32)


def steps_for(market: Market) -> int:
    """The even steps after which its prices have the right law."""
    if market.has_random_variance:
        return _STEPS_WITH_A_VARIANCE
    return _STEPS_WITH_A_SMILE if market.has_smile else 1


def _even_steps(option: Option, market: Market) -> int:
    """A bridge is exact for one asset's barrier or extreme, and else good for short steps."""
    always, path = [t for t in triggers(option) if t.continuous], option.payoff.path
    steps = [steps_for(market)]
    if market.has_random_variance:  # a bridge takes the variance to be steady within a step
        is_bridged = always or (
            path is not None and path.dates is None and not option.averages_continuously
        )
        steps.append(_STEPS_WITH_A_VARIANCE * (4 if is_bridged else 1))
    if always:
        alone = len(always) == 1 and (isinstance(always[0].on, int) or market.assets == 1)
        steps.append(8 if alone and path is None and not market.has_smile else 64)
    if path is not None and path.dates is None:
        steps.append(64)
    if needs_policy(option) and option.exercise.continuous:
        steps.append(48)
    return max(steps)
