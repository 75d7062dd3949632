"""The method that the verbs use when none is named."""

from jaxtree.contracts.option import Option
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.market import Fit, Market, as_market
from jaxtree.markets.multi_black_scholes import MultiBlackScholes
from jaxtree.markets.one_asset import OneAsset
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.methods.analytic.closed_form import ClosedForm
from jaxtree.methods.analytic.exercise_boundary import ExerciseBoundary
from jaxtree.methods.binomial.method import Binomial
from jaxtree.methods.finite_difference.asian_grid import AsianGrid
from jaxtree.methods.finite_difference.grid import Grid
from jaxtree.methods.finite_difference.implied_tree import ImpliedTree
from jaxtree.methods.finite_difference.pair_grid import PairGrid
from jaxtree.methods.finite_difference.path_grid import PathGrid
from jaxtree.methods.lattice.method import Lattice
from jaxtree.methods.method import Method
from jaxtree.methods.monte_carlo.method import MonteCarlo
from jaxtree.methods.refined import Refined
from jaxtree.methods.scenario_tree.count_lattice import CountLattice
from jaxtree.methods.scenario_tree.full_tree import FullTree


def default_method(option: Option, market: Market | Fit) -> Method:
    """An accurate, fast method for this kind of contract and market.

    The choice looks at kinds and shapes, so it is the same under `jit`. Its one look at a number is
    whether a floating strike is known to be 0.
    """
    market = as_market(market)
    if isinstance(market, ScenarioMarket):
        exact = (tree for tree in (CountLattice, FullTree) if tree.suits(option, market))
        return next(exact, MonteCarlo)()
    if not option.is_structured and ClosedForm.suits(option, market):
        return ClosedForm()
    if option.is_structured or not isinstance(market, OneAsset):
        if not option.is_structured and Lattice.suits(option, market):
            return Lattice.suited_to(option, market)  # type: ignore[arg-type]
        if PairGrid.obstacle(option, market):
            return MonteCarlo()
        return Refined(PairGrid(), MonteCarlo(), PairGrid.is_hard)
    if option.payoff.path is None:
        if ImpliedTree.obstacle(option, market) is None:
            return ImpliedTree()
        if ExerciseBoundary.obstacle(option, market):
            return Grid.suited_to(option, market)
        return ExerciseBoundary(fallback=Grid(512, 256))
    if AsianGrid.obstacle(option, market) is None:
        return Refined(AsianGrid(), AsianGrid(1024, 192), AsianGrid.is_hard)
    if PathGrid.obstacle(option, market):
        return MonteCarlo()
    return Refined(PathGrid.suited_to(option, market), MonteCarlo(), PathGrid.is_beyond)


def default_tree(option: Option, market: Market) -> Binomial | Lattice:
    """The tree of steps and schemes for this market, with its default settings."""
    if isinstance(market, BlackScholes):
        return Binomial.suited_to(option, market)
    if isinstance(market, MultiBlackScholes):
        return Lattice.suited_to(option, market)
    raise ValueError(f"a {type(market).__name__} has no recombining tree with steps and schemes")
