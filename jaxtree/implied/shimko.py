"""Shimko's (1993) density with normal tails: Schyns, Crama and Hübner, section 4.3."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.analytic.black import black
from jaxtree.contracts.payoffs import Threshold
from jaxtree.core.precision import in_float64
from jaxtree.core.rules import on_host
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers
from jaxtree.implied.density import Density, Normal, Shape, gauss_legendre, shape_of
from jaxtree.implied.quotes import Quotes

_STEEPEST_TAIL = 6.0


class _Smile(eqx.Module):
    """Black's deviation as a quadratic in strike over forward."""

    forward: Array
    coefficients: Array

    def deviation(self, strike: Array) -> Array:
        return jnp.polyval(self.coefficients, strike / self.forward - 1)

    @eqx.filter_jit
    def law(self, strike: Array) -> tuple[Array, Array, Array]:
        """The undiscounted put price and its two derivatives: Breeden and Litzenberger (1978)."""

        def put(strike: Array) -> Array:
            payoff = Threshold(strike, -1.0, -1.0, strike, False, None)
            return black(payoff, self.forward, self.deviation(strike))

        def with_slope(strike: Array) -> tuple[Array, Array]:
            return jax.jvp(put, (strike,), (jnp.ones_like(strike),))

        (value, cdf), (_, pdf) = jax.jvp(with_slope, (strike,), (jnp.ones_like(strike),))
        return value, cdf, pdf


class _Tail(NamedTuple):
    """`weight` times a normal law, below `edge`. The upper tail is that of minus the price."""

    edge: Array
    weight: Array
    normal: Normal


class ShimkoDensity(Density):
    """The law of the price implied by a quadratic smile between two strikes.

    Beyond each lies the tail of a normal law, scaled to have the right mass and option price at the
    strike. So the mass is 1 and the mean is the forward. The density is continuous too, unless
    that would take a tail heavier than any normal's.
    """

    smile: _Smile
    lower: _Tail
    upper: _Tail

    @staticmethod
    @in_float64
    def fit(quotes: Quotes, forward: float, discount: float) -> "ShimkoDensity":
        """Fit the smile to the mid prices by least squares.

        Where a strike has a call and a put, the one out of the money counts. The smile is kept on
        the strikes around the forward where its density is positive.
        """
        q = on_host(quotes)
        from jaxtree.implied.smile import black_vols  # brings in every engine

        deviations = black_vols(q.mid, quotes, forward, discount, 1.0)
        usable = (q.used > 0) & np.isfinite(deviations)
        outside = usable & (q.side * (q.strike - forward) >= 0)
        usable = outside | (usable & ~np.isin(q.strike, q.strike[outside]))
        strikes = q.strike[usable]
        if len(set(strikes)) < 3:
            raise ValueError(f"{len(set(strikes))} strikes have a volatility: a smile needs three")
        coefficients = np.polyfit(strikes / forward - 1, deviations[usable], 2)
        smile = _Smile(jnp.asarray(forward, float), jnp.asarray(coefficients))

        grid = np.linspace(strikes.min(), strikes.max(), 2001)
        put, cdf, pdf = map(np.asarray, smile.law(jnp.asarray(grid)))
        call = put + forward - grid
        valid = (pdf > 0) & (cdf > 1e-9) & (cdf < 1 - 1e-9) & (np.minimum(put, call) > 0)
        valid &= np.asarray(smile.deviation(jnp.asarray(grid))) > 0
        runs = np.cumsum(~valid)
        run = np.flatnonzero(valid & (runs == runs[np.abs(grid - forward).argmin()]))
        if len(run) < 2:
            raise ValueError("a quadratic smile has no positive density here: use fewer strikes")
        a, b = int(run[0]), int(run[-1])
        lower, upper = (
            _tail(grid[a], cdf[a], put[a], pdf[a]),
            _tail(-grid[b], 1 - cdf[b], call[b], pdf[b]),
        )
        return ShimkoDensity(smile, lower, upper)

    @property
    def quoted(self) -> tuple[Array, Array]:
        return self.lower.edge, -self.upper.edge

    def _piecewise(
        self, x: Numbers, tail: Callable[[Normal, Array], Array], upper: Callable[[Array], Array]
    ) -> Callable[[Callable[..., Array]], Array]:
        x, (low, high) = as_numbers("x", x), self.quoted
        below = self.lower.weight * tail(self.lower.normal, x)
        above = upper(self.upper.weight * tail(self.upper.normal, -x))
        inside = jnp.where(x < low, low, jnp.where(x > high, high, x))
        law = inside, *self.smile.law(inside)
        return lambda middle: jnp.select([x < low, x > high], [below, above], middle(*law))

    def pdf(self, x: Numbers) -> Array:
        return self._piecewise(x, Normal.pdf, lambda tail: tail)(lambda x, put, cdf, pdf: pdf)

    def cdf(self, x: Numbers) -> Array:
        return self._piecewise(x, Normal.cdf, lambda tail: 1 - tail)(lambda x, put, cdf, pdf: cdf)

    def partial_mean(self, x: Numbers) -> Array:
        choose = self._piecewise(x, Normal.partial_mean, lambda tail: self.smile.forward + tail)
        return choose(lambda x, put, cdf, pdf: x * cdf - put)

    def shape(self) -> Shape:
        def end(tail: _Tail) -> Array:
            return jnp.minimum(tail.normal.mean, tail.edge) - 8 * tail.normal.std

        low, high = self.quoted
        pieces = (end(self.lower), low), (low, high), (high, -end(self.upper))
        x, weights = map(jnp.concatenate, zip(*(gauss_legendre(*p) for p in pieces), strict=True))
        return shape_of(x, weights * self.pdf(x))


def _tail(edge: float, mass: float, option: float, pdf: float) -> _Tail:
    """The tail beyond `edge` begins z deviations from its normal's mean."""
    from scipy import optimize, stats  # slow to import, and only this density needs them

    def hazard(z: float) -> float:
        return float(np.exp(stats.norm.logpdf(z) - stats.norm.logsf(z)))

    def heaviness(z: float) -> float:
        return hazard(z) * (hazard(z) - z)

    wanted = np.clip(pdf * option / mass**2, heaviness(-5), heaviness(_STEEPEST_TAIL))
    z: float = optimize.brentq(lambda z: heaviness(z) - wanted, -5, _STEEPEST_TAIL)  # type: ignore
    std = option / mass / (hazard(z) - z)
    return _Tail(
        jnp.asarray(edge), jnp.asarray(mass / stats.norm.sf(z)), Normal(edge + z * std, std)
    )
