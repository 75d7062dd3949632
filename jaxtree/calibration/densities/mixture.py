"""A mixture of lognormals: an implied density that is free of arbitrage by construction.

    pdf(x) = Σ_j w_j lognormal(x; F_j, s_j),    w = softmax(a).

The components' means F_j and deviations s_j are fixed, so option i costs Σ_j w_j B_ij, where B are
Black's prices. With h the half-spreads, Levenberg-Marquardt finds the log weights a that

    minimise  Σ_i ρ((Σ_j w_j B_ij - mid_i) / h_i) + ((Σ_j w_j F_j - F) / min h)² + roughness(a).

The loss ρ(u) = u² / √(1 + u²/4) grows as Huber's does, so a stale quote has little pull. The
roughness is a Tikhonov penalty on a's derivatives.

1. Read the deviation of the log price, vol × √time, from the straddles near the money.
2. Lay the components on a sinh grid of the log price: close near the money, and further apart out
   to beyond the last strikes. Each is as wide as the gap to the next.
3. Minimise, from the weights of a Student t.
4. Scale the components so that the mean is exactly the forward F.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.calibration.chains.quotes import Quotes
from jaxtree.calibration.densities.density import Density, Shape, shape_of
from jaxtree.calibration.fits import IN_THE_QUOTES
from jaxtree.contracts.payoffs import Threshold
from jaxtree.core.compilation.programs import program
from jaxtree.core.host import on_device
from jaxtree.core.numerics import matmul, normal_cdf, normal_pdf, normal_rule
from jaxtree.core.precision import in_float64, untraced
from jaxtree.core.rules import on_host
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers
from jaxtree.methods.analytic.black import black

_COMPONENTS = 64
"""The same for every chain, so that one compiled fit serves them all."""

_CORE = 1.5
"""At-the-money deviations within which the components are evenly spaced."""

_THIRD, _SECOND, _LEVEL = 0.1, 0.2, 0.02
"""Penalties on the log weights: on their third derivative, and on how their second derivative and
level differ from a Student t's, which only shapes tails that no quote reaches. They are tuning
constants, weighed against errors in half-spreads."""

_WIDENINGS = (1.0, 0.1, 0.01, 0.0)
"""Shares of the mid that widen each half-spread, stage by stage. Tight spreads at once would strand
the search in a local minimum."""


class MixtureDensity(Density):
    """A mixture of many narrow lognormals whose log weights vary smoothly.

    Its mass is 1, its mean is the forward, and it is positive everywhere. The components lie close
    near the money and further apart in the tails.
    """

    weights: Float[Array, " components"]
    forwards: Float[Array, " components"]
    deviations: Float[Array, " components"]
    strikes: tuple[Array, Array]

    @staticmethod
    @untraced(IN_THE_QUOTES)
    @in_float64
    def fit(
        quotes: Quotes, forward: float, discount: float, *, smoothing: float = 1.0
    ) -> "MixtureDensity":
        """Fit the mid prices, with errors in half-spreads and little weight on outliers.

        Args:
            quotes: European, of one expiry, with no batch axes.
            forward, discount: to that expiry, as `fit_parity` gives them.
            smoothing: scales the penalty on rough log weights.
        """
        q = on_host(quotes)
        strikes = q.strike[q.used > 0]
        if len(set(strikes)) < 3:
            raise ValueError(f"{len(set(strikes))} strikes have a quote: a density needs three")
        deviation = _deviation_at_the_money(q, forward, discount)
        # In deviations: well past the last strikes, and further below, where the skew lies.
        lowest, highest = np.log([strikes.min() / forward, strikes.max() / forward]) / deviation
        ends = min(-6, 1.3 * lowest - 2), max(5, 1.15 * highest + 1.5)
        grid = np.linspace(np.arcsinh(ends[0] / _CORE), np.arcsinh(ends[1] / _CORE), _COMPONENTS)
        forwards = forward * np.exp(_CORE * deviation * np.sinh(grid))
        deviations = _CORE * deviation * np.cosh(grid) * (grid[1] - grid[0])
        numbers = forward, discount, forwards, deviations, grid, smoothing
        weights = _weights(quotes.padded(), *(on_device(np.asarray(x, float)) for x in numbers))
        forwards = forwards * forward / (np.asarray(weights) @ forwards)
        quoted = on_device(strikes.min()), on_device(strikes.max())
        return MixtureDensity(weights, on_device(forwards), on_device(deviations), quoted)

    @property
    def quoted(self) -> tuple[Array, Array]:
        return self.strikes

    def _scores(self, x: Numbers) -> tuple[Array, Array]:
        """x, kept above 0, and its normal score in each component, along a last axis."""
        x = as_numbers("x", x)[..., None]
        x = jnp.maximum(x, jnp.finfo(x.dtype).tiny ** 0.5)
        return x, jnp.log(x / self.forwards) / self.deviations + self.deviations / 2

    def pdf(self, x: Numbers) -> Array:
        x, z = self._scores(x)
        return matmul(normal_pdf(z) / (x * self.deviations), self.weights)

    def cdf(self, x: Numbers) -> Array:
        return matmul(normal_cdf(self._scores(x)[1]), self.weights)

    def partial_mean(self, x: Numbers) -> Array:
        return matmul(
            normal_cdf(self._scores(x)[1] - self.deviations), self.weights * self.forwards
        )

    def shape(self) -> Shape:
        z, w = (jnp.asarray(a, self.weights.dtype) for a in normal_rule(16))
        x = self.forwards * jnp.exp(self.deviations * z[:, None] - self.deviations**2 / 2)
        return shape_of(x, w[:, None] * self.weights)


def _deviation_at_the_money(quotes: Quotes, forward: float, discount: float) -> float:
    """There, half a straddle is forward × deviation / √(2π), and 1 / √(2π) is about 0.4."""
    used = quotes.used > 0
    half_straddles = (quotes.mid / discount + quotes.side * (quotes.strike - forward) / 2)[used]
    nearest = np.argsort(np.abs(quotes.strike[used] - forward))[:5]
    return np.clip(np.median(half_straddles[nearest]) / forward / 0.4, 1e-4, 3)


@program
def _weights(
    quotes: Quotes,
    forward: Array,
    discount: Array,
    forwards: Array,
    deviations: Array,
    grid: Array,
    smoothing: Array,
) -> Array:
    import optimistix as optx  # only tracing needs it, which a cached fit skips

    side, strike = quotes.side[:, None], quotes.strike[:, None]
    prices = discount * black(
        Threshold(strike, side, side, -side * strike, False, None), forwards, deviations
    )
    spacing = grid[1] - grid[0]
    # A Student t of 5 degrees and unit variance, times the width of each component.
    start = -3 * jnp.log1p((_CORE * jnp.sinh(grid)) ** 2 / 3) + jnp.log(jnp.cosh(grid))

    def residuals(logits: Array, widening: Array) -> Array:
        weights, scale = jax.nn.softmax(logits), quotes.half_spread + widening * quotes.mid
        errors = quotes.used * (matmul(prices, weights) - quotes.mid) / scale
        drift = (matmul(weights, forwards) - forward) / scale.min()
        # The powers of `spacing` make the sums of squares integrals, whatever the grid.
        return jnp.concatenate(
            [
                errors * (1 + (errors / 2) ** 2) ** -0.25,  # grows as Huber's loss does
                smoothing * _THIRD * jnp.diff(logits, 3) / spacing**2.5,
                smoothing * _SECOND * jnp.diff(logits - start, 2) / spacing**1.5,
                _LEVEL * (logits - start),
                drift[None],
            ]
        )

    def refine(logits: Array, widening: Array) -> tuple[Array, None]:
        solver = optx.LevenbergMarquardt(rtol=1e-5, atol=1e-5)
        return optx.least_squares(
            residuals, solver, logits, widening, max_steps=200, throw=False
        ).value, None

    return jax.nn.softmax(jax.lax.scan(refine, start, jnp.array(_WIDENINGS))[0])
