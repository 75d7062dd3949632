"""All that makes a forward: the spot, the rates, the yields and the dividends."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxtree.core.rules import on_host
from jaxtree.core.types import Numbers
from jaxtree.core.values import assembled, updated
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.curves import Curve, Term, integral, overlap
from jaxtree.markets.dividends import Dividends
from jaxtree.markets.one_asset import OneAsset

USUAL_RATE = 0.035
"""What is assumed where the quotes say nothing."""


class Carry(NamedTuple):
    """All that makes a forward, in NumPy. The curves' values may lead with batch axes."""

    spot: np.ndarray
    rate: Curve
    div_yield: Curve
    dividends: Dividends | None

    @classmethod
    def of(cls, market: OneAsset) -> "Carry":
        known: Any = on_host(market)
        return cls(known.spot, known.rate, known.payout, known.dividends)

    @property
    def market(self) -> BlackScholes:
        return assembled(BlackScholes, vol=np.zeros(()), events=None, clock=None, **self._asdict())

    @property
    def parts(self) -> list[np.ndarray]:
        """Spot, rates, yields and the dividends' amounts, along a last axis."""
        spot = np.asarray(self.spot)[..., None]
        amounts = spot[..., :0] if self.dividends is None else self.dividends.amounts
        return list(map(np.asarray, (spot, self.rate.values, self.div_yield.values, amounts)))

    @property
    def numbers(self) -> np.ndarray:
        return np.concatenate(self.parts, -1)

    def split(self, numbers: np.ndarray) -> list[np.ndarray]:
        yields = 1 + self.rate.values.shape[-1]
        ends = 0, 1, yields, yields + self.div_yield.values.shape[-1], None
        return [numbers[..., start:end] for start, end in itertools.pairwise(ends)]

    def with_numbers(self, numbers: np.ndarray) -> "Carry":
        spot, rates, yields, amounts = self.split(numbers)
        return Carry(
            spot[..., 0],
            updated(self.rate, values=rates),
            updated(self.div_yield, values=yields),
            None if self.dividends is None else updated(self.dividends, amounts=amounts),
        )

    def discount(self, times: Numbers) -> np.ndarray:
        return np.exp(self.market.log_discount(_array(times)))

    def forward(self, times: Numbers) -> np.ndarray:
        return np.asarray(self.market.forward_price(_array(times)))

    def zero_rate(self, times: Numbers) -> np.ndarray:
        return np.asarray(integral(self.rate, _array(times)) / _array(times))

    def zero_yield(self, times: Numbers) -> np.ndarray:
        return np.asarray(integral(self.div_yield, _array(times)) / _array(times))


def _array(times: Numbers) -> Any:
    """Markets and curves are annotated with JAX's arrays, and take NumPy's alike."""
    return np.asarray(times, float)


def shares_of_life(curve: Curve, times: Numbers) -> np.ndarray:
    """What each of the curve's values counts for in its average up to each time."""
    return np.asarray(overlap(_array(times), curve.times)) / np.asarray(times)[..., None]


def curve_of(term: Term | float, times: np.ndarray) -> Curve:
    """In NumPy. A number becomes a flat curve with these knots."""
    if isinstance(term, Curve):
        return on_host(term)
    return assembled(Curve, times=times, values=np.full(len(times), float(term)))
