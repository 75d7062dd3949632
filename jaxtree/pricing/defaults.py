"""The method that the verbs use when none is named."""

from jaxtree.analytic.closed_form import ClosedForm
from jaxtree.binomial.events import dates_by_kind
from jaxtree.binomial.method import Binomial
from jaxtree.contracts import claims
from jaxtree.contracts.option import Option
from jaxtree.markets.black_scholes import BlackScholes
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
    if ClosedForm.obstacle(option, market) is None:
        return ClosedForm()
    return default_tree(option, market)


def default_tree(option: Option, market: Market) -> Binomial:
    """The recombining tree for contracts that have no better method."""
    if isinstance(market, BlackScholes):
        return _binomial(option, market)
    raise ValueError(f"a {type(market).__name__} has no recombining tree with steps and schemes")


def _for_scenarios(option: Option, market: ScenarioMarket) -> Method:
    # Over one or two periods next to nothing merges, and a wide subtree is dear to index.
    wide = market.periods <= 2 and market.subtrees[0].branches > 64
    return CountLattice() if CountLattice.is_exact(option, market) and not wide else FullTree()


def _binomial(option: Option, market: BlackScholes) -> Binomial:
    dates = max((times.shape[-1] for times in dates_by_kind(option, market).values()), default=0)
    steps = 4096 if claims.triggers(option) else 2048 if dates else 1024
    while steps < 16 * dates and steps < 2**15:
        steps *= 2
    return Binomial(steps, "kyng", smooth=True, extrapolate=True)
