"""Chains from known models, priced without jaxtree."""

import datetime
import itertools

import numpy as np
import pandas as pd
from scipy.linalg import solve_banded
from scipy.special import ndtr

TODAY = datetime.date(2026, 1, 5)


def frame(days, strikes, prices, half_spread, spot):
    """`prices(strikes, sides, life)`, quoted in whole cents around the true price."""
    parts = []
    for day in days:
        own = strikes(day / 365)
        strike, side = np.tile(own, 2), np.repeat([1, -1], len(own))
        true = prices(strike, side, day / 365)
        mid, half = np.round(true, 2), np.round(half_spread(true, day / 365), 2)
        columns = {
            "date": TODAY.isoformat(),
            "expiry": (TODAY + datetime.timedelta(day)).isoformat(),
            "type": np.where(side > 0, "call", "put"),
            "strike": strike,
            "bid": np.round(np.maximum(mid - half, 0), 2),
            "ask": np.round(mid + half, 2),
            "underlying_price": spot,
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def black(forward, strike, deviation, side):
    score = np.log(forward / strike) / deviation + deviation / 2
    return side * (forward * ndtr(side * score) - strike * ndtr(side * (score - deviation)))


def shifted_lognormal(shift=60.0, vol=0.15, rate=0.03, days=(14, 30, 61, 91, 182, 273, 365)):
    """The price plus `shift` is lognormal. The yield is the rate, so that it has no drift."""

    def prices(strike, side, life):
        return np.exp(-rate * life) * black(100 + shift, strike + shift, vol * life**0.5, side)

    return frame(days, lambda _: np.arange(30, 190, 2.5), prices, lambda p, _: 0.01 + 0 * p, 100.0)


def before_an_event(jump, vol=0.3, days=(7, 14, 30, 61, 91, 182)):
    """In ten days the price moves by the share `jump`, up or down with even chances."""

    def prices(strike, side, life):
        moves = (-jump, jump) if life > 10 / 365 else (0,)
        return np.mean([black(100 * (1 + m), strike, vol * life**0.5, side) for m in moves], axis=0)

    return frame(days, lambda _: np.arange(50, 160, 2.5), prices, lambda p, _: 0.01 + 0 * p, 100.0)


def americans(strike, side, life, spot, rate, borrow, dividends, vol, nodes=500, steps=120):
    """Crank and Nicolson's steps on the price. `rate(t)` and `vol(price, t)` are functions."""
    width = vol(spot, 0) * life**0.5
    prices = spot * np.exp(width * np.sinh(np.linspace(-3.1, 2.3, nodes)))
    down, up = np.diff(prices)[:-1], np.diff(prices)[1:]
    gain = side * (prices[:, None] - strike)
    cell = np.gradient(prices)[:, None]
    values = np.where(abs(gain) < cell / 2, (gain + cell / 2) ** 2 / (2 * cell), gain * (gain > 0))
    paid = {time: amount for time, amount in dividends if time <= life}
    for end, start in itertools.pairwise(sorted({0.0, life, *paid}, reverse=True)):
        if end in paid:
            dropped = [np.interp(prices - paid[end], prices, own) for own in values.T]
            values = np.maximum(np.transpose(dropped), gain)
        count = max(16, round(steps * ((end - start) / life) ** 0.5))
        times = end - (end - start) * np.linspace(0, 1, count + 1) ** 2
        push = 0 * values  # what keeps the values above the gain (Ikonen and Toivanen, 2004)
        for later, now in itertools.pairwise(times):
            t, half, inner = (now + later) / 2, (later - now) / 2, prices[1:-1]
            variance, drift = (vol(inner, t) * inner) ** 2, (rate(t) - borrow) * inner
            below = np.pad((variance - drift * up) / (down * (down + up)), 1)
            above = np.pad((variance + drift * down) / (up * (down + up)), 1)
            own = -below - above - rate(t)
            change = own[:, None] * values + below[:, None] * np.roll(values, 1, 0)
            change += above[:, None] * np.roll(values, -1, 0)
            bands = [-half * np.roll(above, 1), 1 - half * own, -half * np.roll(below, -1)]
            held = solve_banded((1, 1), bands, values + half * (change + 2 * push))
            values = np.maximum(held - 2 * half * push, gain)
            push = np.maximum(0, push + (gain - held) / (2 * half))
    near = np.argsort(abs(prices - spot))[:3]
    return np.polyfit(prices[near] - spot, values[near], 2)[-1]


FUND_DAYS = (1, 2, 3, 4, 7, 8, 9, 10, 11, 18, 25, 32, 39, 46, 74, 85, 102, 130, 165, 176, 193, 256)
FUND_DAYS += (268, 347, 360, 375, 438, 529, 711, 893)
FUND_DIVIDENDS = [((74 + 91 * k) / 365, 1.5 + 0.1 * (k % 4)) for k in range(10)]


def index_fund(days=FUND_DAYS, strikes=70, dividends=FUND_DIVIDENDS):
    """At 450, with a skew, a falling rate from 5.4%, and ex-dates on some expiries."""

    def vol(price, time):
        return (0.13 + 0.05 * np.tanh(2 * time)) * np.clip((price / 450) ** -1.8, 0.55, 4)

    def prices(strike, side, life):
        return americans(
            strike, side, life, 450, lambda t: 0.054 - 0.007 * t, -0.002, dividends, vol
        )

    def listed(life):
        return np.unique(np.round(450 * np.exp(np.linspace(-1, 0.55, strikes) * 0.7 * life**0.5)))

    def half_spread(price, life):
        return 0.01 + price * (0.001 + 0.004 * min(life, 1))

    return frame(days, listed, prices, half_spread, 450.0)
