"""Fast, differentiable option pricing on trees, in JAX."""

from jaxtree.analytic.closed_form import ClosedForm
from jaxtree.binomial.method import Binomial
from jaxtree.contracts.barriers import Barrier
from jaxtree.contracts.exercise import American, Bermudan, European
from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Call, DigitalCall, DigitalPut, Put
from jaxtree.contracts.underlyings import Basket, Max, Min
from jaxtree.distributions.moments import Moments
from jaxtree.distributions.subtree import Subtree
from jaxtree.lattice.expectation import expectation
from jaxtree.lattice.method import Lattice
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.curves import Curve
from jaxtree.markets.dividends import Dividends
from jaxtree.markets.multi_black_scholes import MultiBlackScholes
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.method import TooLargeError
from jaxtree.pricing.defaults import default_method
from jaxtree.pricing.greeks import Greeks, greeks
from jaxtree.pricing.implied_vol import ImpliedVol, Status, implied_vol
from jaxtree.pricing.on_dates import price_on_dates
from jaxtree.pricing.price import estimate, price
from jaxtree.scenario.count_lattice import CountLattice
from jaxtree.scenario.fit import fit_subtree
from jaxtree.scenario.full_tree import FullTree
from jaxtree.scenario.moment_loss import moment_error, moment_loss

__all__ = [
    "American",
    "Barrier",
    "Basket",
    "Bermudan",
    "Binomial",
    "BlackScholes",
    "Call",
    "ClosedForm",
    "CountLattice",
    "Curve",
    "DigitalCall",
    "DigitalPut",
    "Dividends",
    "European",
    "FullTree",
    "Greeks",
    "ImpliedVol",
    "Lattice",
    "Max",
    "Min",
    "Moments",
    "MultiBlackScholes",
    "Option",
    "Put",
    "ScenarioMarket",
    "Status",
    "Subtree",
    "TooLargeError",
    "default_method",
    "estimate",
    "expectation",
    "fit_subtree",
    "greeks",
    "implied_vol",
    "moment_error",
    "moment_loss",
    "price",
    "price_on_dates",
]
