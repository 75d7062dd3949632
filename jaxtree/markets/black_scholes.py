"""One lognormal asset."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.core.rules import Rule, is_traced
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers, batch_shape
from jaxtree.markets.curves import Curve, as_term, integral
from jaxtree.markets.dividends import Dividends
from jaxtree.markets.market import Market


class BlackScholes(Market):
    """One asset in geometric Brownian motion. All axes of the numbers are batch axes.

    Args:
        spot: today's price.
        vol: per square root of a year, as a fraction; a number or a `Curve`.
        rate, div_yield: continuous, per year; numbers or `Curve`s.
        dividends: cash `Dividends`, paid besides the yield.
    """

    spot: Float[Array, "*batch"]
    vol: Float[Array, "*batch"] | Curve
    rate: Float[Array, "*batch"] | Curve
    div_yield: Float[Array, "*batch"] | Curve
    dividends: Dividends | None

    def __init__(
        self,
        spot: Numbers,
        vol: Numbers | Curve,
        rate: Numbers | Curve = 0.0,
        div_yield: Numbers | Curve = 0.0,
        dividends: Dividends | None = None,
    ) -> None:
        if not (dividends is None or isinstance(dividends, Dividends)):
            raise TypeError(f"dividends is {dividends!r}: give Dividends(times, amounts) or None")
        self.spot = as_numbers("spot", spot)
        self.vol = as_term("vol", vol)
        self.rate = as_term("rate", rate)
        self.div_yield = as_term("div_yield", div_yield)
        self.dividends = None if dividends is None or _pays_nothing(dividends) else dividends

    @property
    def assets(self) -> int:
        return 1

    @property
    def flat(self) -> bool:
        """Whether there is neither a curve nor a cash dividend."""
        terms = self.vol, self.rate, self.div_yield
        return self.dividends is None and not any(isinstance(term, Curve) for term in terms)

    @property
    def lognormal(self) -> bool:
        """Whether the price at maturity is lognormal."""
        return self.dividends is None or self.dividends.model == "escrowed"

    def rules(self) -> Iterator[Rule]:
        yield Rule("spot", self.spot, self.spot > 0, "give a positive price")
        if isinstance(self.vol, Curve):
            vols = self.vol.values
            yield Rule("vol", vols, vols > 0, "a volatility curve must stay above 0")
        else:
            yield Rule("vol", self.vol, self.vol >= 0, "give a fraction of 0 or more, such as 0.2")

    def variance(self, time: Array) -> Array:
        return integral(self.vol, time, 2)

    def variances(self, time: Array) -> Float[Array, "*batch 1"]:
        return self.variance(time)[..., None]

    def carry(self, time: Array) -> Array:
        """The log of forward over spot, before cash dividends."""
        return integral(self.rate, time) - integral(self.div_yield, time)

    def log_discount(self, time: Array) -> Array:
        return -integral(self.rate, time)

    def dividend_values(self, maturity: Array) -> Float[Array, "*batch dividends"]:
        """How much of today's spot pays each dividend; 0 for those after `maturity`."""
        assert self.dividends is not None
        times = self.dividends.times
        first = jnp.moveaxis(jnp.broadcast_to(times, (*batch_shape(self), times.shape[-1])), -1, 0)
        carries = jnp.moveaxis(self.carry(first), 0, -1)
        due = times <= maturity[..., None] * (1 + 4 * jnp.finfo(times.dtype).eps)
        return jnp.where(due, self.dividends.amounts * jnp.exp(-carries), 0.0)

    def net_spot(self, maturity: Array) -> Array:
        """The spot less the value of the cash dividends up to `maturity`."""
        if self.dividends is None:
            return self.spot
        return self.spot - self.dividend_values(maturity).sum(-1)

    def dividend_rules(self, maturity: Array) -> Iterator[Rule]:
        if self.dividends is not None:
            net = self.net_spot(maturity)
            yield Rule("the spot less the dividends", net, net > 0, "check the dividends' units")


def _pays_nothing(dividends: Dividends) -> bool:
    if dividends.times.shape[-1] == 0:
        return True
    single = dividends.times.ndim == dividends.amounts.ndim == 1  # else the batch shape would go
    return single and not is_traced(dividends.amounts) and not np.any(dividends.amounts)
