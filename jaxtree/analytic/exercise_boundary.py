"""The method `ExerciseBoundary`."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.analytic import fixed_point
from jaxtree.analytic.black import european
from jaxtree.analytic.fixed_point import Put, Resolution
from jaxtree.contracts.option import Option
from jaxtree.core.batches import replace_where
from jaxtree.core.numerics import divide, larger, root
from jaxtree.core.rules import Rule, on_host, whole_number
from jaxtree.core.slices import Runner
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.market import Market
from jaxtree.method import Estimate, Method, Profile, Size

_FINE = Resolution(nodes=24, quadrature=40, iterations=40, points=256)
_CERTAIN = 1e-4
"""Volatility over drift, per life, below which the price follows its forward."""


class _AsPut(NamedTuple):
    """A call is a put with spot and strike, and rate and yield, swapped (McDonald and Schroder)."""

    spot: Array
    strike: Array
    put: Put

    @classmethod
    def of(cls, option: Option, market: Any) -> "_AsPut":
        threshold, life = option.plain_threshold, option.maturity
        assert threshold is not None

        def swapped(a: Array, b: Array) -> tuple[Array, Array]:
            return jnp.where(threshold.side > 0, b, a), jnp.where(threshold.side > 0, a, b)

        rates = swapped(market.rate * life, market.div_yield * life)
        put = Put(*jnp.broadcast_arrays(*rates, market.vol * root(life)))
        return cls(*swapped(market.spot, threshold.strike), put)

    @property
    def two_boundaries(self) -> Array:
        return (self.put.dividends < self.put.interest) & (self.put.interest < 0)

    @property
    def certain(self) -> Array:
        return (
            self.put.deviation <= _CERTAIN * jnp.abs(self.put.interest - self.put.dividends) + 1e-9
        )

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
        long = (jnp.maximum(interest, jnp.abs(dividends)) > 0.4) | (deviation > 2)
        return self.has_boundary & (strong | long)

    def solve(self, resolution: Resolution, stiff: bool) -> tuple[Put, Array]:
        """A harmless put stands in where there is no boundary, to keep gradients finite."""
        put = Put(
            *(
                jnp.where(self.has_boundary, a, b)
                for a, b in zip(self.put, (0.1, 0, 1), strict=True)
            )
        )
        return put, fixed_point.boundary(put, resolution, stiff)


class _Solver(Method[BlackScholes]):
    resolution: Resolution = eqx.field(static=True)
    stiff: bool = eqx.field(static=True)

    def check(self, option: Option, market: Market) -> None:
        if obstacle := ExerciseBoundary.obstacle(option, market):
            raise self.refuse(obstacle)

    def size(self, option: Option, market: BlackScholes) -> Size:
        nodes, quadrature, iterations, _ = self.resolution
        return Size(
            100 * nodes * quadrature * iterations, 64 * nodes * quadrature, f"{nodes} nodes"
        )

    def value(self, option: Option, market: BlackScholes, runner: Runner) -> Array:
        assert option.plain_threshold is not None
        terms = _AsPut.of(option, market)
        put, depths = terms.solve(self.resolution, self.stiff)
        log_spot = jnp.log(divide(terms.spot, terms.strike) + (terms.spot * terms.strike == 0))
        premium = fixed_point.premium(put, depths, log_spot, self.resolution.points, self.stiff)
        held = european(option.plain_threshold, market, option.maturity)
        held += jnp.where(terms.has_boundary & (terms.spot > 0), terms.strike * premium, 0.0)
        held = jnp.where(terms.certain, larger(_best_on_the_forward(terms), held), held)
        now = terms.strike - terms.spot
        beyond = terms.has_boundary & (log_spot <= put.log_limit - depths[-1]) & (now > 0)
        return jnp.where(beyond | (now >= held), now, held)

    def estimate(self, option: Option, market: BlackScholes, runner: Runner) -> Estimate:
        finer = _Solver(Resolution(*(3 * n // 2 + 1 for n in self.resolution)), self.stiff)
        value = self.value(option, market, runner)
        return Estimate(value, 3 * jnp.abs(value - finer.value(option, market, runner)))


def _best_on_the_forward(terms: _AsPut) -> Array:
    """Without volatility: the payoff at the moment when waiting stops paying."""
    interest, dividends, _ = terms.put
    ratio = divide(dividends * terms.spot, interest * terms.strike)
    time = jnp.clip(divide(jnp.log(jnp.where(ratio > 0, ratio, 1.0)), dividends - interest), 0, 1)
    return terms.strike * jnp.exp(-interest * time) - terms.spot * jnp.exp(-dividends * time)


class ExerciseBoundary(Method[BlackScholes]):
    """Plain American calls and puts, by Andersen, Lake and Offengenden (2016).

    It finds the exercise boundary as a fixed point, and integrates the premium along it. An option
    whose boundary is too steep for these settings is solved again, alone, with finer ones.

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
        iterations: int = 6,
        points: int = 32,
        *,
        fallback: Method | None = None,
    ) -> None:
        given = {
            "nodes": nodes,
            "quadrature": quadrature,
            "iterations": iterations,
            "points": points,
        }
        self.resolution = Resolution(*(whole_number(*item, 2) for item in given.items()))
        self.fallback = fallback

    @classmethod
    def fast(cls, fallback: Method | None = None) -> "ExerciseBoundary":
        """Errors near 1e-6 of the strike."""
        return cls(5, 4, 4, 16, fallback=fallback)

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

    def rules(self, option: Option, market: Any) -> Iterator[Rule]:
        if self.fallback is None:
            terms = _AsPut.of(option, market)
            remedy = "with this yield there are two boundaries; pass method=None, or a fallback"
            yield Rule("rate", market.rate, ~terms.two_boundaries, remedy)

    def size(self, option: Option, market: BlackScholes) -> Size:
        return self._usual.size(option, market)

    def narrowed(self, option: Option, market: BlackScholes) -> Method:
        """Two boundaries take both a negative rate and a negative yield."""
        rate, div_yield = on_host((market.rate, market.div_yield))
        needed = ((rate < 0) & (div_yield < 0)).any()
        return self if needed else ExerciseBoundary(*self.resolution)

    def value(self, option: Option, market: BlackScholes, runner: Runner) -> Array:
        return self._routed("value", option, market)

    def estimate(self, option: Option, market: BlackScholes, runner: Runner) -> Estimate:
        return self._routed("estimate", option, market)

    def profile(self, option: Option, market: BlackScholes, runner: Runner) -> Profile:
        return self._routed("profile", option, market)

    def levels(self, option: Option, market: BlackScholes, times: Array) -> Array:
        """The critical spot at `times`, of shape (options, dates)."""
        threshold = option.plain_threshold
        assert threshold is not None
        terms = _AsPut.of(option, market)
        put, depths = terms.solve(self._fine.resolution, True)
        remaining = jnp.clip(1 - divide(times.T, option.maturity), 0, 1)
        ratio = jnp.exp(put.log_limit - fixed_point.depth_at(depths, remaining))
        interest, dividends, _ = terms.put
        on_the_forward = jnp.where(
            dividends > interest, larger(0.0, divide(interest, dividends)), 1.0
        )
        ratio = jnp.where(
            terms.has_boundary, ratio, terms.certain * (interest > 0) * on_the_forward
        )
        ratio = jnp.where(terms.two_boundaries, jnp.nan, ratio)
        return (threshold.strike * ratio**-threshold.side).T

    @property
    def _usual(self) -> _Solver:
        return _Solver(self.resolution, stiff=False)

    @property
    def _fine(self) -> _Solver:
        return _Solver(Resolution(*map(max, self.resolution, _FINE)), stiff=True)

    def _routed(self, verb: str, option: Option, market: BlackScholes) -> Any:
        def by(method: Method) -> Any:
            return lambda option, market: getattr(method, verb)(option, market, Runner())

        terms = _AsPut.of(option, market)
        results = by(self._usual)(option, market)
        results = replace_where(terms.stiff, by(self._fine), results, option, market)
        if self.fallback is not None:
            needed = terms.two_boundaries & ~terms.certain
            results = replace_where(needed, by(self.fallback), results, option, market)
        return results
