"""Shimko's (1993) density with normal tails: Schyns, Crama and Hübner, section 4.3.

Black's volatility is a quadratic in the strike K, fitted by least squares to that of the mids:

    σ(K) √T = a + b (K/F - 1) + c (K/F - 1)².

That smile gives an undiscounted put price P(K), and by Breeden-Litzenberger the law:

    cdf(K) = dP/dK,    pdf(K) = d²P/dK².

It is kept on the run of strikes around the forward F on which those make a law. Beyond each end
lies the tail of a normal law with the same mass, option price and density there.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.calibration.chains.quotes import Quotes
from jaxtree.calibration.densities.density import Density, Normal, Shape, gauss_legendre, shape_of
from jaxtree.calibration.fits import IN_THE_QUOTES
from jaxtree.contracts.payoffs import Threshold
from jaxtree.core.precision import in_float64, untraced
from jaxtree.core.rules import on_host
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers
from jaxtree.methods.analytic.black import black

_EDGE_SCORES = -5.0, 6.0
"""Where a tail may begin, in its normal's deviations: from nearly the whole bell, to so far out
that the tail is nearly exponential, which is the heaviest that a normal's can be."""


class _QuadraticSmile(eqx.Module):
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

    def pdf(self, x: Array) -> Array:
        return self.weight * self.normal.pdf(x)

    def cdf(self, x: Array) -> Array:
        return self.weight * self.normal.cdf(x)

    def partial_mean(self, x: Array) -> Array:
        return self.weight * self.normal.partial_mean(x)


class ShimkoDensity(Density):
    """The law of the price implied by a quadratic smile between two strikes.

    Beyond each lies the tail of a normal law, scaled to have the right mass and option price at the
    strike. So the mass is 1 and the mean is the forward. The density is continuous too, unless
    that would take a tail heavier than any normal's.
    """

    smile: _QuadraticSmile
    lower: _Tail
    upper: _Tail

    @staticmethod
    @untraced(IN_THE_QUOTES)
    @in_float64
    def fit(quotes: Quotes, forward: float, discount: float) -> "ShimkoDensity":
        """Fit the smile to the mid prices by least squares.

        Where a strike has a call and a put, the one out of the money counts. The smile is kept on
        the strikes around the forward where its density is positive.

        Args:
            quotes: European, of one expiry, with no batch axes.
            forward, discount: to that expiry, as `fit_parity` gives them.
        """
        from jaxtree.calibration.black_vols import black_vols  # brings in every engine

        q = on_host(quotes)
        deviations = black_vols(q.mid, quotes, forward, discount, 1.0)
        usable = (q.used > 0) & np.isfinite(deviations)
        outside = usable & (q.side * (q.strike - forward) >= 0)
        usable = outside | (usable & ~np.isin(q.strike, q.strike[outside]))
        strikes = q.strike[usable]
        if len(set(strikes)) < 3:
            raise ValueError(f"{len(set(strikes))} strikes have a volatility: a smile needs three")
        coefficients = np.polyfit(strikes / forward - 1, deviations[usable], 2)
        smile = _QuadraticSmile(jnp.asarray(forward, float), jnp.asarray(coefficients))

        grid = np.linspace(strikes.min(), strikes.max(), 2001)
        put, cdf, pdf = map(np.asarray, smile.law(jnp.asarray(grid)))
        call = put + forward - grid
        valid = (pdf > 0) & (cdf > 1e-9) & (cdf < 1 - 1e-9) & (np.minimum(put, call) > 0)
        valid &= np.asarray(smile.deviation(jnp.asarray(grid))) > 0
        runs = np.cumsum(~valid)
        run = np.flatnonzero(valid & (runs == runs[np.abs(grid - forward).argmin()]))
        if len(run) < 2:
            raise ValueError("a quadratic smile has no positive density here: use fewer strikes")
        first, last = int(run[0]), int(run[-1])
        lower = _tail(grid[first], cdf[first], put[first], pdf[first])
        upper = _tail(-grid[last], 1 - cdf[last], call[last], pdf[last])
        return ShimkoDensity(smile, lower, upper)

    @property
    def quoted(self) -> tuple[Array, Array]:
        return self.lower.edge, -self.upper.edge

    def pdf(self, x: Numbers) -> Array:
        x = as_numbers("x", x)
        _, _, pdf = self.smile.law(self._within_quoted(x))
        return self._piecewise(x, self.lower.pdf(x), pdf, self.upper.pdf(-x))

    def cdf(self, x: Numbers) -> Array:
        x = as_numbers("x", x)
        _, cdf, _ = self.smile.law(self._within_quoted(x))
        return self._piecewise(x, self.lower.cdf(x), cdf, 1 - self.upper.cdf(-x))

    def partial_mean(self, x: Numbers) -> Array:
        x = as_numbers("x", x)
        strike = self._within_quoted(x)
        put, cdf, _ = self.smile.law(strike)
        above = self.smile.forward + self.upper.partial_mean(-x)
        return self._piecewise(x, self.lower.partial_mean(x), strike * cdf - put, above)

    def _piecewise(self, x: Array, below: Array, between: Array, above: Array) -> Array:
        low, high = self.quoted
        return jnp.select([x < low, x > high], [below, above], between)

    def _within_quoted(self, x: Array) -> Array:
        """Unlike `jnp.clip`, this keeps the whole derivative at the two ends."""
        low, high = self.quoted
        return self._piecewise(x, low, x, high)

    def shape(self) -> Shape:
        def end(tail: _Tail) -> Array:
            return jnp.minimum(tail.normal.mean, tail.edge) - 8 * tail.normal.std

        low, high = self.quoted
        pieces = (end(self.lower), low), (low, high), (high, -end(self.upper))
        x, weights = map(jnp.concatenate, zip(*(gauss_legendre(*p) for p in pieces), strict=True))
        return shape_of(x, weights * self.pdf(x))


def _tail(edge: float, mass: float, option: float, pdf: float) -> _Tail:
    """The tail below `edge` with this mass, undiscounted put price and density at the edge.

    If it begins z deviations from its normal's mean, and h is the normal hazard rate at z, then
    option = mass × std × (h - z) and pdf = mass × h / std. Their product over mass² depends on z
    alone, and so gives it.
    """
    from scipy import optimize, stats  # slow to import, and only this density needs them

    def hazard(z: float) -> float:
        return float(np.exp(stats.norm.logpdf(z) - stats.norm.logsf(z)))

    def heaviness(z: float) -> float:
        return hazard(z) * (hazard(z) - z)

    lightest, heaviest = map(heaviness, _EDGE_SCORES)
    wanted = np.clip(pdf * option / mass**2, lightest, heaviest)
    z: float = optimize.brentq(lambda z: heaviness(z) - wanted, *_EDGE_SCORES)  # type: ignore
    std = option / mass / (hazard(z) - z)
    return _Tail(
        jnp.asarray(edge), jnp.asarray(mass / stats.norm.sf(z)), Normal(edge + z * std, std)
    )
