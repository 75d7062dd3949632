"""A plain fine grid in the log price, in NumPy, that shares nothing with `jaxtree.Grid`.

Explicit steps on even nodes, a spline across each dividend, and Richardson's rule for exercise.
"""

import numpy as np
from scipy.interpolate import CubicSpline


def american(is_call, spot, strike, maturity, vol, rate, dividends, nodes=600, width=None):
    """Price, delta and gamma. `dividends` are (time, amount); `width` fixes the nodes for bumps."""
    width = width or 5.5 * vol * maturity**0.5 + 0.1
    x = np.linspace(-width, width, 2 * nodes + 1)
    prices, h = spot * np.exp(x), width / nodes
    side = 1 if is_call else -1
    payoff = np.maximum(side * (prices - strike), 0)
    around = prices * np.exp(h * (np.arange(64)[:, None] - 31.5) / 64)
    values = np.maximum(side * (around - strike), 0).mean(0)
    due = sorted((t, d) for t, d in dividends if t <= maturity)
    for (start, _), (end, amount) in reversed(
        list(zip([(0, 0), *due], [*due, (maturity, 0)], strict=True))
    ):
        if amount:
            dropped = np.log(np.maximum(prices - amount, prices[0]) / spot)
            values = np.maximum(CubicSpline(x, values)(dropped), payoff)
        steps = int(np.ceil((end - start) / h**2 * (width / 5) ** 2 / maturity * 1.2))
        for _ in range(steps):
            dt = (end - start) / steps
            spread, drift = vol**2 * dt / h**2 / 2, (rate - vol**2 / 2) * dt / h / 2
            down, middle, up = values[:-2], values[1:-1], values[2:]
            held = middle + spread * (up - 2 * middle + down) + drift * (up - down)
            values = np.maximum(np.r_[values[0], held * np.exp(-rate * dt), values[-1]], payoff)
    down, middle, up = values[nodes - 1 : nodes + 2]
    slope, curvature = (up - down) / (2 * h), (up - 2 * middle + down) / h**2
    return np.array([middle, slope / spot, (curvature - slope) / spot**2])


def greeks(is_call, spot, strike, maturity, vol, rate, dividends, nodes=600):
    """Price, delta, gamma, theta, vega and rho, the last three by central differences."""
    width = 5.5 * vol * maturity**0.5 + 0.1

    def at(elapsed=0.0, more_vol=0.0, more_rate=0.0):
        sooner = [(t - elapsed, d) for t, d in dividends]
        market = vol + more_vol, rate + more_rate, sooner
        return american(is_call, spot, strike, maturity - elapsed, *market, nodes, width)

    bumps = {"elapsed": 2e-4, "more_vol": 1e-3, "more_rate": 5e-4}
    slopes = [(at(**{k: h})[0] - at(**{k: -h})[0]) / (2 * h) for k, h in bumps.items()]
    return np.array([*at(), *slopes])
