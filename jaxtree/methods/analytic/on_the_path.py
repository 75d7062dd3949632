"""European geometric Asians (Kemna and Vorst, 1990) and continuous lookbacks.

The lookbacks are those of Goldman, Sosin and Gatto (1979) and of Conze and Viswanathan (1991).
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Threshold
from jaxtree.contracts.statistics import Extreme, Statistic
from jaxtree.core.numerics import larger, normal_cdf, normal_pdf, root
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.methods.analytic.barrier import scaled_cdf
from jaxtree.methods.analytic.black import black

PIECES = 4096
"""A continuous average is taken at so many dates, which changes its variance by 3e-8 of itself."""

_NEXT_TO_NO_DRIFT = 0.05
"""Below it, the quotient in `_overshoot` loses digits, and four points integrate its slope."""
_GAUSS = np.polynomial.legendre.leggauss(4)


def obstacle(option: Option, market: BlackScholes) -> str | None:
    path = option.statistic
    if path is None or path.linear:
        return "this payoff on the path"
    if option.exercise.early or option.barriers:
        return "a payoff on the path with early exercise or a barrier"
    if path.side:
        return None if path.dates is None and market.flat else "this lookback"
    proportional = market.dividends is None or market.dividends.model == "proportional"
    return None if proportional else "a geometric average with cash dividends"


def value(payoff: Threshold, path: Statistic, market: BlackScholes, maturity: Array) -> Array:
    mean = _lookback if isinstance(path, Extreme) else _geometric
    return jnp.exp(market.log_discount(maturity)) * mean(payoff, path, market, maturity)  # type: ignore[arg-type]


def _geometric(payoff: Threshold, path: Statistic, market: BlackScholes, maturity: Array) -> Array:
    """The average is lognormal, and so is its ratio to the last price."""
    times, counts = path.times_and_counts(maturity, PIECES)
    past, past_count = path.past_or(1.0)
    shares = counts / (counts.sum(0) + past_count)

    def log_forward(times: Array) -> Array:
        return jnp.log(market.spot) + market.ex_dividend_map(times, maturity).log_scale

    variances = market.variance(times)
    log_mean = (shares * (log_forward(times) - variances / 2)).sum(0)
    log_mean += (1 - shares.sum(0)) * jnp.log(past)
    to_come = jnp.cumsum(shares[::-1], 0)[::-1]
    variance = (shares * (2 * to_come - shares) * variances).sum(0)
    forward = jnp.exp(log_mean + variance / 2)
    if not path.floating:
        return black(payoff, forward, root(variance))
    variance += market.variance(maturity) - 2 * (shares * variances).sum(0)
    exchange = payoff._replace(strike=forward, cash=-payoff.side * forward)
    return black(exchange, jnp.exp(log_forward(maturity)), root(variance))


def _lookback(payoff: Threshold, path: Extreme, market: BlackScholes, maturity: Array) -> Array:
    spot, side, carry = market.spot, path.side, market.carry(maturity)
    so_far = spot if path.past is None else path.pick(path.past, spot)
    deviation = larger(jnp.finfo(spot.dtype).eps ** 0.75, root(market.variance(maturity)))

    def extreme(least: Array) -> Array:
        """The mean of the more extreme of `least` and the prices to come."""
        least = larger(1e-12 * spot, least)
        vanilla = Threshold(least, side, side, -side * least, False, None)
        beyond = black(vanilla, spot * jnp.exp(carry), deviation)
        return least + side * (beyond + spot * _overshoot(side, least / spot, carry, deviation))

    if path.floating:  # the other side pays nothing
        gain = spot * jnp.exp(carry) - extreme(so_far)
        return jnp.where(payoff.side * side < 0, payoff.side * gain, 0.0)
    bounded = extreme(path.pick(so_far, payoff.strike))
    return side * (bounded - jnp.where(payoff.side * side > 0, payoff.strike, extreme(so_far)))


def _overshoot(side: int, ratio: Array, carry: Array, deviation: Array) -> Array:
    """What the extreme adds to a vanilla whose strike is `ratio` times the spot, for a spot of 1.

    The formula divides a difference by the drift. Near no drift, its slope is integrated instead.
    """
    distance, drift = -jnp.log(ratio) / deviation, carry / deviation
    near = jnp.abs(drift) * (1 + jnp.abs(distance) + deviation) < _NEXT_TO_NO_DRIFT

    def terms(drift: Array) -> tuple[Array, Array]:
        forward = scaled_cdf(drift * deviation, side * (distance + drift + deviation / 2))
        return forward, scaled_cdf(-2 * drift * distance, side * (distance - drift + deviation / 2))

    points, weights = (jnp.asarray(a[:, None], drift.dtype) for a in _GAUSS)
    small = jnp.where(near, drift, 0.0) * (points + 1) / 2
    score = distance + deviation / 2
    slopes = jnp.exp(small * deviation) * (
        side * deviation * normal_cdf(side * (score + small)) + normal_pdf(score + small)
    ) + jnp.exp(-2 * small * distance) * (
        2 * side * distance * normal_cdf(side * (score - small)) + normal_pdf(score - small)
    )
    far = jnp.where(near, 1.0, drift)
    quotient = side * jnp.subtract(*terms(far)) / far
    return deviation / 2 * jnp.where(near, (weights * slopes).sum(0) / 2, quotient)
