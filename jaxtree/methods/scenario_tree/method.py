"""What the two methods for scenario trees share."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.numerics import root
from jaxtree.core.rules import Rule
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.market import Market
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.methods.method import Differentiation, Feature, M, Method, Second
from jaxtree.methods.scenario_tree.stages import Stages, date_rules, even_times
from jaxtree.methods.tuning import Tuning


class ScenarioMethod(Method[M]):
    features = frozenset({Feature.WINDOW_BARRIER, Feature.BASKET_BARRIER, Feature.SCHEDULE})
    force: bool = eqx.field(static=True, default=False, kw_only=True)

    def rules(self, option: Option, market: M) -> Iterator[Rule]:
        assert isinstance(market, ScenarioMarket)
        return date_rules(option, even_times(option.maturity, market.periods))

    def tuning(self, option: Option, market: Market) -> Tuning:
        return Tuning(shares=("returns", "probs"))

    def differentiation(self, option: Option, market: Market) -> Differentiation:
        return Differentiation(
            spot_bump=scenario_spot_bump(self, option, market), second=Second.BUMP
        )


def scenario_spot_bump(method: Method, option: Option, market: Market) -> Array:
    """A move that spans several of a tree's final nodes."""
    if option.jumps:
        raise method.refuse("the Greeks of a jump between its nodes", "bump the price yourself")
    if not isinstance(market, ScenarioMarket):
        assert isinstance(market, Diffusing)
        return 0.1 * root(market.variances(option.maturity))
    variance = 0.0
    for subtree in {id(subtree): subtree for subtree in market.subtrees}.values():
        probs, returns = subtree.probs[..., None], subtree.returns
        squares = probs * (returns - (probs * returns).sum(-2, keepdims=True)) ** 2
        periods = sum(subtree is other for other in market.subtrees)
        variance += periods * squares.sum(-2).reshape(len(squares), -1, market.assets).mean(1)
    return 0.4 * root(jnp.asarray(variance))


def stages_of(option: Option, market: ScenarioMarket) -> Stages:
    times = even_times(option.maturity, market.periods)
    return Stages(option, times, -market.rate[..., None] * times)
