"""Fast, differentiable option pricing on trees, in JAX."""

from jaxtree.analytic.closed_form import ClosedForm
from jaxtree.analytic.exercise_boundary import ExerciseBoundary
from jaxtree.binomial.method import Binomial
from jaxtree.contracts.barriers import Barrier
from jaxtree.contracts.exercise import American, Bermudan, European
from jaxtree.contracts.option import Option
from jaxtree.contracts.paths import Average, PathState, RunningMax, RunningMin
from jaxtree.contracts.payoffs import Call, DigitalCall, DigitalPut, Put, Vanilla
from jaxtree.contracts.underlyings import Basket, Max, Min
from jaxtree.distributions.moments import Moments
from jaxtree.distributions.subtree import Subtree
from jaxtree.implied.american import to_european
from jaxtree.implied.chain import Chain
from jaxtree.implied.density import Density, Normal
from jaxtree.implied.fit import ChainFit, fit_chain
from jaxtree.implied.history import History
from jaxtree.implied.joint import fit_market
from jaxtree.implied.mixture import MixtureDensity
from jaxtree.implied.parity import Parity, fit_parity
from jaxtree.implied.quotes import Quotes, Statistics
from jaxtree.implied.scenarios import Scenarios, binomial_scenarios, cover_strikes, stratify
from jaxtree.implied.shimko import ShimkoDensity
from jaxtree.implied.skewed_t import SkewedGeneralisedT, SkewedT
from jaxtree.implied.state_prices import fit_state_prices, rubinstein_state_prices
from jaxtree.io.chains import read_chain
from jaxtree.io.histories import read_history
from jaxtree.io.trees import load_tree, save_tree
from jaxtree.lattice.expectation import expectation
from jaxtree.lattice.method import Lattice
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.curves import Curve
from jaxtree.markets.dependence import (
    Autocorrelation,
    Conditional,
    MeanReversion,
    Past,
    VolatilityClustering,
)
from jaxtree.markets.dividends import Dividends
from jaxtree.markets.multi_black_scholes import MultiBlackScholes
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.markets.subtree_tables import SubtreeGrid, SubtreePool
from jaxtree.method import TooLargeError
from jaxtree.pricing.boundary import exercise_boundary
from jaxtree.pricing.defaults import default_method
from jaxtree.pricing.greeks import Greeks, greeks
from jaxtree.pricing.implied_vol import ImpliedVol, Status, implied_vol
from jaxtree.pricing.on_dates import price_on_dates
from jaxtree.pricing.price import estimate, price
from jaxtree.pricing.price_range import PriceRange, price_range
from jaxtree.scenario.copulas import GaussianCopula, HistoricalCopula, StudentCopula
from jaxtree.scenario.count_lattice import CountLattice
from jaxtree.scenario.fit import fit_subtree
from jaxtree.scenario.fit_tables import fit_grid, fit_pool
from jaxtree.scenario.full_tree import FullTree
from jaxtree.scenario.many_scenarios import match_scenarios
from jaxtree.scenario.moment_loss import moment_error, moment_loss
from jaxtree.scenario.stage_moments import StageMoments, correct, stage_moments

__all__ = [
    "American",
    "Autocorrelation",
    "Average",
    "Barrier",
    "Basket",
    "Bermudan",
    "Binomial",
    "BlackScholes",
    "Call",
    "Chain",
    "ChainFit",
    "ClosedForm",
    "Conditional",
    "CountLattice",
    "Curve",
    "Density",
    "DigitalCall",
    "DigitalPut",
    "Dividends",
    "European",
    "ExerciseBoundary",
    "FullTree",
    "GaussianCopula",
    "Greeks",
    "HistoricalCopula",
    "History",
    "ImpliedVol",
    "Lattice",
    "Max",
    "MeanReversion",
    "Min",
    "MixtureDensity",
    "Moments",
    "MultiBlackScholes",
    "Normal",
    "Option",
    "Parity",
    "Past",
    "PathState",
    "PriceRange",
    "Put",
    "Quotes",
    "RunningMax",
    "RunningMin",
    "ScenarioMarket",
    "Scenarios",
    "ShimkoDensity",
    "SkewedGeneralisedT",
    "SkewedT",
    "StageMoments",
    "Statistics",
    "Status",
    "StudentCopula",
    "Subtree",
    "SubtreeGrid",
    "SubtreePool",
    "TooLargeError",
    "Vanilla",
    "VolatilityClustering",
    "binomial_scenarios",
    "correct",
    "cover_strikes",
    "default_method",
    "estimate",
    "exercise_boundary",
    "expectation",
    "fit_chain",
    "fit_grid",
    "fit_market",
    "fit_parity",
    "fit_pool",
    "fit_state_prices",
    "fit_subtree",
    "greeks",
    "implied_vol",
    "load_tree",
    "match_scenarios",
    "moment_error",
    "moment_loss",
    "price",
    "price_on_dates",
    "price_range",
    "read_chain",
    "read_history",
    "rubinstein_state_prices",
    "save_tree",
    "stage_moments",
    "stratify",
    "to_european",
]
