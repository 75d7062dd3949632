"""Quick prices of quoted options, each at a flat volatility, rate and yield of its own."""

from typing import NamedTuple

import numpy as np

from jaxtree.calibration.black import black_time_values
from jaxtree.calibration.chains.listing import Listing
from jaxtree.calibration.forwards.carry import Carry
from jaxtree.contracts.exercise import American
from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Vanilla
from jaxtree.core.values import assembled
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.dividends import Dividends
from jaxtree.methods.finite_difference.grid import Grid
from jaxtree.pricing.price import price

_GRID = Grid(64, 16)
"""Nine prices in ten are within 2e-5 of the spot."""

_DIVIDENDS = 64
"""`price` pads a list to 16 or to 64, and none stays none. With 64 always, one program serves."""


class Bumps(NamedTuple):
    """What is added to the numbers of each option."""

    spot: np.ndarray | float = 0.0
    rate: np.ndarray | float = 0.0
    div_yield: np.ndarray | float = 0.0
    amounts: np.ndarray | float = 0.0


def flat_americans(
    quotes: Listing, vols: np.ndarray, carry: Carry, bumps: Bumps | None = None
) -> np.ndarray:
    bumps, life, paid = bumps or Bumps(), quotes.maturity, carry.dividends
    times, amounts = (np.zeros(0),) * 2 if paid is None else (paid.times, paid.amounts)
    if paid is not None and paid.model != "proportional":
        amounts = amounts + bumps.amounts
    spare = max(_DIVIDENDS - len(times), 0)
    dividends = assembled(
        Dividends,
        times=np.pad(times, (0, spare), constant_values=life.max() + 1),
        amounts=np.pad(amounts, [(0, 0)] * (amounts.ndim - 1) + [(0, spare)]),
        model="escrowed" if paid is None else paid.model,
    )
    market = assembled(
        BlackScholes,
        spot=np.asarray(carry.spot + bumps.spot),
        vol=vols,
        rate=carry.zero_rate(life) + bumps.rate,
        div_yield=carry.zero_yield(life) + bumps.div_yield,
        dividends=dividends,
    )
    option = Option(Vanilla(quotes.strike, quotes.is_call), life, American())
    return np.asarray(price(option, market, _GRID))


def flat_europeans(quotes: Listing, vols: np.ndarray, carry: Carry) -> np.ndarray:
    life, forward = quotes.maturity, carry.forward(quotes.maturity)
    time_value = forward * black_time_values(quotes.strike / forward, vols * np.sqrt(life))
    gain = np.maximum(quotes.side * (forward - quotes.strike), 0)
    return carry.discount(life) * (time_value + gain)
