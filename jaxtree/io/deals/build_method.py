"""The method that a batch of deals names."""

import dataclasses
from typing import Any

from jaxtree.contracts.option import Option
from jaxtree.core.rules import one_of
from jaxtree.io.deals.batch import Batch
from jaxtree.markets.correlated import Correlated
from jaxtree.markets.local_vol import LocalVol
from jaxtree.markets.market import Market
from jaxtree.methods.analytic.closed_form import ClosedForm
from jaxtree.methods.analytic.exercise_boundary import ExerciseBoundary
from jaxtree.methods.analytic.fourier import Fourier
from jaxtree.methods.binomial.method import Binomial
from jaxtree.methods.finite_difference.asian_grid import AsianGrid
from jaxtree.methods.finite_difference.grid import Grid
from jaxtree.methods.finite_difference.heston_grid import HestonGrid
from jaxtree.methods.finite_difference.implied_tree import ImpliedTree
from jaxtree.methods.finite_difference.pair_grid import PairGrid
from jaxtree.methods.finite_difference.path_grid import PathGrid
from jaxtree.methods.lattice.method import Lattice
from jaxtree.methods.method import Method
from jaxtree.methods.monte_carlo.method import MonteCarlo
from jaxtree.methods.scenario_tree.count_lattice import CountLattice
from jaxtree.methods.scenario_tree.full_tree import FullTree
from jaxtree.pricing.defaults import default_method, default_tree

METHODS: dict[str, Any] = {
    method.name: method
    for method in (
        Binomial,
        ClosedForm,
        ExerciseBoundary,
        CountLattice,
        FullTree,
        Lattice,
        Grid,
        AsianGrid,
        PathGrid,
        ImpliedTree,
        PairGrid,
        Fourier,
        HestonGrid,
        MonteCarlo,
    )
}
_TREE_SETTINGS = ("steps", "scheme", "smooth", "extrapolate")


def build_method(batch: Batch, option: Option, market: Market, force: bool) -> Method:
    name = batch.setting("method", None) or _implied_name(batch, option, market)
    if name is None:
        method = default_method(option, market)
    elif (kind := METHODS[one_of("method", name, METHODS)]) in (Binomial, Lattice):
        method = _tree(batch, option, market)
        if name != method.name:
            raise ValueError(f"method is {name!r}: the tree for this market is {method.name!r}")
    elif kind in (Grid, AsianGrid, PathGrid, PairGrid) and "steps" in batch:
        usual, steps = kind(), batch.setting("steps")
        method = kind(max(32, usual.nodes * steps // usual.steps), steps)
    elif kind is HestonGrid and "steps" in batch:
        usual, steps = kind(), batch.setting("steps")
        nodes, variances = (
            count * steps // usual.steps for count in (usual.nodes, usual.variances)
        )
        method = kind(max(32, nodes), steps, max(8, variances))
    elif kind is MonteCarlo:
        paths, steps, seed = (batch.setting(key, None) for key in ("paths", "steps", "seed"))
        method = MonteCarlo(paths, steps, key=seed)
    elif kind is FullTree and not market.has_periods:
        method = FullTree(**{key: batch.setting(key, None) for key in ("periods", "branches")})
    else:
        method = kind()
    return dataclasses.replace(method, force=True) if force and hasattr(method, "force") else method


def _implied_name(batch: Batch, option: Option, market: Market) -> str | None:
    """The method that a deal's other settings are for, if it has any."""
    if "paths" in batch:
        return MonteCarlo.name
    has_no_tree = option.is_structured or isinstance(market, Correlated | LocalVol)
    has_no_tree |= market.has_random_variance
    if has_no_tree and "seed" in batch and not market.has_periods:
        return MonteCarlo.name
    if (has_no_tree or option.payoff.path is not None) and not market.has_periods:
        if "periods" in batch or "branches" in batch:
            return FullTree.name
        name = default_method(option, market).name if "steps" in batch else None
        grid = HestonGrid if market.has_random_variance else Grid
        return grid.name if name in (ImpliedTree.name, Fourier.name) else name
    return default_tree(option, market).name if any(k in batch for k in _TREE_SETTINGS) else None


def _tree(batch: Batch, option: Option, market: Market) -> Method:
    """With `steps`, the plain tree that the keys describe; without, the default one, amended."""
    settings = {key: batch.setting(key) for key in _TREE_SETTINGS if key in batch}
    default = default_tree(option, market)
    if "steps" in settings:
        return type(default)(**settings)
    return dataclasses.replace(default, **settings)
