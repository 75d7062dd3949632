"""A calibration as least squares: the misses of prices, in half spreads."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.calibration.models.unknowns import Unknowns
from jaxtree.contracts.option import Option
from jaxtree.core.numerics import matmul
from jaxtree.core.solvers.least_squares import LeastSquares, Vector
from jaxtree.core.values import updated
from jaxtree.markets.market import Market
from jaxtree.methods.method import Method
from jaxtree.pricing.price import price

_BASIS_POINT = 1e-4
"""Without spreads, a quote is taken to be sure to this share of the mean one."""


class PriceFit(eqx.Module):
    """The quotes of all the batches of options are in one row, with NaN for any that is missing.

    If it is `escrowed`, cash dividends are priced so, whatever their model.
    """

    unknowns: Unknowns
    options: tuple[Option, ...]
    quotes: Float[Array, " quotes"]
    spreads: Float[Array, " quotes"] | None
    method: Method | None
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    escrowed: bool = eqx.field(static=True, default=False)

    @property
    def half_spreads(self) -> Array:
        """A quote with no spread gets the narrowest of the others."""
        if self.spreads is None:
            mean = jax.lax.stop_gradient(jnp.nanmean(abs(self.quotes)))
            return _BASIS_POINT * jnp.where(mean > 0, mean, 1) + jnp.zeros_like(self.quotes)
        is_wide = (self.spreads > 0) & self.used
        narrowest = jnp.where(is_wide.any(), jnp.where(is_wide, self.spreads, jnp.inf).min(), 1)
        return jnp.where(is_wide, self.spreads, narrowest) / 2

    @property
    def used(self) -> Array:
        return jnp.isfinite(self.quotes if self.spreads is None else self.quotes + self.spreads)

    def prices(self, market: Market) -> Array:
        paid = getattr(market, "dividends", None)
        if self.escrowed and paid is not None and paid.model == "spot":
            market = updated(market, dividends=updated(paid, model="escrowed"))
        pairs = zip(self.options, self.shapes, strict=True)
        each = (jnp.broadcast_to(price(own, market, self.method), shape) for own, shape in pairs)
        return jnp.concatenate([prices.ravel() for prices in each]).astype(self.quotes.dtype)

    def least_squares(self) -> LeastSquares:
        used, widths = self.used, self.half_spreads

        def misses(x: Vector) -> Array:
            return jnp.where(used, self.prices(self.unknowns.market(x)) - self.quotes, 0) / widths

        return LeastSquares(misses, used, jnp.ones((), widths.dtype), *self.unknowns.bounds)

    def starts(self, x: Vector, count: int) -> Float[Array, "starts unknowns"]:
        """`x`, and others on opposite sides of it, which keep off the bounds."""
        moves = np.random.default_rng(0).uniform(-1, 1, (count, len(x)))
        moves = (np.sign(moves) + moves) * 0.7
        moves[0], moves[2::2] = 0, -moves[1:-1:2]
        lower, upper = self.unknowns.bounds
        margin = jnp.minimum((upper - lower) / 8, 0.2) * (moves != 0)
        return jnp.clip(x + moves.astype(x.dtype), lower + margin, upper - margin)


@eqx.filter_custom_jvp
def with_implicit_derivative(x: Vector, problem: PriceFit) -> Vector:
    """The solution `x`. Its derivative keeps the gradient of the loss at 0."""
    return x


@with_implicit_derivative.def_jvp
def _(primals: tuple[Vector, PriceFit], tangents: tuple[Any, Any]) -> tuple[Vector, Vector]:
    x, problem = primals
    x = with_implicit_derivative(x, problem)

    def gradient(x: Vector, problem: PriceFit) -> Vector:
        squares = problem.least_squares()
        return squares.gradient(squares.at(x))

    squares = problem.least_squares()
    free = squares.is_free(squares.at(x))
    hessian = jax.jacfwd(gradient)(x, problem) * free * free[:, None]
    _, change = eqx.filter_jvp(lambda problem: gradient(x, problem), (problem,), (tangents[1],))
    inverse = jnp.linalg.pinv(hessian)  # what the quotes do not determine stays where it is
    return x, jnp.zeros_like(x) if change is None else -matmul(inverse, change * free)


@eqx.filter_custom_jvp
def known_prices(prices: Array, x: Vector, problem: PriceFit) -> Array:
    """Those at `x`, which the search has found already, with their derivatives."""
    return jnp.where(problem.used, prices, jnp.nan)


@known_prices.def_jvp
def _(primals: tuple[Array, Vector, PriceFit], tangents: tuple) -> tuple[Array, Array]:
    def prices(x: Vector, problem: PriceFit) -> Array:
        return problem.prices(problem.unknowns.market(x))

    _, change = eqx.filter_jvp(prices, primals[1:], tangents[1:])
    return known_prices(*primals), jnp.zeros_like(primals[0]) if change is None else change
