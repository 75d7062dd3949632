"""The base of a user's own diffusion."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.core.numerics import larger, smaller
from jaxtree.core.rules import Rule, on_host
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers, updated
from jaxtree.markets.curves import Curve
from jaxtree.markets.dividends import Dividends
from jaxtree.markets.own_market import OwnMarket
from jaxtree.markets.smile import SmileMarket

_LOWEST_PRICE, _HIGHEST_VOL = 1e-6, 100.0
"""A volatility may grow without bound as the price falls to 0. It is read no lower than this share
of the spot, and capped where a price is as good as absorbed."""

_OFFSET = (5**0.5 - 1) / 2
"""Keeps the ends of spans off a contract's dates: two dates that are merged share a derivative."""


def _as_breaks(breaks: Numbers | None) -> Array | None:
    return None if breaks is None else as_numbers("breaks", breaks, 1)


class Diffusion(OwnMarket, SmileMarket):
    """One asset with dS = (rate - div_yield) S dt + vol_at(t, S) S dW. A price of 0 stays there.

    A subclass declares its parameters as fields, and gives `vol_at`. They follow `spot` in the
    constructor. One annotated `float` takes a number or a batch of them; any other array, such as a
    table, is shared by the batch. All are traced, and so differentiable.

    Methods cut an option's life at `spans` evenly spaced dates, and take the mean variance between
    two. That error falls with the square of `spans`, and `estimate` does not see it.

    Args:
        spot: today's price.
        rate, div_yield, dividends: keywords, as in `BlackScholes`. With escrowed dividends, S is
            the price less their value.
        breaks: a keyword; the times at which `vol_at` jumps, if any.
    """

    spans: ClassVar[int] = 16
    breaks: Float[Array, "*batch dates"] | None = eqx.field(
        converter=_as_breaks, default=None, kw_only=True
    )
    # The verbs set these: the option's life, the spot that `vol_at` sees while delta moves the
    # other, and what vega and theta move.
    _life: Float[Array, "*batch"] | None = eqx.field(default=None, init=False)
    _first_spot: Float[Array, "*batch"] | None = eqx.field(default=None, init=False)
    _vol_shift: Float[Array, "*batch"] | None = eqx.field(default=None, init=False)
    _elapsed: Float[Array, "*batch"] | None = eqx.field(default=None, init=False)

    @abc.abstractmethod
    def vol_at(self, time: Array, price: Array) -> Array:
        """The volatility of returns. The arguments and the `float` fields broadcast."""

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        market = jax.tree.map(jnp.asarray, self)
        vol = jnp.asarray(market.vol_at(0 * market.spot, market.spot))
        remedy = "vol_at must give a finite fraction of 0 or more"
        yield Rule("the volatility at the spot", vol, (vol >= 0) & (vol < np.inf), remedy)

    @property
    def smile_dates(self) -> list[Float[Array, "*batch dates"]]:
        life = np.ones((), self.spot.dtype) if self._life is None else on_host(self._life)
        shares = (np.arange(self.spans) + _OFFSET) / self.spans
        even: Any = life[..., None] * shares.astype(life.dtype)
        return [even] if self.breaks is None else [even, self.breaks]

    def local_variance(self, start: Array, end: Array, net_levels: Array) -> Array:
        return self._integrated(net_levels, start, end, points=2)

    def variance_at(self, net_levels: Array, start: Array, end: Array) -> Array:
        return self._integrated(net_levels, start, end, points=8)

    def until(self, maturity: Array) -> Self:
        return updated(self, _life=maturity, _first_spot=self.spot)

    def with_vol_raised(self, by: Array) -> Self:
        return updated(self, _vol_shift=by)

    def aged(self, elapsed: Array) -> Self:
        """The subclass's fields stay as they are: `vol_at` gets the time on their clock."""
        dated = {name: getattr(self, name) for name in ("rate", "div_yield", "dividends")}
        nearer = {n: v.aged(elapsed) for n, v in dated.items() if isinstance(v, Curve | Dividends)}
        breaks = None if self.breaks is None else self.breaks - elapsed[..., None]
        return updated(self, **nearer, breaks=breaks, _elapsed=elapsed)

    def _integrated(self, net_levels: Array, start: Array, end: Array, points: int) -> Array:
        """By Gauss-Legendre quadrature in time."""
        nodes, weights = np.polynomial.legendre.leggauss(points)

        def term(node: Array, weight: Array) -> Array:
            return (
                weight / 2 * self._squared_vol(start + (node + 1) / 2 * (end - start), net_levels)
            )

        terms = jax.vmap(term)(*(jnp.asarray(x, self.spot.dtype) for x in (nodes, weights)))
        return terms.sum(0) * (end - start)

    def _squared_vol(self, time: Array, net_levels: Array) -> Array:
        lowest = _LOWEST_PRICE * jax.lax.stop_gradient(self.spot)
        price = jnp.exp(self.carry(time)) * larger(lowest, net_levels)
        if self.dividends is not None and self.dividends.model == "proportional":
            paid = self.dividends.times < time[..., None]
            price *= 1 - jnp.where(paid, self.dividends.shares_of_spot, 0).sum(-1)
        seen = self if self._first_spot is None else updated(self, spot=self._first_spot)
        clock = time if self._elapsed is None else time + self._elapsed
        vol = seen.vol_at(larger(1e-12, clock), price)  # a root of the time has no slope at 0
        vol = jnp.abs(vol + jnp.zeros_like(price)).astype(price.dtype)
        if self._vol_shift is not None:
            vol += self._vol_shift
        return smaller(_HIGHEST_VOL, vol) ** 2
