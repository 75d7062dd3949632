from .analytic.closed_form import ClosedForm
from .analytic.exercise_boundary import ExerciseBoundary
from .binomial.method import Binomial
from .books.price_book import price_book
from .compilation.cache import enable_cache
from .contracts.autocallable import Autocallable
from .contracts.barriers import Barrier
from .contracts.exercise import American, Bermudan, European
from .contracts.option import Option
from .contracts.paths import PathState
from .contracts.payoffs import Call, DigitalCall, DigitalPut, Put, Vanilla
from .contracts.schedule import Schedule
from .contracts.statistics import Average, RunningMax, RunningMin
from .contracts.underlyings import Basket, Max, Min
from .distributions.moments import Moments
from .distributions.subtree import Subtree
from .grid.method import Grid
from .implied.american import to_european
from .implied.chain import Chain
from .implied.density import Density, Normal
from .implied.fit import ChainFit, fit_chain
from .implied.history import History
from .implied.joint import fit_market
from .implied.mixture import MixtureDensity
from .implied.notes import FitWarning
from .implied.parity import Parity, fit_parity
from .implied.quotes import Quotes, Statistics
from .implied.scenarios import Scenarios, binomial_scenarios, cover_strikes, stratify
from .implied.shimko import ShimkoDensity
from .implied.skewed_t import SkewedGeneralisedT, SkewedT
from .implied.state_prices import fit_state_prices, rubinstein_state_prices
from .implied_tree.method import ImpliedTree
from .io.market_data.chains import read_chain
from .io.market_data.dividend_files import read_dividends
from .io.market_data.histories import read_history
from .io.market_data.rate_files import read_rates
from .io.market_data.saved_surfaces import load_surface, save_surface
from .io.market_data.saved_trees import load_tree, save_tree
from .lattice.expectation import expectation
from .lattice.method import Lattice
from .markets.black_scholes import Black, BlackScholes
from .markets.correlated import Correlated
from .markets.curves import Curve
from .markets.dependence import (
    Autocorrelation,
    Conditional,
    MeanReversion,
    Past,
    VolatilityClustering,
)
from .markets.dividends import Dividends
from .markets.local_vol import LocalVol
from .markets.multi_black_scholes import MultiBlackScholes
from .markets.scenario import ScenarioMarket
from .markets.subtree_tables import SubtreeGrid, SubtreePool
from .method import TooLargeError
from .montecarlo.method import MonteCarlo
from .pair_grid.method import PairGrid
from .path_grid.asian import AsianGrid
from .path_grid.method import PathGrid
from .pricing.boundary import exercise_boundary
from .pricing.defaults import default_method
from .pricing.greeks import Greeks, greeks
from .pricing.implied_vol import ImpliedVol, implied_vol
from .pricing.on_dates import price_on_dates
from .pricing.outcomes import Outcomes, outcomes
from .pricing.price import estimate, price
from .pricing.price_range import PriceRange, price_range
from .pricing.vol_search import Status
from .scenario.copulas import GaussianCopula, HistoricalCopula, StudentCopula
from .scenario.count_lattice import CountLattice
from .scenario.fit import fit_subtree
from .scenario.fit_tables import fit_grid, fit_pool
from .scenario.full_tree import FullTree
from .scenario.many_scenarios import match_scenarios
from .scenario.moment_loss import moment_error, moment_loss
from .scenario.stage_moments import StageMoments, correct, stage_moments
from .surface.fit import SurfaceFit, fit_surface
from .surface.risk import vega_map

__all__ = [
    "American",
    "AsianGrid",
    "Autocallable",
    "Autocorrelation",
    "Average",
    "Barrier",
    "Basket",
    "Bermudan",
    "Binomial",
    "Black",
    "BlackScholes",
    "Call",
    "Chain",
    "ChainFit",
    "ClosedForm",
    "Conditional",
    "Correlated",
    "CountLattice",
    "Curve",
    "Density",
    "DigitalCall",
    "DigitalPut",
    "Dividends",
    "European",
    "ExerciseBoundary",
    "FitWarning",
    "FullTree",
    "GaussianCopula",
    "Greeks",
    "Grid",
    "HistoricalCopula",
    "History",
    "ImpliedTree",
    "ImpliedVol",
    "Lattice",
    "LocalVol",
    "Max",
    "MeanReversion",
    "Min",
    "MixtureDensity",
    "Moments",
    "MonteCarlo",
    "MultiBlackScholes",
    "Normal",
    "Option",
    "Outcomes",
    "PairGrid",
    "Parity",
    "Past",
    "PathGrid",
    "PathState",
    "PriceRange",
    "Put",
    "Quotes",
    "RunningMax",
    "RunningMin",
    "ScenarioMarket",
    "Scenarios",
    "Schedule",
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
    "SurfaceFit",
    "TooLargeError",
    "Vanilla",
    "VolatilityClustering",
    "binomial_scenarios",
    "correct",
    "cover_strikes",
    "default_method",
    "enable_cache",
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
    "fit_surface",
    "greeks",
    "implied_vol",
    "load_surface",
    "load_tree",
    "match_scenarios",
    "moment_error",
    "moment_loss",
    "outcomes",
    "price",
    "price_book",
    "price_on_dates",
    "price_range",
    "read_chain",
    "read_dividends",
    "read_history",
    "read_rates",
    "rubinstein_state_prices",
    "save_surface",
    "save_tree",
    "stage_moments",
    "stratify",
    "to_european",
    "vega_map",
]
