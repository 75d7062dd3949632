"""The method `FullTree`: backward induction on a tree that does not recombine.

    V(node) = max(payoff(node), exp(-r Δt) Σᵦ p(b) V(child(node, b)))

over the branches b of the period's subtree (`moves.py`), with barriers and coupons (`stages.py`).
A Black-Scholes market gets its subtrees by quadrature (`lognormal.py`). The traversal is depth
first (`traversal.py`), and a gradient comes up the tree beside the values (`slopes.py`).
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.batches import length, with_node_axes
from jaxtree.core.rules import Rule, whole_number
from jaxtree.core.slices import Runner
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.market import Market
from jaxtree.markets.multi_black_scholes import MultiBlackScholes
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.methods.method import Estimate, Feature, check_size, traced_once
from jaxtree.methods.scenario_tree import lognormal
from jaxtree.methods.scenario_tree.lognormal import Lognormal, TreeShape
from jaxtree.methods.scenario_tree.method import ScenarioMethod, stages_of
from jaxtree.methods.scenario_tree.moves import Moves
from jaxtree.methods.scenario_tree.stages import date_rules
from jaxtree.methods.scenario_tree.traversal import Traversal, lane_bytes, usual_lanes
from jaxtree.methods.tuning import Size, Tuning, count, is_quick


class FullTree(ScenarioMethod[ScenarioMarket | Lognormal]):
    """Visits every leaf of a scenario tree: Figure 3 of Kaut and Wallace (2003), discounted.

    It takes what `CountLattice` cannot: a subtree for each period, dependence between periods and
    payoffs on the path. Options on one market share the work, and a mesh shares it among devices.
    A Black-Scholes market becomes a tree with a stage on each of the contract's dates.

    Args:
        lanes: nodes in one slice; None suits the tree and the backend.
        periods: for a Black-Scholes market, use this many even periods. Whatever the contract does
            continuously then happens once a period.
        branches: for a Black-Scholes market; None gives about 10⁸ leaves.
        force: start even a tree that would take hours.
    """

    name: ClassVar[str] = "full-tree"
    features = ScenarioMethod.features | {Feature.PATH_PAYOFF}
    lanes: int | None = eqx.field(static=True, default=None)
    periods: int | None = eqx.field(static=True, default=None, kw_only=True)
    branches: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        for name in ("lanes", "periods", "branches"):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), 2 if name == "branches" else 1)

    @classmethod
    def suits(cls, option: Option, market: ScenarioMarket) -> bool:
        return is_quick(cls().size(option, market))

    def check(self, option: Option, market: Market) -> None:
        path = option.payoff.path
        if isinstance(market, ScenarioMarket):
            if self.periods or self.branches:
                what = "a ScenarioMarket has its own periods and branches"
                raise ValueError(f"{what}: use FullTree()")
        elif not isinstance(market, BlackScholes | MultiBlackScholes):
            raise self.refuse(f"a {type(market).__name__}")
        elif option.schedule is not None and self.periods is None:
            remedy = "use FullTree(periods=n), or the default"
            raise self.refuse("a schedule in this market", remedy)
        elif isinstance(market, BlackScholes) and market.dividends is not None:
            raise self.refuse("cash dividends", "use a yield")
        elif self.periods is None and (
            option.exercise.continuous
            or any(barrier.times is None for barrier in option.barriers)
            or (path is not None and path.dates is None)
        ):
            remedy = "give dates, or accept one check a period with FullTree(periods=n)"
            raise self.refuse("what happens continuously in this market", remedy)
        check_size(self, self.size(option, market), "use fewer periods or branches")

    def rules(self, option: Option, market: ScenarioMarket | Lognormal) -> Iterator[Rule]:
        if isinstance(market, ScenarioMarket):
            yield from super().rules(option, market)
        elif not (shape := self._shape(option, market)).interpolates:
            yield from date_rules(option, self._times(option, shape))

    def size(self, option: Option, market: ScenarioMarket | Lognormal) -> Size:
        if isinstance(market, ScenarioMarket):
            widths = [subtree.branches for subtree in market.subtrees]
        else:
            shape = self._shape(option, market)
            widths = [shape.points**market.assets] * shape.periods
        leaves = math.prod(width**n for width, n in Counter(widths).items())
        each = lane_bytes(market.assets)
        lanes = min(leaves, self.lanes or usual_lanes(leaves, each * len(widths)))
        memory = each * (lanes * len(widths) + max(widths))
        return Size(leaves, memory, f"{count(leaves)} leaves")

    def tuning(self, option: Option, market: Market) -> Tuning:
        shared = super().tuning(option, market)
        return shared._replace(
            tile=16,
            pads_dates=market.has_periods,  # elsewhere, each date makes a period
            splits_one_option=True,
            thorough=True,
            refinement="more branches, or the default method",
        )

    @traced_once
    def value(self, option: Option, market: ScenarioMarket | Lognormal, runner: Runner) -> Array:
        options = length((option, market))
        option, market = with_node_axes((option, market))
        if isinstance(market, ScenarioMarket):
            stages = stages_of(option, market)
        else:
            shape = self._shape(option, market)
            market, stages = lognormal.as_scenarios(
                option, market, shape, self._times(option, shape)
            )
        traversal = Traversal(Moves(market), stages, market.periods, options)
        return stages.price(traversal.run(runner, self.lanes), market.spot)

    def estimate(
        self, option: Option, market: ScenarioMarket | Lognormal, runner: Runner
    ) -> Estimate:
        if isinstance(market, ScenarioMarket):
            return super().estimate(option, market, runner)
        shape = self._shape(option, market)
        if shape.points == 2:  # there is no coarser tree, and a finer one would dwarf this one
            value = self.value(option, market, runner)
            return Estimate(value, jnp.abs(value) / shape.periods)
        other = dataclasses.replace(self, branches=(3 * shape.points // 4) ** market.assets)
        value, check = (
            m.value(option, market, runner.part(i, 2)) for i, m in enumerate((self, other))
        )
        error = jnp.abs(value - check)
        if shape.interpolates and any(t.shape[-1] >= shape.periods for t in option.fixing_dates):
            error += jnp.abs(value) / (2 * shape.periods**2)
        return Estimate(value, error)

    def _shape(self, option: Option, market: Lognormal) -> TreeShape:
        return lognormal.tree_shape(option, market, self.periods, self.branches)

    def _times(self, option: Option, shape: TreeShape) -> Array:
        return lognormal.stage_times(option, shape.periods, even=self.periods is not None)
