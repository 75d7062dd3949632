"""The method that the verbs use when none is named."""

from jaxtree.contracts.option import Option
from jaxtree.markets.market import Market
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.method import Method
from jaxtree.scenario.count_lattice import CountLattice
from jaxtree.scenario.full_tree import FullTree


def default_method(option: Option, market: Market) -> Method:
    """An accurate, fast method for this kind of contract and market.

    The choice looks at kinds and shapes, never at numbers, so it is the same under `jit`.
    """
    if isinstance(market, ScenarioMarket):
        return _for_scenarios(option, market)
    raise TypeError(f"no method prices a {type(market).__name__} by default: name one")


def _for_scenarios(option: Option, market: ScenarioMarket) -> Method:
    # Over one or two periods next to nothing merges, and a wide subtree is dear to index.
    wide = market.periods <= 2 and market.subtrees[0].branches > 64
    return CountLattice() if CountLattice.is_exact(option, market) and not wide else FullTree()
