"""One asset with a stochastic variance, and perhaps jumps."""

from collections.abc import Iterator
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.core.numerics import root
from jaxtree.core.rules import Rule, warn_of_unit
from jaxtree.core.types import Numbers
from jaxtree.core.values import Bounds, as_numbers, updated
from jaxtree.markets.characteristic import WithExponent
from jaxtree.markets.curves import Curve, as_term
from jaxtree.markets.dividends import Dividends, as_dividends
from jaxtree.markets.jumps import RandomJumps, as_jumps
from jaxtree.markets.square_root import SquareRoot


class Heston(WithExponent):
    """Heston's (1993) market, and with `jumps` that of Bates (1996).

        dS / S = (rate - div_yield) dt + √v dW,    dv = kappa (theta - v) dt + sigma √v dZ

    Feller's condition need not hold. Vega raises √v0 and √theta together.

    Args:
        spot: today's price.
        v0, theta: the variance today and in the long run, per year: 0.04 is a volatility of 20%.
        kappa: the speed at which it reverts, per year.
        sigma: its own volatility.
        rho: the correlation of W and Z.
        rate, div_yield, dividends: as in `BlackScholes`.
        jumps: `MertonJumps` or `KouJumps`.
    """

    fit_bounds: ClassVar[Bounds] = {
        "v0": (1e-5, 9),
        "kappa": (1e-3, 50),
        "theta": (1e-5, 9),
        "sigma": (1e-3, 10),
        "rho": (-0.999, 0.999),
    }
    spot: Float[Array, "*batch"]
    v0: Float[Array, "*batch"]
    kappa: Float[Array, "*batch"]
    theta: Float[Array, "*batch"]
    sigma: Float[Array, "*batch"]
    rho: Float[Array, "*batch"]
    rate: Float[Array, "*batch"] | Curve
    div_yield: Float[Array, "*batch"] | Curve
    dividends: Dividends | None
    jumps: RandomJumps | None = eqx.field(default=None, kw_only=True)

    def __init__(
        self,
        spot: Numbers,
        v0: Numbers,
        kappa: Numbers,
        theta: Numbers,
        sigma: Numbers,
        rho: Numbers,
        rate: Numbers | Curve = 0.0,
        div_yield: Numbers | Curve = 0.0,
        dividends: Dividends | None = None,
        *,
        jumps: RandomJumps | None = None,
    ) -> None:
        self.spot, self.v0 = as_numbers("spot", spot), as_numbers("v0", v0)
        self.kappa, self.theta = as_numbers("kappa", kappa), as_numbers("theta", theta)
        self.sigma, self.rho = as_numbers("sigma", sigma), as_numbers("rho", rho)
        self.rate, self.div_yield = as_term("rate", rate), as_term("div_yield", div_yield)
        self.dividends = as_dividends(dividends)
        self.jumps = None if jumps is None else as_jumps(jumps)
        warn_of_unit("v0", self.v0, 10, "a variance, so a volatility of 20% is 0.04")
        warn_of_unit("rate", self.rate, 1, "a fraction, so 5% is 0.05")

    def rules(self) -> Iterator[Rule]:
        yield Rule("spot", self.spot, self.spot > 0, "give a positive price")
        yield from self.variance_process.rules()

    @property
    def variance_process(self) -> SquareRoot:
        return SquareRoot(self.v0, self.kappa, self.theta, self.sigma, self.rho)

    @property
    def random_jumps(self) -> RandomJumps | None:
        return self.jumps

    def exponent(self, u: Array, time: Array) -> Array:
        diffused = self.variance_process.exponent(u, time)
        return diffused if self.jumps is None else diffused + self.jumps.exponent(u, time)

    def variance(self, time: Array) -> Array:
        return self.variance_process.integral(time) + self.jump_variance(time)

    def local_variance(self, start: Array, end: Array, net_levels: Array) -> Array:
        process = self.variance_process
        return process._replace(v0=process.mean(start)).integral(end - start)

    def with_vol_raised(self, by: Array) -> Self:
        v0, theta = (own + by * (2 * root(jnp.asarray(own)) + by) for own in (self.v0, self.theta))
        return updated(self, v0=v0, theta=theta)
