"""The method `PathGrid`: finite differences on one asset and a statistic of its path.

With A the average or the extreme so far, V(S, A, t) solves the Black-Scholes PDE in S between two
fixings (`path_steps.py`), and across a fixing obeys the jump condition

    V(S, A, t⁻) = V(S, A updated with S, t⁺)

(`path_states.py`). A takes the same values as S, which are fixed prices (`path_mesh.py`).
"""

import math
from collections.abc import Iterator
from typing import ClassVar

from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.host import SHORTEST_LIST, counted
from jaxtree.core.rules import Rule, whole_number
from jaxtree.markets.curves import Curve
from jaxtree.markets.market import Market
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.finite_difference.dates import TimeSteps
from jaxtree.methods.finite_difference.method import FiniteDifference
from jaxtree.methods.finite_difference.path_mesh import PathMesh
from jaxtree.methods.finite_difference.path_states import EXTREME_STATES, WithPath
from jaxtree.methods.finite_difference.rollback import held_fixed
from jaxtree.methods.method import Feature
from jaxtree.methods.tuning import Size, count


class PathGrid(FiniteDifference[OneAsset]):
    """Asian and lookback calls and puts on one asset, with any exercise, curves and dividends.

    It solves their PDE with the path's statistic as a second axis, after Hull and White (1993).

    Args:
        nodes: intervals between nodes, and between states; rounded up to a multiple of 16. An
            extreme on dates gets 8 times the nodes, and 32 states.
        steps: for a life without dates; rounded up to a multiple of 4. The time between two dates
            gets them in proportion to the root of its length, and at least 2.
        force: start even a grid that would take hours.
    """

    name: ClassVar[str] = "path-grid"
    features = frozenset({Feature.PATH_PAYOFF, Feature.EVENTS})

    def __init__(self, nodes: int = 160, steps: int = 48, *, force: bool = False) -> None:
        self.nodes = whole_number("nodes", nodes, 32, multiple=16)
        self.steps = whole_number("steps", steps, 4, multiple=4)
        self.force = bool(force)

    @classmethod
    def suited_to(cls, option: Option, market: OneAsset) -> "PathGrid":
        """The default settings. An extreme makes a kink at every fixing, and so needs more."""
        path = option.statistic
        if path is not None and path.side:
            return cls(256, 64)
        if not option.exercise.early:
            return cls()
        if path is None or path.dates is None:
            return cls(192, 128)
        # Each of a few fixings moves the average far, and if they are bunched its kinks stay sharp.
        return cls(384 if path.dates.shape[-1] <= SHORTEST_LIST else 192, 48)

    @staticmethod
    def is_beyond(option: Option, market: OneAsset) -> Array:
        """Where sampling does better: if drift carries a kink that hardly spreads, and for a put
        on a maximum or a call on a minimum, whose kink the few states would miss. Also
        for a continuous average with events, which fall between its pieces."""
        path, payoff, maturity = option.statistic, option.payoff.threshold, option.maturity
        assert path is not None and payoff is not None
        beyond = market.carry(maturity) ** 2 > 16 * market.variance(maturity)
        beyond |= _only_drifts(option, market)
        beyond |= market.has_events and option.averages_continuously
        return beyond if path.floating else beyond | (path.side * payoff.side < 0)

    @staticmethod
    def obstacle(option: Option, market: Market) -> str | None:
        if not isinstance(market, OneAsset):
            return f"a {type(market).__name__}"
        if option.statistic is None:
            return "anything but a call or put on an average or an extreme, without a barrier"
        return None

    def rules(self, option: Option, market: OneAsset) -> Iterator[Rule]:
        yield from market.dividend_rules(option.maturity)
        remedy = "the volatility is 0 up to the last fixing; pass method=None, which samples"
        yield Rule("maturity", option.maturity, ~_only_drifts(option, market), remedy)

    def shape(self, option: Option) -> tuple[int, int]:
        """The intervals between nodes, and between states."""
        path = option.statistic
        sparse = path is not None and path.side != 0 and path.dates is not None
        return (8 * self.nodes, EXTREME_STATES) if sparse else (self.nodes, self.nodes)

    def size(self, option: Option, market: OneAsset) -> Size:
        lists = [*option.dates, *market.dates, *option.fixing_dates]
        dates, nodes = counted(*lists), math.prod(n + 1 for n in self.shape(option))
        steps = self.steps * int(2 + dates**0.5) + 2 * dates
        return Size(20 * nodes * steps, 256 * nodes, f"{count(nodes)} nodes", dates // 8)

    def discretise(self, option: Option, market: OneAsset) -> WithPath:
        intervals, states = self.shape(option)
        mesh = PathMesh.of(option, market, intervals, min(intervals // 4, states))
        is_extreme = option.statistic is not None and option.statistic.side != 0
        steps = TimeSteps(self.steps // 2, 2 if is_extreme else 1, 2)
        return WithPath(option, [held_fixed(market)], [market.spot], mesh, steps)


def _only_drifts(option: Option, market: OneAsset) -> Array:
    """Whether a curve has no variance up to the last fixing, so that drift carries sharp kinks."""
    last = option.fixing_dates[0].max(-1) if option.fixing_dates else option.maturity
    is_still = (market.variance(last) == 0) & (market.carry(last) != 0)
    return is_still & (market.has_smile or isinstance(getattr(market, "vol", None), Curve))
