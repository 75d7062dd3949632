"""Fast, differentiable option pricing on trees, in JAX."""

from jaxtree.contracts.barriers import Barrier
from jaxtree.contracts.exercise import American, Bermudan, European
from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Call, DigitalCall, DigitalPut, Put
from jaxtree.contracts.underlyings import Basket, Max, Min
from jaxtree.distributions.moments import Moments
from jaxtree.distributions.subtree import Subtree
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.method import TooLargeError
from jaxtree.pricing.defaults import default_method
from jaxtree.pricing.price import price
from jaxtree.scenario.count_lattice import CountLattice
from jaxtree.scenario.fit import fit_subtree
from jaxtree.scenario.full_tree import FullTree
from jaxtree.scenario.moment_loss import moment_error, moment_loss

__all__ = [
    "American",
    "Barrier",
    "Basket",
    "Bermudan",
    "Call",
    "CountLattice",
    "DigitalCall",
    "DigitalPut",
    "European",
    "FullTree",
    "Max",
    "Min",
    "Moments",
    "Option",
    "Put",
    "ScenarioMarket",
    "Subtree",
    "TooLargeError",
    "default_method",
    "fit_subtree",
    "moment_error",
    "moment_loss",
    "price",
]
