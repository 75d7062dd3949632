"""The method `ClosedForm`, which picks the formula for a contract.

A payoff is read as a `Threshold`, so that calls, puts and digitals share each formula: Black's
(`black.py`), one barrier (`barrier.py`), geometric Asians and lookbacks (`on_the_path.py`), and the
best, the worst or the exchange of two assets (`two_assets.py`).
"""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Threshold
from jaxtree.core.host import counted
from jaxtree.core.rules import Rule, is_traced
from jaxtree.core.slices import Runner
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.market import Market
from jaxtree.markets.multi_black_scholes import MultiBlackScholes
from jaxtree.methods.analytic import on_the_path, two_assets
from jaxtree.methods.analytic.barrier import barrier_value
from jaxtree.methods.analytic.black import european
from jaxtree.methods.method import Feature, Method, traced_once
from jaxtree.methods.tuning import Size

_MOST_EVENTS = 6
"""Each doubles the terms of Black's formula."""


class ClosedForm(Method[BlackScholes | MultiBlackScholes]):
    """Exact formulas, for the contracts that have one.

    On `BlackScholes`: European calls, puts and digitals, also with curves, escrowed dividends and
    up to six events; geometric Asians; and, with flat parameters, one continuously watched barrier,
    one-touches and continuous lookbacks. On two assets: European options on the maximum or minimum
    (Stulz), and exchange options (Margrabe).
    """

    name: ClassVar[str] = "closed-form"
    features = frozenset({Feature.PATH_PAYOFF, Feature.EVENTS})

    @staticmethod
    def obstacle(option: Option, market: Market) -> str | None:
        """What keeps this contract and market from having a formula, if anything."""
        if isinstance(market, MultiBlackScholes):
            payoff = option.payoff.threshold
            if market.assets != 2 or option.exercise.early or option.barriers:
                return "anything but a European option on two assets here"
            if payoff is None or payoff.on is None or option.payoff.path is not None:
                return "this payoff"
            weights = payoff.on.linear_weights
            is_spread = weights is not None and weights.shape[-1] == 2 and not payoff.jumps
            return None if payoff.on.extremum or is_spread else "this payoff"
        if not isinstance(market, BlackScholes):
            return f"a {type(market).__name__}"
        if market.events is not None and market.events.times.shape[-1] > _MOST_EVENTS:
            return f"more than {_MOST_EVENTS} events"
        if option.payoff.path is not None:
            return (
                "a path with events" if market.has_events else on_the_path.obstacle(option, market)
            )
        if option.plain_threshold is None:
            return "this payoff"
        if option.exercise.dates is not None or (option.exercise.early and not option.is_one_touch):
            return "early exercise"
        if market.dividends is not None and market.dividends.model == "spot":
            return "cash dividends in the spot model"
        if any(barrier.window for barrier in option.barriers):
            return "a barrier that is watched for a part of the life"
        triggers = option.triggers
        if len(triggers) > 1 or not all(trigger.continuous for trigger in triggers):
            return "several barriers, or one watched on dates"
        return (
            "a barrier with curves, dividends or events" if triggers and not market.flat else None
        )

    @classmethod
    def suits(cls, option: Option, market: Market) -> bool:
        """A basket never does, though some are exchange options; a floating strike if it is 0."""
        payoff = option.payoff.threshold
        if payoff is None or _linear_weights(payoff) is not None:
            return False
        floating = option.statistic is not None and option.statistic.floating
        if floating and (is_traced(payoff.strike) or np.any(np.asarray(payoff.strike) != 0)):
            return False
        return cls.obstacle(option, market) is None

    def check(self, option: Option, market: Market) -> None:
        if obstacle := self.obstacle(option, market):
            raise self.refuse(obstacle)

    def rules(self, option: Option, market: BlackScholes | MultiBlackScholes) -> Iterator[Rule]:
        payoff = option.payoff.threshold
        if isinstance(market, BlackScholes):
            yield from market.dividend_rules(option.maturity)
            if payoff is not None and option.statistic is not None and option.statistic.floating:
                remedy = "a floating strike has a formula only without another; use PathGrid()"
                yield Rule("strike", payoff.strike, payoff.strike == 0, remedy)
        elif payoff is not None and (weights := _linear_weights(payoff)) is not None:
            remedy = "Margrabe's formula needs strike 0 and weights of both signs; use a Lattice"
            yield Rule("strike", payoff.strike, payoff.strike == 0, remedy)
            product = jnp.prod(weights, axis=-1)
            yield Rule("the product of the weights", product, product < 0, remedy)

    def size(self, option: Option, market: Market) -> Size:
        if option.statistic is not None and not option.statistic.side:
            fixings = option.statistic.fixings
            dates = on_the_path.PIECES if fixings is None else counted(fixings)
            return Size(100 * dates, 128 * dates, "a formula")
        events = market.event_jumps if isinstance(market, BlackScholes) else None
        terms = 1 if events is None else 2 ** events.times.shape[-1]
        return Size(100 * terms, 128 * terms * market.assets**4, "a formula")

    @traced_once
    def value(
        self, option: Option, market: BlackScholes | MultiBlackScholes, runner: Runner
    ) -> Array:
        payoff, maturity = option.payoff.threshold, option.maturity
        assert payoff is not None
        if isinstance(market, MultiBlackScholes):
            assert payoff.on is not None
            if (weights := payoff.on.linear_weights) is not None:
                return two_assets.exchange(payoff, weights, market, maturity)
            return two_assets.extremum(payoff, payoff.on.extremum, market, maturity)
        if option.statistic is not None:
            return on_the_path.value(payoff, option.statistic, market, maturity)
        if triggers := option.triggers:
            return barrier_value(payoff, triggers[0], market, maturity)
        return european(payoff, market, maturity)


def _linear_weights(payoff: Threshold) -> Array | None:
    return None if payoff.on is None else payoff.on.linear_weights
