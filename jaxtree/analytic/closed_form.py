"""Exact prices."""

from collections.abc import Iterator
from typing import ClassVar

from jaxtyping import Array

from jaxtree.analytic.barrier import barrier_value
from jaxtree.analytic.black import european
from jaxtree.contracts import claims
from jaxtree.contracts.option import Option
from jaxtree.core.rules import Rule
from jaxtree.core.slices import Runner
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.market import Market
from jaxtree.method import Method, Size, on_cpu


class ClosedForm(Method[BlackScholes]):
    """Exact formulas, for the contracts that have one.

    On `BlackScholes`: European calls, puts and digitals, also with curves and escrowed dividends;
    and, with flat parameters, one continuously watched barrier on them, and one-touches.
    """

    name: ClassVar[str] = "closed-form"

    @staticmethod
    def obstacle(option: Option, market: Market) -> str | None:
        """What keeps this contract and market from having a formula, if anything."""
        if not isinstance(market, BlackScholes):
            return f"a {type(market).__name__}"
        if option.plain_threshold is None:
            return "this payoff"
        if option.exercise.dates is not None or (
            option.exercise.early and not claims.is_one_touch(option)
        ):
            return "early exercise"
        if not market.lognormal:
            return "cash dividends in the spot model"
        triggers = claims.triggers(option)
        if len(triggers) > 1 or not all(map(claims.always_watched, triggers)):
            return "several barriers, or one watched on dates"
        return "a barrier with curves or dividends" if triggers and not market.flat else None

    def check(self, option: Option, market: Market) -> None:
        if obstacle := self.obstacle(option, market):
            raise self.refuse(obstacle)

    def rules(self, option: Option, market: BlackScholes) -> Iterator[Rule]:
        return market.dividend_rules(option.maturity)

    def size(self, option: Option, market: BlackScholes) -> Size:
        return Size(100, 1000, "a formula")

    def tile_length(self, option: Option, market: BlackScholes) -> int:
        return 2**12 if on_cpu() else 2**22

    def value(self, option: Option, market: BlackScholes, runner: Runner) -> Array:
        payoff, maturity = option.plain_threshold, option.maturity
        assert payoff is not None
        if triggers := claims.triggers(option):
            return barrier_value(payoff, triggers[0], market, maturity)
        return european(payoff, market, maturity)
