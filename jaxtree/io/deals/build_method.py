"""The method that a batch of deals names."""

import dataclasses

from jaxtree.analytic.closed_form import ClosedForm
from jaxtree.analytic.exercise_boundary import ExerciseBoundary
from jaxtree.binomial.method import Binomial
from jaxtree.contracts.option import Option
from jaxtree.core.rules import one_of
from jaxtree.grid.method import Grid
from jaxtree.io.deals.batch import Batch
from jaxtree.lattice.method import Lattice
from jaxtree.markets.market import Market
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.method import Method
from jaxtree.pricing.defaults import default_method, default_tree
from jaxtree.scenario.count_lattice import CountLattice
from jaxtree.scenario.full_tree import FullTree

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (Binomial, ClosedForm, ExerciseBoundary, CountLattice, FullTree, Lattice, Grid)
}
_TREE_SETTINGS = ("steps", "scheme", "smooth", "extrapolate")


def build_method(batch: Batch, option: Option, market: Market, force: bool) -> Method:
    name = batch.setting("method", None)
    implied = name is None and any(key in batch for key in _TREE_SETTINGS)
    if name in (Binomial.name, Lattice.name) or implied:
        method = _tree(batch, option, market)
        if name not in (None, method.name):
            raise ValueError(f"method is {name!r}: the tree for this market is {method.name!r}")
    else:
        method = (
            default_method(option, market)
            if name is None
            else METHODS[one_of("method", name, METHODS)]()
        )
    if isinstance(method, FullTree) and not isinstance(market, ScenarioMarket):
        method = FullTree(
            periods=batch.setting("periods", None), branches=batch.setting("branches", None)
        )
    return dataclasses.replace(method, force=True) if force and hasattr(method, "force") else method


def _tree(batch: Batch, option: Option, market: Market) -> Method:
    """With `steps`, the plain tree that the keys describe; without, the default one, amended."""
    settings = {key: batch.setting(key) for key in _TREE_SETTINGS if key in batch}
    default = default_tree(option, market)
    if "steps" in settings:
        return type(default)(**settings)
    return dataclasses.replace(default, **settings)
