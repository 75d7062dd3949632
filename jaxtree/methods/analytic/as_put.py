"""A plain American call or put as a put, and which regime it is in."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.host import namespace
from jaxtree.core.numerics import divide, larger, root
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.methods.analytic import fixed_point
from jaxtree.methods.analytic.fixed_point import Resolution, ScaledPut

_CERTAIN = 1e-4
"""Volatility over drift, per life, below which the price follows its forward."""

_PERPETUAL = 20.0
"""A put is within exp(-x) of the perpetual one, where x is its life times its rate of decay."""


class AsPut(NamedTuple):
    """A call is a put with spot and strike, and rate and yield, swapped (McDonald and Schroder)."""

    spot: Array
    strike: Array
    put: ScaledPut

    @classmethod
    def of(cls, option: Option, market: BlackScholes) -> "AsPut":
        threshold, life = option.plain_threshold, option.maturity
        assert threshold is not None
        xp = namespace(option, market)
        rate, payout, vol = cast(tuple[Array, ...], (market.rate, market.payout, market.vol))

        def swapped(a: Array, b: Array) -> tuple[Array, Array]:
            return xp.where(threshold.side > 0, b, a), xp.where(threshold.side > 0, a, b)

        rates = swapped(rate * life, payout * life)
        put = ScaledPut(*xp.broadcast_arrays(*rates, vol * root(life)))
        return cls(*swapped(market.spot, threshold.strike), put)

    @property
    def two_boundaries(self) -> Array:
        return (self.put.dividends < self.put.interest) & (self.put.interest < 0)

    @property
    def certain(self) -> Array:
        return self.put.deviation <= _CERTAIN * abs(self.put.interest - self.put.dividends) + 1e-9

    @property
    def needs_a_tree(self) -> Array:
        return self.two_boundaries & ~self.certain

    @property
    def has_boundary(self) -> Array:
        interest, dividends, _ = self.put
        return ((interest > 1e-12) | ((interest >= 0) & (dividends < 0))) & ~self.certain

    @property
    def stiff(self) -> Array:
        """Whether the boundary or the integrands change too fast for a few nodes."""
        interest, dividends, deviation = self.put
        drift = interest - dividends
        strong = (drift > deviation) | (drift < -2 * deviation)
        long = (interest > 0.4) | (abs(dividends) > 0.4) | (deviation > 2)
        return self.has_boundary & (strong | long)

    @property
    def share_that_counts(self) -> Array:
        """Of the life. By then the drift or the discount has left no chance of a later exercise."""
        interest, dividends, deviation = self.put
        drift = larger(0.0, divide(interest - dividends, deviation) - deviation / 2)
        decay = jnp.where(self.has_boundary, interest + drift**2 / 2, 0.0)
        return jax.lax.stop_gradient(_PERPETUAL / larger(_PERPETUAL, decay))

    def solve(
        self, resolution: Resolution, stiff: bool, start: Array | None = None
    ) -> tuple[ScaledPut, Array]:
        """A harmless put stands in where there is no boundary, to keep gradients finite."""
        pairs = zip(self.put, (0.1, 0, 1), strict=True)
        put = ScaledPut(*(jnp.where(self.has_boundary, *pair) for pair in pairs))
        return put, fixed_point.boundary(put, resolution, stiff, start)


def best_on_the_forward(terms: AsPut) -> Array:
    """Without volatility: the payoff at the moment when waiting stops paying."""
    interest, dividends, _ = terms.put
    ratio = divide(dividends * terms.spot, interest * terms.strike)
    time = jnp.clip(divide(jnp.log(jnp.where(ratio > 0, ratio, 1.0)), dividends - interest), 0, 1)
    return terms.strike * jnp.exp(-interest * time) - terms.spot * jnp.exp(-dividends * time)
