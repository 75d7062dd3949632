"""The method that the verbs use when none is named."""

from jaxtree.analytic.closed_form import ClosedForm
from jaxtree.analytic.exercise_boundary import ExerciseBoundary
from jaxtree.binomial.events import dates_by_kind
from jaxtree.binomial.method import Binomial
from jaxtree.contracts import claims
from jaxtree.contracts.option import Option
from jaxtree.lattice.method import Lattice
from jaxtree.lattice.rollback import acts_at_every_step, dates_of
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.market import Market
from jaxtree.markets.multi_black_scholes import MultiBlackScholes
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.method import Method
from jaxtree.scenario.count_lattice import CountLattice
from jaxtree.scenario.full_tree import FullTree

# Lattice steps for 1, 2, 3, ... assets: as many as a second or a few allow.
_EUROPEAN_STEPS = (10**6, 8192, 512, 72, 21, 12, 8, 6, 5, 4, 3, 3, 2)
_BERMUDAN_STEPS = (2**14, 1024, 288, 72, 27, 10, 4, 2)
_AMERICAN_STEPS = (1024, 400, 128, 48, 24, 10, 4, 2)
_BARRIER_STEPS = (1024, 400, 64, 20, 8, 2)


def default_method(option: Option, market: Market) -> Method:
    """An accurate, fast method for this kind of contract and market.

    The choice looks at kinds and shapes, never at numbers, so it is the same under `jit`.
    """
    if isinstance(market, ScenarioMarket):
        return _for_scenarios(option, market)
    if option.payoff.path is not None:
        return FullTree()
    # Whether a basket is an exchange option depends on its numbers, so it gets the lattice.
    payoff = option.payoff.threshold
    is_basket = payoff and payoff.on and payoff.on.linear_weights is not None
    if not is_basket and ClosedForm.obstacle(option, market) is None:
        return ClosedForm()
    tree = default_tree(option, market)
    return tree if ExerciseBoundary.obstacle(option, market) else ExerciseBoundary(fallback=tree)


def default_tree(option: Option, market: Market) -> Binomial | Lattice:
    """The recombining tree for contracts that have no better method."""
    if isinstance(market, BlackScholes):
        return _binomial(option, market)
    if isinstance(market, MultiBlackScholes):
        return _lattice(option, market)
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


def _lattice(option: Option, market: MultiBlackScholes) -> Lattice:
    if any(map(claims.always_watched, claims.triggers(option))):
        table = _BARRIER_STEPS
    elif option.exercise.continuous:
        table = _AMERICAN_STEPS
    else:
        table = _BERMUDAN_STEPS if dates_of(option) else _EUROPEAN_STEPS
    steps = table[min(market.assets, len(table)) - 1]
    return Lattice(steps, smooth=True, extrapolate=acts_at_every_step(option))
