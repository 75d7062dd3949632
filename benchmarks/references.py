"""Prices by plain NumPy methods that share nothing with the library's own."""

import numpy as np
from scipy import signal, stats


def extreme_law(times, vol, growth, side, points=40_001):
    """Logs of the highest (`side` 1) or lowest price at `times` over the spot, and their chances.

    The extreme is the first step, and then the better of 0 and the extreme of the later ones.
    """
    reach = 8 * vol * times[-1] ** 0.5 + abs(growth) * times[-1]
    x, middle = np.linspace(-reach, reach, points), points // 2
    chances = (np.arange(points) == middle) * 1.0
    for step in np.diff(times, prepend=0)[::-1]:
        chances[middle] += chances[:middle].sum()
        chances[:middle] = 0
        if step > 0:
            kernel = stats.norm.pdf(x, side * (growth - vol**2 / 2) * step, vol * step**0.5)
            chances = signal.fftconvolve(chances, kernel / kernel.sum(), "same")
    return side * x, chances


def american_floating_lookback_put(spot, maturity, vol, rate, div_yield):
    """Continuous, by the tree in maximum over price of Cheuk and Vorst (1997), extrapolated."""

    def on_a_tree(steps):
        dt = maturity / steps
        up = np.exp(vol * dt**0.5)
        p = (np.exp((rate - div_yield) * dt) - 1 / up) / (up - 1 / up)
        gain = up ** np.arange(int(8 * steps**0.5)) - 1
        values = gain
        for _ in range(steps):
            nearer, further = np.r_[values[0], values[:-1]], np.r_[values[1:], gain[-1] * up]
            held = np.exp(-rate * dt) * (p * up * nearer + (1 - p) / up * further)
            values = np.maximum(held, gain)
        return spot * values[0]

    counts = np.array([1000, 4000, 16000])  # the error is a series in one over their root
    return np.polyfit(counts**-0.5, [on_a_tree(steps) for steps in counts], 2)[-1]


def bermudan_asian(is_call, strike, times, spot, vol, rate, points=2001, early=True):
    """Three fixings with exercise on each: by Black's formula for the last, and else by sums."""
    side, z = 1 if is_call else -1, np.linspace(-7, 7, points)
    weights, steps = stats.norm.pdf(z) / stats.norm.pdf(z).sum(), np.diff(times, prepend=0)
    growth = [np.exp((rate - vol**2 / 2) * step + vol * step**0.5 * z) for step in steps]
    first = spot * growth[0][:, None]
    second, discounts = first * growth[1], np.exp(-rate * steps)
    forward, needed = second / discounts[2], 3 * strike - first - second
    deviation = vol * steps[2] ** 0.5
    d1 = np.log(forward / np.maximum(needed, 1e-300)) / deviation + deviation / 2
    last = forward * stats.norm.cdf(side * d1) - needed * stats.norm.cdf(side * (d1 - deviation))
    if not early:
        return discounts.prod() * side * weights @ last @ weights / 3
    values = np.maximum(discounts[2] * side * last / 3, side * ((first + second) / 2 - strike))
    values = np.maximum(discounts[1] * values @ weights, side * (first[:, 0] - strike))
    return discounts[0] * values @ weights


def put_on_the_least(strike, maturity, spots, vols, corr, rate, div_yield):
    """Given their one common factor, the prices are independent. The put sums P(least < level)."""
    factor, weights = np.polynomial.hermite_e.hermegauss(80)
    shares, widths = np.polynomial.legendre.leggauss(200)
    levels, deviations = strike * (shares + 1) / 2, np.asarray(vols) * maturity**0.5
    means = np.log(spots) + (rate - div_yield) * maturity - deviations**2 / 2
    scores = (means - np.log(levels)[:, None]) / deviations + corr**0.5 * factor[:, None, None]
    all_above = weights @ stats.norm.cdf(scores / (1 - corr) ** 0.5).prod(-1) / weights.sum()
    return np.exp(-rate * maturity) * strike / 2 * widths @ (1 - all_above)


def call_with_a_dividend(spot, strike, maturity, vol, rate, time, amount):
    """European: Black and Scholes's price, summed over the log of what the dividend leaves."""
    mean, before = np.log(spot) + (rate - vol**2 / 2) * time, vol * time**0.5
    after, cost = vol * (maturity - time) ** 0.5, strike * np.exp(-rate * (maturity - time))
    logs = np.linspace(-30, mean + before**2 + 9 * before, 40_001)
    left, d1 = np.exp(logs), (logs - np.log(cost)) / after + after / 2
    calls = left * stats.norm.cdf(d1) - cost * stats.norm.cdf(d1 - after)
    density = stats.norm.pdf(np.log(left + amount), mean, before) * left / (left + amount)
    return np.exp(-rate * time) * np.trapezoid(calls * density, logs)


def american_put_on_a_subtree(spot, strike, discount, growth, probs, periods):
    """Three branches, with a node for each count of the first two."""
    values = None
    for period in range(periods, -1, -1):
        i, j = np.ogrid[: period + 1, : period + 1]
        gain = strike - spot * growth[0] ** i * growth[1] ** j * growth[2] ** (period - i - j)
        later = [] if values is None else [values[1:, :-1], values[:-1, 1:], values[:-1, :-1]]
        values = np.maximum(gain, discount * sum(p * v for p, v in zip(probs, later, strict=False)))
    return values[0, 0]
