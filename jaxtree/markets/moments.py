"""Four moments and the correlations of returns, and how they change with the horizon."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.core.compilation.programs import program
from jaxtree.core.rules import Rule, RuleError, enforce, on_host, one_of, rounding
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, as_numbers, per_asset
from jaxtree.markets.correlation import as_correlation, correlation_rules

COMPOUNDINGS = ("discrete", "continuous")


class Moments(Value):
    """Moments of the returns of one or more assets over one horizon; nothing is annualised.

    Args:
        mean, std, skew, kurt: shape (..., assets), or numbers. Kurtosis is 3 for a normal.
        corr: shape (..., assets, assets), one number for every pair, or None for no correlation.
        compounding: "discrete" for returns S'/S - 1, "continuous" for log(S'/S).
    """

    mean: Float[Array, "*batch assets"]
    std: Float[Array, "*batch assets"]
    skew: Float[Array, "*batch assets"]
    kurt: Float[Array, "*batch assets"]
    corr: Float[Array, "*batch assets assets"]
    compounding: str = eqx.field(static=True)

    def __init__(
        self,
        mean: Numbers,
        std: Numbers,
        skew: Numbers,
        kurt: Numbers,
        corr: Numbers | None = None,
        compounding: str = "discrete",
    ) -> None:
        self.mean, self.std, self.skew, self.kurt = per_asset(
            mean=mean, std=std, skew=skew, kurt=kurt
        )
        self.corr = as_correlation(corr, self.mean.shape[-1])
        self.compounding = one_of("compounding", compounding, COMPOUNDINGS)

    @property
    def assets(self) -> int:
        return self.mean.shape[-1]

    def rules(self) -> Iterator[Rule]:
        yield Rule("std", self.std, self.std > 0, "give a positive standard deviation")
        if self.compounding == "discrete":
            yield Rule("mean", self.mean, self.mean > -1, "a discrete return exceeds -1")
        least = self.skew**2 + 1 + 0 * self.kurt
        yield Rule(
            "kurt",
            self.kurt,
            self.kurt >= least * (1 - rounding(least)),
            lambda i: (
                f"no distribution has kurtosis below skewness² + 1 = {least[i]:.6g}; "
                "raise kurt (3 for a normal, not 0) or bring skew nearer 0"
            ),
        )
        yield from correlation_rules(self.corr)

    def per_period(self, n: Numbers) -> "Moments":
        """Moments of one of `n` independent, equal periods that make up this horizon.

        Kaut and Wallace (2003), formulas (1) and (4).
        """
        count = _period_count(n)
        try:
            return self._scaled(count, split=True)
        except RuleError as error:
            raise ValueError(
                f"these moments are not those of {n} independent periods; raise kurt or use fewer "
                f"periods (for one period, {error})"
            ) from None

    def compound(self, n: Numbers) -> "Moments":
        """Moments over `n` independent periods like this one: the inverse of `per_period`."""
        return self._scaled(_period_count(n), split=False)

    def risk_neutral(self, rate: Numbers, horizon: Numbers, div_yield: Numbers = 0.0) -> "Moments":
        """These moments with the mean at which each price grows at `rate - div_yield`.

        Rates are continuous, `horizon` is in years and `div_yield` has shape (..., assets). The
        mean is exact for discrete returns. Four moments of a log return do not fix its forward,
        so there it is right to fourth order; `Subtree.risk_neutral` is always exact.
        """
        mean = _mean_for(self, log_growth(rate, horizon, div_yield))
        return Moments(mean, self.std, self.skew, self.kurt, self.corr, self.compounding)

    def _scaled(self, count: Array, split: bool) -> "Moments":
        return Moments(*_scale(split, self, count), self.compounding)


def log_growth(rate: Numbers, horizon: Numbers, div_yield: Numbers) -> Array:
    """The log of forward over spot, of shape (..., assets)."""
    rate, horizon = as_numbers("rate", rate), as_numbers("horizon", horizon)
    return _log_growth(rate, horizon, as_numbers("div_yield", div_yield, 1))


@program
def _log_growth(rate: Array, horizon: Array, div_yield: Array) -> Array:
    return (rate[..., None] - div_yield) * horizon[..., None]


@program
def _mean_for(m: Moments, growth: Array) -> Array:
    if m.compounding == "discrete":
        return jnp.expm1(growth)
    return growth - m.std**2 / 2 - m.skew * m.std**3 / 6 - (m.kurt - 3) * m.std**4 / 24


def _period_count(n: Numbers) -> Array:
    count = as_numbers("n", n)
    enforce([Rule("n", on_host(count), on_host(count) > 0, "give a positive number of periods")])
    return count


@program
def _scale(split: bool, m: Moments, count: Array) -> tuple[Array, Array, Array, Array, Array]:
    scale = _multiply if m.compounding == "discrete" else _add
    return scale(m, (1 / count if split else count)[..., None])


def _add(m: Moments, n: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Log returns add, and so do their cumulants."""
    return m.mean * n, m.std * jnp.sqrt(n), m.skew / jnp.sqrt(n), 3 + (m.kurt - 3) / n, m.corr


def _multiply(m: Moments, n: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Gross returns multiply, so their raw moments are raised to the power n.

    Raw moments all lie near 1, and central ones taken from them cancel badly. So for a gross
    return Y of mean 1, we carry only what each raw moment adds to the lower ones:
    E[Y²] = 1 + v, E[Y³] = (1 + v)³(1 + b) and E[Y⁴] = (1 + v)⁶(1 + b)⁴(1 + c).
    Each of v, b and c compounds as a return does.
    """

    def compound(x: Array, n: Array = n) -> Array:
        return jnp.expm1(n * jnp.log1p(x))

    def third(v: Array) -> tuple[Array, Array]:
        """The third central moment is `offset + slope * b`."""
        return v**2 * (3 + v), (1 + v) ** 3

    def fourth(v: Array, b: Array) -> tuple[Array, Array]:
        """The fourth central moment is `offset + slope * c`."""
        a = 1 + v
        lognormal = v**2 * (a**4 + 2 * a**3 + 3 * a**2 - 3)
        skewed = 4 * a**3 * b * v * (3 + 3 * v + v**2) + a**6 * b**2 * (6 + 4 * b + b**2)
        return lognormal + skewed, a**6 * (1 + b) ** 4

    def outer(x: Array) -> Array:
        return x[..., :, None] * x[..., None, :]

    spread = m.std / (1 + m.mean)
    v = spread**2
    offset, slope = third(v)
    b = (m.skew * spread**3 - offset) / slope
    offset, slope = fourth(v, b)
    c = (m.kurt * v**2 - offset) / slope
    covariance = compound(m.corr * outer(spread), n[..., None])

    mean, v, b, c = compound(m.mean), compound(v), compound(b), compound(c)
    spread = jnp.sqrt(v)
    offset, slope = third(v)
    skew = (offset + slope * b) / spread**3
    offset, slope = fourth(v, b)
    kurt = (offset + slope * c) / v**2
    corr = jnp.where(jnp.eye(m.assets, dtype=bool), 1.0, covariance / outer(spread))
    return mean, spread * (1 + mean), skew, kurt, corr
