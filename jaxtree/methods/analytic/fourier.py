"""The method `Fourier`: a European price from the characteristic function φ of the log price.

With F the forward and k = log(F / K), Lewis's (2001) integral, less that of a lognormal φ₀, gives

    mean payoff = Black's + √(F K) / π  Re ∫ exp(i u k) (φ₀ - φ)(u - i/2) / (u² + 1/4) du,   u > 0.

It is taken over panels that widen as far as a polynomial can follow φ, until that has died out. The
strike enters only by Filon's rule (`filon.py`), so the panels serve all strikes, however far.
"""

import functools
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.adjoint import repeat_while
from jaxtree.core.devices import on_cpu
from jaxtree.core.groups import group_key, in_groups
from jaxtree.core.numerics import computed_once, divide
from jaxtree.core.rules import Rule
from jaxtree.core.slices import Runner
from jaxtree.core.solvers import filon
from jaxtree.markets.characteristic import WithExponent
from jaxtree.markets.market import Market
from jaxtree.methods.analytic.black import black
from jaxtree.methods.method import Estimate, Feature, Method
from jaxtree.methods.tuning import Size, Tuning

_EDGES = np.array([0, 1, 2.3, 4, 7, 12, 21, 37, 64])
"""Of the panels of one turn, over the first one's width. A usual market needs no second turn."""

_MOST_TURNS, _LEAST_VARIANCE = 256, 1e-17
"""The share of the variance that is added, so that φ dies out even if the price has an atom."""

_TOGETHER = 64
"""So many strikes take about as long as their characteristic function."""


class Fourier(Method[WithExponent]):
    """European calls, puts and digitals on `Heston`, `JumpDiffusion` and a `Characteristic`.

    It takes curves, and dividends that are escrowed or proportional. Options with one expiry and
    one model share the characteristic function, whatever their strikes, spots and rates.
    """

    name: ClassVar[str] = "fourier"
    features = frozenset({Feature.RANDOM_VARIANCE, Feature.NO_PATHS})

    @staticmethod
    def obstacle(option: Option, market: Market) -> str | None:
        if not isinstance(market, WithExponent):
            return f"a {type(market).__name__}"
        has_terms = option.exercise.early or option.barriers or option.is_structured
        if option.plain_threshold is None or has_terms:
            return "anything but a European call, put or digital"
        if market.dividends is not None and market.dividends.model == "spot":
            return "cash dividends in the spot model"
        return None

    def check(self, option: Option, market: Market) -> None:
        if obstacle := self.obstacle(option, market):
            if market.has_paths:
                raise self.refuse(obstacle)
            remedy = "a characteristic function gives only Europeans, with escrowed dividends"
            raise self.refuse(obstacle, remedy)

    def rules(self, option: Option, market: WithExponent) -> Iterator[Rule]:
        return market.dividend_rules(option.maturity)

    def size(self, option: Option, market: WithExponent) -> Size:
        return Size(10**4, 2**14, "an integral")

    def tuning(self, option: Option, market: WithExponent) -> Tuning:
        return Tuning(512, 512, _by_group, forward_inputs=12, thorough=True)

    def value(self, option: Option, market: WithExponent, runner: Runner) -> Array:
        return self.estimate(option, market, runner).price

    def estimate(self, option: Option, market: WithExponent, runner: Runner) -> Estimate:
        payoff, maturity = option.plain_threshold, option.maturity
        assert payoff is not None
        forward = market.forward_price(maturity)
        strike = jnp.where(payoff.strike > 0, payoff.strike, forward)
        integral = functools.partial(_integral, payoff.jumps, runner.reversible)
        arguments = (market.law, maturity), jnp.log(forward / strike)
        if on_cpu() and not runner.reversible:
            variance, excess, error = in_groups(integral, *arguments, _TOGETHER)
        else:
            variance, excess, error = integral(*arguments)
        scale = (payoff.strike > 0) * jnp.sqrt(forward * strike) / jnp.pi
        if payoff.jumps:  # minus the derivative of a call in its strike
            scale *= -payoff.side * payoff.cash / strike
        mean = black(payoff, forward, jnp.sqrt(variance)) + scale * excess
        is_below_zero = mean * (payoff.cash if payoff.jumps else 1) < 0  # by rounding
        mean -= jax.lax.stop_gradient(jnp.where(is_below_zero, mean, 0))
        discount = jnp.exp(market.log_discount(maturity))
        rounding = 16 * jnp.finfo(mean.dtype).eps
        return Estimate(discount * mean, discount * abs(scale) * (error + rounding))


def _by_group(option: Option, market: WithExponent) -> list[Array]:
    return [group_key((market.law, option.maturity))]


class _Progress(NamedTuple):
    """The integral up to `start`, and the `width` of the next panel, which is 0 at the end."""

    start: Array
    width: Array
    total: Array
    error: Array


def _integral(
    is_digital: bool, reversible: bool, common: tuple[WithExponent, Array], moneyness: Array
) -> tuple[Array, Array, Array]:
    """The variance of φ₀, the integral and its error. It is NaN if φ is too rough to follow."""
    law, maturity = common
    dtype, fixed = maturity.dtype, jax.lax.stop_gradient
    variance = fixed(-8 * law.exponent(jnp.zeros_like(maturity) - 0.5j, maturity).real)
    variance = jnp.where(variance <= 1e-18, 0, variance)
    unit = jax.lax.rsqrt(jnp.where(variance == 0, 1, variance))
    tolerance = 1e-9 if dtype == jnp.float64 else 2e-6
    edges, nodes = (
        jnp.asarray(_EDGES[:, None], dtype),
        jnp.asarray(filon.NODES, dtype)[:, None, None],
    )

    def turn(state: _Progress) -> _Progress:
        start, width = fixed(state[:2])
        centres = start + width * (edges[1:] + edges[:-1]) / 2
        halves = width * (edges[1:] - edges[:-1]) / 2
        u = centres + halves * nodes
        exponents = law.exponent(jax.lax.complex(u, jnp.full_like(u, -0.5)), maturity)
        exponents = computed_once(exponents)
        decay, phase = computed_once(exponents.real), computed_once(exponents.imag)
        # Far out, φ turns at a steady rate, which Filon's rule can take with that of the strike.
        turning = computed_once(fixed(phase[-1] - phase[0]) / (2 * nodes[-1]))
        decay -= _LEAST_VARIANCE * variance * u**2
        size, lognormal = jnp.exp(decay), jnp.exp(-variance * (u**2 + 0.25) / 2)
        own, steady = (filon.cos_and_sin(x - turning * nodes) for x in (phase, 0))
        real, imaginary = (lognormal * b - size * a for a, b in zip(own, steady, strict=True))
        if is_digital:  # times 1/2 - iu
            real, imaginary = real / 2 + u * imaginary, imaginary / 2 - u * real
        values = [part * halves / (u**2 + 0.25) for part in (real, imaginary)]
        parts, misses = filon.integrals(values, moneyness * halves + turning, moneyness * centres)

        misses, is_open = fixed(misses), width > 0
        seen = most = fixed(size).max(0)
        if (jumps := law.random_jumps) is not None:  # φ may come back, in a peak between two nodes
            first = jax.lax.complex(u[:2], jnp.full_like(u[:2], -0.5))
            most = fixed(
                jnp.maximum(seen, jnp.exp(decay[:2] + jumps.revival(first, maturity)).max(0))
            )
            misses += (most > 1e3 * seen) * (halves > 3 * unit) * most
        allowed = tolerance * (1 + abs(fixed(phase[-1])) / 100)  # a large phase rounds
        used = jnp.cumprod(~(misses > allowed), 0) * is_open
        count = used.sum(0)
        is_over = (used * ~(most > tolerance / 10)).any(0)
        following = jnp.append(np.diff(_EDGES) / 3, 40).astype(dtype)[count]
        return _Progress(
            start + width * edges[count, 0],
            jnp.where(is_over, 0, width * following),
            state.total + (used * parts).sum(0),
            state.error + (used * misses).sum(0),
        )

    zero = 0 * variance
    first = _Progress(zero, jnp.where(variance == 0, 0, unit), zero + 0 * moneyness, zero)
    last = repeat_while(
        lambda state: (state[0].width > 0) & (state[1] < _MOST_TURNS),
        lambda state: (turn(state[0]), state[1] + 1),
        (first, jnp.zeros((), dtype)),
        _MOST_TURNS,
        reversible,
    )[0]
    left = (last.width > 0) * (1 if is_digital else divide(1.0, last.start))  # at the most
    is_lost = (last.width > 0) & (last.start < 1e3 * unit)
    return variance, jnp.where(is_lost, jnp.nan, last.total), last.error + left
