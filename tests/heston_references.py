"""Independent prices under Heston's model and under jumps, and seeded markets to try them on."""

import itertools

import numpy as np
import QuantLib as ql
from scipy import integrate, stats

from tests import quantlib

NAMES = ("v0", "kappa", "theta", "sigma", "rho")


def heston_function(v0, kappa, theta, sigma, rho, life):
    """The characteristic function, as Gatheral (2006, chapter 2) writes it."""

    def function(u):
        beta = kappa - 1j * rho * sigma * u
        d = np.sqrt(beta**2 + sigma**2 * (u**2 + 1j * u))
        g, decay = (beta - d) / (beta + d), np.exp(-d * life)
        level = (beta - d) * life - 2 * np.log((1 - g * decay) / (1 - g))
        today = (beta - d) * (1 - decay) / (1 - g * decay)
        return np.exp((kappa * theta * level + v0 * today) / sigma**2)

    return function


def call_by_quadrature(function, forward, strike):
    """Undiscounted, by QUADPACK's rule for oscillating integrands."""

    def part(take, weight, low, high):
        def integrand(u):
            return take(function(u - 0.5j)) / (u**2 + 0.25)

        settings = {"weight": weight, "wvar": np.log(forward / strike), "limit": 2000}
        return integrate.quad(integrand, low, high, epsabs=1e-13, full_output=1, **settings)[0]

    panels = itertools.pairwise([0, *2.0 ** np.arange(-1, 24)])
    total = sum(part(np.real, "cos", *ends) - part(np.imag, "sin", *ends) for ends in panels)
    return forward - np.sqrt(forward * strike) * total / np.pi


def merton_series(spot, strike, life, vol, rate, intensity, mean, std):
    """A call, and a digital call of 1."""
    counts = np.arange(400)[:, None]
    growth = counts * (mean + std**2 / 2) - intensity * life * np.expm1(mean + std**2 / 2)
    forward, deviation = (
        spot * np.exp(rate * life + growth),
        np.sqrt(vol**2 * life + counts * std**2),
    )
    d2 = np.log(forward / strike) / deviation - deviation / 2
    weights = np.exp(-rate * life) * stats.poisson.pmf(counts, intensity * life)
    calls = forward * stats.norm.cdf(d2 + deviation) - strike * stats.norm.cdf(d2)
    return (weights * calls).sum(0), (weights * stats.norm.cdf(d2)).sum(0)


def quantlib_process(spot, v0, kappa, theta, sigma, rho, rate=0.0, div_yield=0.0):
    curves, quote = map(quantlib.curve, (rate, div_yield)), ql.QuoteHandle(ql.SimpleQuote(spot))
    return ql.HestonProcess(*curves, quote, v0, kappa, theta, sigma, rho)


def draw(seed, count, wide=False):
    """Heston's numbers and a life, each with shape (count, 1). Most break Feller's condition."""
    rng = np.random.default_rng(seed)

    def logs(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), (count, 1)))

    if wide:
        rho = np.sin(rng.uniform(-1, 1, (count, 1)) * np.pi / 2)  # which gathers near ±1
        numbers = logs(0.03, 1.5) ** 2, logs(0.02, 20), logs(0.05, 1) ** 2, logs(0.03, 4), rho
        return numbers, logs(1 / 365, 30)
    rho = rng.uniform(-0.95, 0.5, (count, 1))
    numbers = logs(0.08, 0.7) ** 2, logs(0.2, 8), logs(0.12, 0.6) ** 2, logs(0.1, 1.8), rho
    return numbers, logs(0.02, 5)


def deviation(numbers, life):
    v0, kappa, theta, *_ = numbers
    return np.sqrt(theta * life - (v0 - theta) * np.expm1(-kappa * life) / kappa)
