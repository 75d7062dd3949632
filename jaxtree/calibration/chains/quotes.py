"""The two-sided quotes of one expiry, and how well a model reprices them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.core.host import broadcast
from jaxtree.core.precision import untraced
from jaxtree.core.rules import Rule
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, as_numbers


class Quotes(Value):
    """European quotes with one expiry. Each argument has shape (..., quotes).

    Args:
        strike, bid, ask: in the currency of the asset's price.
        is_call: true for a call, false for a put.
        used: false for a quote that fits should leave out, such as padding.
    """

    strike: Float[Array, "*batch quotes"]
    is_call: Float[Array, "*batch quotes"]
    bid: Float[Array, "*batch quotes"]
    ask: Float[Array, "*batch quotes"]
    used: Float[Array, "*batch quotes"]

    def __init__(
        self, strike: Numbers, is_call: Numbers, bid: Numbers, ask: Numbers, used: Numbers = True
    ) -> None:
        given = {"strike": strike, "is_call": is_call, "bid": bid, "ask": ask, "used": used}
        arrays = [as_numbers(name, value, 1) for name, value in given.items()]
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        arrays = [broadcast(array, shape) for array in arrays]
        self.strike, self.is_call, self.bid, self.ask, self.used = arrays

    @classmethod
    def stack(cls, expiries: Sequence["Quotes"]) -> "Quotes":
        """A batch of expiries, each padded with unused quotes to the longest."""
        most = max(len(quotes.strike) for quotes in expiries)
        return jax.tree.map(lambda *a: jnp.stack(a), *(quotes.padded(most) for quotes in expiries))

    def padded(self, count: int | None = None) -> "Quotes":
        """With unused quotes added; by default to a multiple of 256, so chains compile alike."""
        extra = 0, -len(self.strike) % 256 if count is None else count - len(self.strike)
        strike, is_call, bid, ask, used = jax.tree.leaves(self)
        copies = (np.pad(array, extra, "edge") for array in (strike, is_call, bid, ask))
        return Quotes(*copies, used=np.pad(used, extra))  # type: ignore[misc]

    @property
    def side(self) -> Array:
        """1 for a call and -1 for a put."""
        return 2 * self.is_call - 1

    @property
    def mid(self) -> Array:
        return (self.bid + self.ask) / 2

    @property
    def half_spread(self) -> Array:
        """Never quite zero, so that a locked quote does not get all the weight."""
        xp = self.bid.__array_namespace__()
        return xp.maximum((self.ask - self.bid) / 2, 1e-4 * self.mid + 1e-6 * self.strike)

    def payoffs(self, levels: Array) -> Float[Array, "*batch quotes levels"]:
        gain = self.side[..., None] * (levels[..., None, :] - self.strike[..., None])
        return gain * (gain > 0)

    def rules(self) -> Iterator[Rule]:
        yield Rule("strike", self.strike, self.strike > 0, "give a positive price")
        yield Rule("bid", self.bid, self.bid >= 0, "give 0 or more")
        yield Rule(
            "ask", self.ask, (self.ask >= self.bid) & (self.ask > 0), "it must exceed the bid"
        )
        yield Rule("is_call", self.is_call, self.side**2 == 1, "give True or False")


class Statistics(NamedTuple):
    """The relative errors |model - mid| / mid, and the share of model prices inside the spread."""

    quotes: int
    mean: float
    median: float
    std: float
    inside: float

    @classmethod
    @untraced()
    def of(cls, model: Numbers, bid: Numbers, ask: Numbers) -> "Statistics":
        model, bid, ask = (np.asarray(array, float) for array in (model, bid, ask))
        if not len(model):
            return cls(0, np.nan, np.nan, np.nan, np.nan)
        errors = np.abs(2 * model / (bid + ask) - 1)
        figures = errors.mean(), np.median(errors), errors.std(), cls.within(model, bid, ask).mean()
        return cls(len(model), *map(float, figures))

    @staticmethod
    def within(model: np.ndarray, bid: np.ndarray, ask: np.ndarray) -> np.ndarray:
        """Which model prices are inside the spread, give or take rounding.

        A quote whose bid is its ask has none. It gets the largest of 0.1% of itself, 1e-5 of the
        dearest quote, and its last decimal place up to a cent.
        """
        least = max(last_place(bid[bid == ask]), 1e-5 * ask.max(initial=0))
        leeway = np.where(bid == ask, np.maximum(1e-3 * ask, least), 0)
        return (model >= bid * (1 - 1e-9) - leeway) & (model <= ask * (1 + 1e-9) + leeway)


def last_place(prices: np.ndarray) -> float:
    """What the prices are rounded to, from 0.01 to 1e-6; or else 0."""
    places = 10.0 ** -np.arange(2, 7)
    is_whole = (abs(prices[:, None] / places - np.rint(prices[:, None] / places)) < 1e-4).all(0)
    return float((places * is_whole).max())
