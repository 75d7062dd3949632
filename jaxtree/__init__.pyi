from . import plots
from .calibration.chains.chain import Chain
from .calibration.chains.parity import Parity, fit_parity
from .calibration.chains.quotes import Quotes, Statistics
from .calibration.chains.trading_days import trading_clock
from .calibration.chains.vol_table import vol_table
from .calibration.densities.american import to_european
from .calibration.densities.density import Density, Normal
from .calibration.densities.fit import ChainFit, fit_chain
from .calibration.densities.joint import JointFit, fit_market
from .calibration.densities.mixture import MixtureDensity
from .calibration.densities.scenarios import Scenarios, binomial_scenarios, cover_strikes, stratify
from .calibration.densities.shimko import ShimkoDensity
from .calibration.densities.skewed_t import SkewedGeneralisedT, SkewedT
from .calibration.densities.state_prices import fit_state_prices, rubinstein_state_prices
from .calibration.models.calibrate import calibrate
from .calibration.models.leverage import fit_leverage
from .calibration.models.report import Calibration, CalibrationReport
from .calibration.moments.copulas import GaussianCopula, HistoricalCopula, StudentCopula
from .calibration.moments.fit import fit_subtree
from .calibration.moments.fit_tables import fit_grid, fit_pool
from .calibration.moments.history import History
from .calibration.moments.many_scenarios import match_scenarios
from .calibration.moments.moment_loss import moment_error, moment_loss
from .calibration.moments.price_range import PriceRange, price_range
from .calibration.moments.stage_moments import StageMoments, correct, stage_moments
from .calibration.notes import FitWarning
from .calibration.surface.fit import SurfaceFit, fit_surface
from .calibration.surface.risk import vega_map
from .contracts.autocallable import Autocallable
from .contracts.barriers import Barrier
from .contracts.exercise import American, Bermudan, European
from .contracts.option import Option
from .contracts.paths import PathState
from .contracts.payoffs import Call, DigitalCall, DigitalPut, Payoff, Put, Vanilla
from .contracts.schedule import Schedule
from .contracts.statistics import Average, RunningMax, RunningMin
from .contracts.underlyings import Basket, Max, Min, Underlying
from .core.as_torch import as_torch
from .core.compilation.cache import enable_cache
from .core.rules import Rule
from .core.slices import Runner
from .io.market_data.chains import read_chain
from .io.market_data.dividend_files import read_dividends
from .io.market_data.histories import read_history
from .io.market_data.rate_files import read_rates
from .io.market_data.saved_surfaces import load_surface, save_surface
from .io.market_data.saved_trees import load_tree, save_tree
from .markets.black_scholes import Black, BlackScholes
from .markets.characteristic import Characteristic
from .markets.clock import Clock
from .markets.correlated import Correlated
from .markets.curves import Curve
from .markets.dependence import (
    Autocorrelation,
    Conditional,
    MeanReversion,
    Past,
    VolatilityClustering,
)
from .markets.diffusion import Diffusion
from .markets.dividends import Dividends
from .markets.events import Events
from .markets.futures import FuturesStrip
from .markets.heston import Heston
from .markets.jump_diffusion import JumpDiffusion
from .markets.jumps import KouJumps, MertonJumps
from .markets.local_stochastic_vol import LocalStochasticVol
from .markets.local_vol import LocalVol
from .markets.market import Market
from .markets.moments import Moments
from .markets.multi_black_scholes import MultiBlackScholes
from .markets.scenario import ScenarioMarket
from .markets.subtree import Subtree
from .markets.subtree_tables import SubtreeGrid, SubtreePool
from .methods.analytic.closed_form import ClosedForm
from .methods.analytic.exercise_boundary import ExerciseBoundary
from .methods.analytic.fourier import Fourier
from .methods.binomial.method import Binomial
from .methods.finite_difference.asian_grid import AsianGrid
from .methods.finite_difference.grid import Grid
from .methods.finite_difference.heston_grid import HestonGrid
from .methods.finite_difference.implied_tree import ImpliedTree
from .methods.finite_difference.pair_grid import PairGrid
from .methods.finite_difference.path_grid import PathGrid
from .methods.lattice.method import Lattice
from .methods.method import Differentiation, Estimate, Feature, Method, Second, Theta
from .methods.monte_carlo.method import MonteCarlo
from .methods.monte_carlo.sample_paths import SampledPaths
from .methods.scenario_tree.count_lattice import CountLattice
from .methods.scenario_tree.full_tree import FullTree
from .methods.tuning import Size, TooLargeError, Tuning
from .portfolio.books.price_book import price_book
from .portfolio.positions.portfolio import Portfolio, read_portfolio
from .portfolio.risk.report import RiskReport
from .portfolio.risk.risk import risk
from .portfolio.risk.shortfall import expected_shortfall, value_at_risk
from .pricing.boundary import exercise_boundary
from .pricing.defaults import default_method
from .pricing.expectation import expectation
from .pricing.greeks import Greeks, greeks
from .pricing.implied_vol import ImpliedVol, implied_vol
from .pricing.on_dates import price_on_dates
from .pricing.outcomes import Outcomes, outcomes
from .pricing.price import estimate, price
from .pricing.simulate import simulate
from .pricing.time_decay import time_decay
from .pricing.value_function import ValueFunction, value_function
from .pricing.vol_search import Status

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
    "Calibration",
    "CalibrationReport",
    "Call",
    "Chain",
    "ChainFit",
    "Characteristic",
    "Clock",
    "ClosedForm",
    "Conditional",
    "Correlated",
    "CountLattice",
    "Curve",
    "Density",
    "Differentiation",
    "Diffusion",
    "DigitalCall",
    "DigitalPut",
    "Dividends",
    "Estimate",
    "European",
    "Events",
    "ExerciseBoundary",
    "Feature",
    "FitWarning",
    "Fourier",
    "FullTree",
    "FuturesStrip",
    "GaussianCopula",
    "Greeks",
    "Grid",
    "Heston",
    "HestonGrid",
    "HistoricalCopula",
    "History",
    "ImpliedTree",
    "ImpliedVol",
    "JointFit",
    "JumpDiffusion",
    "KouJumps",
    "Lattice",
    "LocalStochasticVol",
    "LocalVol",
    "Market",
    "Max",
    "MeanReversion",
    "MertonJumps",
    "Method",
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
    "Payoff",
    "Portfolio",
    "PriceRange",
    "Put",
    "Quotes",
    "RiskReport",
    "Rule",
    "Runner",
    "RunningMax",
    "RunningMin",
    "SampledPaths",
    "ScenarioMarket",
    "Scenarios",
    "Schedule",
    "Second",
    "ShimkoDensity",
    "Size",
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
    "Theta",
    "TooLargeError",
    "Tuning",
    "Underlying",
    "ValueFunction",
    "Vanilla",
    "VolatilityClustering",
    "as_torch",
    "binomial_scenarios",
    "calibrate",
    "correct",
    "cover_strikes",
    "default_method",
    "enable_cache",
    "estimate",
    "exercise_boundary",
    "expectation",
    "expected_shortfall",
    "fit_chain",
    "fit_grid",
    "fit_leverage",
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
    "plots",
    "price",
    "price_book",
    "price_on_dates",
    "price_range",
    "read_chain",
    "read_dividends",
    "read_history",
    "read_portfolio",
    "read_rates",
    "risk",
    "rubinstein_state_prices",
    "save_surface",
    "save_tree",
    "simulate",
    "stage_moments",
    "stratify",
    "time_decay",
    "to_european",
    "trading_clock",
    "value_at_risk",
    "value_function",
    "vega_map",
    "vol_table",
]
