"""Binomial schemes. Each gives the moves and probability of one step, and knows nothing else."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.core.numerics import log_cosh, root

_FAR_STRIKE = 6.0
"""Standard deviations from the forward beyond which a scheme no longer follows the strike."""


class TerminalLaw(NamedTuple):
    """The log of the final price over today's, and the payoff's strike on that scale."""

    carry: Array
    deviation: Array
    strike: Array
    jumps: bool

    @property
    def mean(self) -> Array:
        return self.carry - self.deviation**2 / 2

    @property
    def d2(self) -> Array:
        return (self.mean - self.strike) / self.deviation

    def near(self, limit: Array | float) -> "TerminalLaw":
        """With the strike moved to within `limit` deviations of the forward."""
        reach = limit * self.deviation
        return self._replace(strike=jnp.clip(self.strike, self.carry - reach, self.carry + reach))


class BinomialStep(NamedTuple):
    """The log price moves by `drift + jump` with probability `up`, or else by `drift - jump`."""

    drift: Array
    jump: Array
    up: Array


def _risk_neutral(law: TerminalLaw, n: int, total_drift: Array) -> BinomialStep:
    jump = law.deviation / n**0.5
    up = jnp.expm1((law.carry - total_drift) / n + jump) / jnp.expm1(2 * jump)
    return BinomialStep(total_drift / n, jump, up)


def _tilted(law: TerminalLaw, n: int, base_drift: Array, offset: float) -> BinomialStep:
    """The drift near `base_drift` that puts the strike `offset` nodes below a final node."""
    spacing = 2 * law.deviation / n**0.5
    node = jnp.ceil(n / 2 + (law.strike - base_drift) / spacing)
    return _risk_neutral(law, n, law.strike - (node - offset - n / 2) * spacing)


def crr(law: TerminalLaw, n: int) -> BinomialStep:
    """Cox, Ross and Rubinstein (1979), with the risk-neutral probability."""
    return _risk_neutral(law, n, jnp.zeros_like(law.carry))


def crr_linear(law: TerminalLaw, n: int) -> BinomialStep:
    """The same moves, with the probability that matches the mean log return."""
    jump = law.deviation / n**0.5
    return BinomialStep(jnp.zeros_like(jump), jump, 0.5 + law.mean / n / (2 * jump))


def rendleman_bartter(law: TerminalLaw, n: int) -> BinomialStep:
    """Rendleman and Bartter (1979): equal probabilities, exact mean and variance of the log."""
    return BinomialStep(law.mean / n, law.deviation / n**0.5, jnp.full_like(law.mean, 0.5))


def kyng(law: TerminalLaw, n: int) -> BinomialStep:
    """Kyng (2005): equal probabilities, with the drift that keeps the forward exact."""
    step = rendleman_bartter(law, n)
    return step._replace(drift=law.carry / n - log_cosh(step.jump))


def tian(law: TerminalLaw, n: int) -> BinomialStep:
    """Tian (1999): tilted so that a final node lies on the strike."""
    return _tilted(law, n, jnp.zeros_like(law.carry), 0.0)


def chang_palmer(law: TerminalLaw, n: int) -> BinomialStep:
    """Chang and Palmer (2007): tilted so that the strike lies midway between two final nodes."""
    return _tilted(law, n, jnp.zeros_like(law.carry), 0.5)


def optimal_drift(law: TerminalLaw, n: int) -> BinomialStep:
    """Korn and Müller (2010): Chang and Palmer's, from the drift that cancels the 1/n error.

    That error is a quadratic in y = (carry - drift) / deviation. Where it has no root, y makes it
    least.
    """
    d2 = law.d2
    d1 = d2 + law.deviation
    if law.jumps:
        a, b = d1 / 2, (2 - d1 * d2 - d1**2) / 6
        c = (d1**3 + d1 * d2**2 + 2 * d2 - 4 * d1) / 24
        real = b**2 >= 4 * a * c
        smaller_root = b + jnp.where(b < 0, -1, 1) * root(b**2 - 4 * a * c)
        y = jnp.where(real, -2 * c, -b) / jnp.where(real, smaller_root, 2 * a)
    else:
        y = (d1 + d2 + root(18 - 2 * (d1**2 - d1 * d2 + d2**2))) / 6
    return _tilted(law, n, law.carry - y * law.deviation, 0.5)


def _inverted(law: TerminalLaw, n: int, logit: Callable[[Array], Array]) -> BinomialStep:
    """The tree whose final node is above the strike with probability Φ(d₂), and Φ(d₁) in shares.

    `logit(d)` is that of the probability with which over half of n steps go up, for Φ(d).
    """
    cash, shares = logit(law.d2), logit(law.d2 + law.deviation)
    up = jax.nn.log_sigmoid(shares) - jax.nn.log_sigmoid(cash)
    jump = (shares - cash) / 2
    return BinomialStep(law.carry / n + up - jump, jump, jax.nn.sigmoid(cash))


def leisen_reimer(law: TerminalLaw, n: int) -> BinomialStep:
    """Leisen and Reimer (1996), with Peizer and Pratt's second inversion."""

    def logit(d: Array) -> Array:
        z = d * (n + 1 / 6) ** 0.5 / (n + 1 / 3 + 0.1 / (n + 1))
        # 2 artanh(sign(z) √(1 - exp(-z²))), in a form that is smooth at 0 and finite far out
        small = jnp.abs(z) < 1e-4
        far = jnp.where(small, 1.0, z)
        size = far**2 + 2 * jnp.log1p(jnp.sqrt(-jnp.expm1(-(far**2))))
        return jnp.where(small, 2 * z + z**3 / 6, jnp.sign(far) * size)

    return _inverted(law, n, logit)


def joshi(law: TerminalLaw, n: int) -> BinomialStep:
    """Joshi (2010), with four terms of his series, which holds only for d² below about n."""
    k = (n - 1) / 2

    def logit(d: Array) -> Array:
        a = d / 8**0.5
        second = -3 / 8 * a - a**3
        third = 25 / 128 * a + 13 / 12 * a**3 + 5 / 6 * a**5
        fourth = -0.1025 * a - 0.9285 * a**3 - 1.43 * a**5 - 0.5 * a**7
        return 2 * jnp.arctanh(2 * (a + (second + (third + fourth / k) / k) / k) / k**0.5)

    return _inverted(law.near((2 * k) ** 0.5), n, logit)


def trigeorgis(law: TerminalLaw, n: int) -> BinomialStep:
    """Trigeorgis (1991): equal and opposite moves, exact mean and variance of the log."""
    jump = jnp.sqrt(law.deviation**2 / n + (law.mean / n) ** 2)
    return BinomialStep(jnp.zeros_like(jump), jump, 0.5 + law.mean / n / (2 * jump))


def tian_moment(law: TerminalLaw, n: int) -> BinomialStep:
    """Tian (1993): three exact moments of the price."""
    variance = law.deviation**2 / n
    jump = 2 * jnp.arcsinh(jnp.sqrt(jnp.expm1(variance)) / 2)
    up = jnp.expm1(jump - variance) / jnp.expm1(2 * jump)
    return BinomialStep(law.carry / n + variance, jump, up)


class Scheme(NamedTuple):
    """A scheme, and the power of 1/steps at which its European prices converge."""

    formula: Callable[[TerminalLaw, int], BinomialStep]
    order: float = 1.0
    digital_order: float = 0.5
    follows_strike: bool = False
    least_odd_steps: int | None = None

    def steps(self, wanted: int) -> int:
        return wanted if self.least_odd_steps is None else max(wanted | 1, self.least_odd_steps)

    def step(self, law: TerminalLaw, n: int) -> BinomialStep:
        """Without variance, every scheme is the one path that the forward takes."""
        random = law.deviation > 0
        safe = law._replace(
            deviation=jnp.where(random, law.deviation, 0.1), carry=jnp.where(random, law.carry, 0.0)
        )
        step = self.formula(safe.near(_FAR_STRIKE), n)
        certain = law.carry / n, 0.0, 0.5
        return BinomialStep(*(jnp.where(random, a, b) for a, b in zip(step, certain, strict=True)))


SCHEMES = {
    "crr": Scheme(crr),
    "crr-linear": Scheme(crr_linear),
    "rendleman-bartter": Scheme(rendleman_bartter),
    "kyng": Scheme(kyng),
    "tian": Scheme(tian, follows_strike=True),
    "chang-palmer": Scheme(chang_palmer, 1, 1, follows_strike=True),
    "optimal-drift": Scheme(optimal_drift, 1.5, 1.5, follows_strike=True),
    "leisen-reimer": Scheme(leisen_reimer, 2, 2, follows_strike=True, least_odd_steps=1),
    "joshi": Scheme(joshi, 4, 4, follows_strike=True, least_odd_steps=3),
    "trigeorgis": Scheme(trigeorgis),
    "tian-moment": Scheme(tian_moment),
}
