"""What happens at the stages of a scenario tree, whichever way its nodes are visited."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtree.contracts.option import Option
from jaxtree.contracts.underlyings import Prices
from jaxtree.core.numerics import larger
from jaxtree.core.rules import Rule
from jaxtree.markets.market import Market
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.method import Method, fits, too_large

_ON_STAGE = 1e-4
"""How near to a stage, in periods, a date must be to count as on it."""


class ScenarioMethod(Method[ScenarioMarket]):
    """A method for a `ScenarioMarket`."""

    force: bool = eqx.field(static=True, default=False, kw_only=True)

    def check(self, option: Option, market: Market) -> None:
        if not isinstance(market, ScenarioMarket):
            raise self.refuse(f"a {type(market).__name__}", "give a ScenarioMarket")
        if option.barriers:
            raise self.refuse("barriers", "use a Black-Scholes market")
        if not self.force and not fits(size := self.size(option, market)):
            raise too_large(size, "use fewer periods or branches")

    def rules(self, option: Option, market: ScenarioMarket) -> Iterator[Rule]:
        if (dates := option.exercise.dates) is not None and not option.exercise.continuous:
            stage = _stage_of(dates, option, market.periods)
            yield Rule(
                "exercise time",
                dates,
                jnp.abs(stage - jnp.round(stage)) <= _ON_STAGE,
                f"it falls inside one of the {market.periods} periods; choose periods that end "
                "on every date",
            )


class Stages(eqx.Module):
    """The discounting and the exercise rights of a tile of options, stage by stage."""

    option: Option
    discount: Float[Array, "*batch"]
    exercisable: Bool[Array, " stages *batch"] | bool

    def __init__(self, option: Option, market: ScenarioMarket) -> None:
        self.option = option
        self.discount = jnp.exp(-market.rate * option.maturity / market.periods)
        exercise = option.exercise
        if exercise.dates is None:
            self.exercisable = exercise.continuous
        else:
            dates = _stage_of(exercise.dates, option, market.periods)
            late = jnp.expand_dims(jnp.arange(market.periods), range(1, dates.ndim + 1)) - dates
            allowed = late >= -_ON_STAGE if exercise.continuous else jnp.abs(late) <= _ON_STAGE
            self.exercisable = allowed.any(-1)

    def settle(self, stage: int | Array, prices: Prices, held: Array) -> Array:
        """The value of nodes before maturity, given the discounted value of holding on."""
        exercise = self.option.exercise
        if not exercise.early:
            return held
        best = larger(self.option.payoff.gain(prices), held)
        if exercise.dates is None:
            return best
        return jnp.where(jnp.asarray(self.exercisable)[stage], best, held)


def _stage_of(dates: Array, option: Option, periods: int) -> Array:
    life = option.maturity[..., None]
    return dates / jnp.where(life > 0, life, 1.0) * periods
