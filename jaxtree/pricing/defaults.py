"""The method that the verbs use when none is named."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtree.contracts.option import Option
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.market import Fit, Market, as_market
from jaxtree.markets.multi_black_scholes import MultiBlackScholes
from jaxtree.markets.one_asset import OneAsset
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
from jaxtree.methods.refined import Refined
from jaxtree.methods.scenario_tree.count_lattice import CountLattice
from jaxtree.methods.scenario_tree.full_tree import FullTree


class Default(NamedTuple):
    """A row of the table at the top of docs/methods.md. The functions take (option, market)."""

    description: str
    applies: Callable[..., bool]
    method: Callable[..., Method]


def _on_one_asset(option: Option, market: Market) -> bool:
    return isinstance(market, OneAsset) and not (option.is_structured or market.has_random_variance)


def _on_one_price(option: Option, market: Market) -> bool:
    return _on_one_asset(option, market) and option.payoff.path is None


def _on_two_assets(option: Option, market: Market) -> Method:
    grid = PairGrid.suited_to(option)
    if option.schedule is not None and option.exercise.early:  # which sampling does not take
        return grid
    return Refined(grid, MonteCarlo(), PairGrid.is_hard)


DEFAULTS = (
    Default(
        "`BlackScholes`: a European call, put or digital; one barrier; a one-touch; a European "
        "geometric Asian or continuous lookback. Two lognormal assets: a European on the maximum "
        "or minimum",
        lambda o, m: not o.is_structured and ClosedForm.suits(o, m),
        lambda o, m: ClosedForm(),
    ),
    Default(
        "`BlackScholes`: a plain American call or put",
        lambda o, m: _on_one_price(o, m) and not ExerciseBoundary.obstacle(o, m),
        lambda o, m: ExerciseBoundary(fallback=Grid(512, 256)),
    ),
    Default(
        "`Heston`, `JumpDiffusion`, `Characteristic`: a European call, put or digital",
        lambda o, m: not (m.has_paths and Fourier.obstacle(o, m)),
        lambda o, m: Fourier(),
    ),
    Default(
        "`LocalVol`, `LocalStochasticVol`: a European without barriers",
        lambda o, m: not (o.is_structured or o.payoff.path or ImpliedTree.obstacle(o, m)),
        lambda o, m: ImpliedTree(),
    ),
    Default(
        "one asset with a stochastic variance or jumps: notes, and other options on its price",
        lambda o, m: not HestonGrid.obstacle(o, m),
        HestonGrid.suited_to,
    ),
    Default(
        "one diffusing asset: any other option on the current price, with curves and dividends",
        _on_one_price,
        Grid.suited_to,
    ),
    Default(
        "one diffusing asset: notes, and other contracts with a schedule",
        lambda o, m: o.is_structured and o.payoff.path is None and not Grid.obstacle(o, m),
        Grid.suited_to,
    ),
    Default(
        "`BlackScholes`: a European arithmetic Asian",
        lambda o, m: _on_one_asset(o, m) and not AsianGrid.obstacle(o, m),
        lambda o, m: Refined(AsianGrid(), AsianGrid(1024, 192), AsianGrid.is_hard),
    ),
    Default(
        "one diffusing asset: other Asians and lookbacks",
        lambda o, m: _on_one_asset(o, m) and not PathGrid.obstacle(o, m),
        lambda o, m: Refined(PathGrid.suited_to(o, m), MonteCarlo(), PathGrid.is_beyond),
    ),
    Default(
        "`MultiBlackScholes`: up to three assets, or four for a Bermudan; digitals on two",
        lambda o, m: not o.is_structured and Lattice.suits(o, m),
        Lattice.suited_to,
    ),
    Default(
        "two diffusing assets: notes, and other options on their current prices",
        lambda o, m: not (m.has_random_variance or PairGrid.obstacle(o, m)),
        _on_two_assets,
    ),
    Default(
        "`ScenarioMarket`: one repeated subtree, and a payoff on current prices",
        lambda o, m: m.has_periods and CountLattice.suits(o, m),
        lambda o, m: CountLattice(),
    ),
    Default(
        "`ScenarioMarket`: any other tree that is quick",
        lambda o, m: m.has_periods and FullTree.suits(o, m),
        lambda o, m: FullTree(),
    ),
    Default("everything else", lambda o, m: True, lambda o, m: MonteCarlo()),
)
"""The first row that applies is taken."""


def default_method(option: Option, market: Market | Fit) -> Method:
    """An accurate, fast method for this kind of contract and market.

    The choice looks at kinds and shapes, so it is the same under `jit`. Its one look at a number is
    whether a floating strike is known to be 0.

    Examples:
        >>> put = jt.Option(jt.Put(100), 1.0, jt.American())
        >>> jt.default_method(put, jt.BlackScholes(100, 0.25, 0.05)).name
        'exercise-boundary'
    """
    market = as_market(market)
    return next(row for row in DEFAULTS if row.applies(option, market)).method(option, market)


def default_tree(option: Option, market: Market) -> Binomial | Lattice:
    """The tree of steps and schemes for this market, with its default settings."""
    if isinstance(market, BlackScholes):
        return Binomial.suited_to(option, market)
    if isinstance(market, MultiBlackScholes):
        return Lattice.suited_to(option, market)
    raise ValueError(f"a {type(market).__name__} has no recombining tree with steps and schemes")
