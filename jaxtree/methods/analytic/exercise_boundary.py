"""The method `ExerciseBoundary`. An American put is the European one plus a premium:

    P(S) = p(S) + ∫₀ᵀ r K exp(-r t) Φ(-d₂(S / B(t), t)) - q S exp(-q t) Φ(-d₁(S / B(t), t)) dt

On the exercise boundary B that value meets the payoff, which makes B a fixed point
(`fixed_point.py`). A call is first turned into a put (`as_put.py`). The few options with a steep
boundary are solved again on more nodes, and those with two boundaries go to a fallback.
"""

from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.numerics import divide, larger
from jaxtree.core.rules import Rule, is_traced, on_host, whole_number
from jaxtree.core.slices import Runner
from jaxtree.core.values import updated
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.market import Market
from jaxtree.methods.analytic import fixed_point
from jaxtree.methods.analytic.as_put import AsPut, best_on_the_forward
from jaxtree.methods.analytic.black import european
from jaxtree.methods.analytic.fixed_point import Depths, Resolution
from jaxtree.methods.method import Differentiation, Estimate, Method, Theta, options_in_cache
from jaxtree.methods.refined import Case, Routed
from jaxtree.methods.tuning import Size, TooLargeError, Tuning, fits

_STEEP = Resolution(nodes=16, quadrature=16, iterations=6, points=128)
"""The least for a steep boundary."""


class _FixedPointSolver(Method[BlackScholes]):
    """One resolution for every option of a tile."""

    resolution: Resolution = eqx.field(static=True)
    stiff: bool = eqx.field(static=True)

    def check(self, option: Option, market: Market) -> None:
        ExerciseBoundary().check(option, market)

    def rules(self, option: Option, market: BlackScholes) -> Iterator[Rule]:
        remedy = "with this yield there are two boundaries; use a Grid, or give a fallback"
        yield Rule("rate", market.rate, ~AsPut.of(option, market).needs_a_tree, remedy)

    def size(self, option: Option, market: BlackScholes) -> Size:
        nodes, quadrature, iterations, _ = self.resolution
        memory = 64 * nodes * quadrature * (1 + nodes // 64)
        return Size(100 * nodes * quadrature * iterations, memory, f"{nodes} nodes")

    def tuning(self, option: Option, market: BlackScholes) -> Tuning:
        """The older emitters run short sums faster, and long ones half as fast.

        With tiles as wide as the usual solver's, XLA compiles much of the two only once.
        """
        tile = options_in_cache(self.size(option, market)) * (4 if self.stiff else 1)
        return Tuning(tile, thorough=self.resolution.quadrature > 8)

    def differentiation(self, option: Option, market: BlackScholes) -> Differentiation:
        return Differentiation(Theta.SCALING)

    def value(self, option: Option, market: BlackScholes, runner: Runner) -> Array:
        return self._solved(option, market, None)[0]

    def estimate(self, option: Option, market: BlackScholes, runner: Runner) -> Estimate:
        """The check refines the boundary that was found, in a step or two."""
        finer = Resolution(*(3 * n // 2 + 1 for n in self.resolution))
        finer = finer._replace(iterations=2 if self.stiff else 1)
        value, depths = self._solved(option, market, None)
        check, _ = _FixedPointSolver(finer, self.stiff)._solved(
            *jax.lax.stop_gradient((option, market, depths))
        )
        return Estimate(value, 3 * jnp.abs(value - check))

    @jax.jit  # price, estimate and Greeks share one trace
    def _solved(
        self, option: Option, market: BlackScholes, start: Depths | None
    ) -> tuple[Array, Depths]:
        if self.stiff:
            share = AsPut.of(option, market).share_that_counts
            option = updated(option, maturity=share * option.maturity)
        assert option.plain_threshold is not None
        terms = AsPut.of(option, market)
        put, depths = terms.solve(self.resolution, self.stiff, start)
        log_spot = jnp.log(divide(terms.spot, terms.strike) + (terms.spot * terms.strike == 0))
        premium = fixed_point.premium(put, depths, log_spot, self.resolution.points, self.stiff)
        held = european(option.plain_threshold, market, option.maturity)
        held += jnp.where(terms.has_boundary & (terms.spot > 0), terms.strike * premium, 0.0)
        held = jnp.where(terms.certain, larger(best_on_the_forward(terms), held), held)
        now = terms.strike - terms.spot
        beyond = terms.has_boundary & (log_spot <= put.log_limit - depths[-1]) & (now > 0)
        taken = beyond | ((now >= held) & (terms.has_boundary | terms.certain))
        held += jax.lax.stop_gradient(larger(0.0, larger(0.0, now) - held))  # short by rounding
        return jnp.where(taken, now, held), depths


class ExerciseBoundary(Routed[BlackScholes]):
    """Plain American calls and puts, by Andersen, Lake and Offengenden (2016).

    It finds the exercise boundary as a fixed point, and integrates the premium along it. An option
    whose boundary is too steep for these settings is solved again with finer ones.

    Args:
        nodes: Chebyshev nodes of the boundary.
        quadrature: points for the integral at each node.
        iterations: of the fixed point.
        points: for the price's integral.
        fallback: the method for options with two boundaries, as some negative rates give. Without
            one they are refused. Other options of the batch do not pay for it.
    """

    name: ClassVar[str] = "exercise-boundary"
    resolution: Resolution = eqx.field(static=True)
    fallback: Method | None = eqx.field(static=True)

    def __init__(
        self,
        nodes: int = 8,
        quadrature: int = 6,
        iterations: int = 5,
        points: int = 32,
        *,
        fallback: Method | None = None,
    ) -> None:
        given = zip(Resolution._fields, (nodes, quadrature, iterations, points), strict=True)
        self.resolution = Resolution(*(whole_number(name, count, 2) for name, count in given))
        self.fallback = fallback

    @classmethod
    def fast(cls, fallback: Method | None = None) -> "ExerciseBoundary":
        """Errors near 1e-6 of the strike."""
        return cls(5, 4, 3, 16, fallback=fallback)

    @classmethod
    def precise(cls, fallback: Method | None = None) -> "ExerciseBoundary":
        """Errors near 1e-9 of the strike."""
        return cls(16, 14, 10, 96, fallback=fallback)

    @staticmethod
    def obstacle(option: Option, market: Market) -> str | None:
        """What keeps the method from this contract and market, if anything."""
        threshold, exercise = option.plain_threshold, option.exercise
        if not isinstance(market, BlackScholes):
            return f"a {type(market).__name__}"
        if not market.flat:
            return "curves or cash dividends"
        if threshold is None or option.jumps:
            return "anything but a plain call or put"
        return None if exercise.continuous and exercise.dates is None else "this kind of exercise"

    def check(self, option: Option, market: Market) -> None:
        if obstacle := self.obstacle(option, market):
            raise self.refuse(obstacle)
        assert isinstance(market, BlackScholes)
        if not fits(size := self.size(option, market)):
            raise TooLargeError(f"a boundary of {size.summary} is too large: use fewer")

    def rules(self, option: Option, market: BlackScholes) -> Iterator[Rule]:
        if self.fallback is None:
            yield from self.usual.rules(option, market)

    def tuning(self, option: Option, market: BlackScholes) -> Tuning:
        return Tuning(refinement="method grid with more steps")

    def narrowed(self, option: Option, market: BlackScholes) -> Method:
        """Two boundaries take both a negative rate and a negative yield."""
        known = [x for x in on_host((market.rate, market.payout)) if not is_traced(x)]
        return ExerciseBoundary(*self.resolution) if any(np.all(x >= 0) for x in known) else self

    def exceptions(self, option: Option, market: BlackScholes) -> list[Case]:
        terms = AsPut.of(option, market)
        trees = [] if self.fallback is None else [(terms.needs_a_tree, self.fallback)]
        return [(terms.stiff, self._fine), *trees]

    @property
    def usual(self) -> _FixedPointSolver:  # type: ignore[override]
        return _FixedPointSolver(self.resolution, stiff=False)

    @property
    def _fine(self) -> _FixedPointSolver:
        nodes, quadrature, iterations, points = self.resolution
        doubled = 2 * nodes, 2 * quadrature, iterations, 2 * points
        return _FixedPointSolver(Resolution(*map(max, doubled, _STEEP)), stiff=True)
