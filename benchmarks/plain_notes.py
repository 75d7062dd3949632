"""An autocallable by plain simulation in NumPy, straight from its definition."""

import jax
import numpy as np


def flat(market):
    """A step of `MultiBlackScholes`, which is exact."""
    vol, growth = np.asarray(market.vol)[:, None], np.asarray(market.growth_rate)[:, None]
    return lambda prices, _, dt, scores: (
        prices * np.exp((growth - vol**2 / 2) * dt + vol * dt**0.5 * scores)
    )


def euler(market):
    """A step of a `Correlated` of `LocalVol`s without dividends, at the volatility of its start."""
    legs = [jax.tree.map(np.asarray, leg) for leg in market.markets]

    def step(prices, start, dt, scores):
        moved = []
        for leg, price, score in zip(legs, prices, scores, strict=True):
            row = min(np.searchsorted(leg.times, start + dt / 2), len(leg.times) - 1)
            before, after = leg.carry(np.array([start, start + dt]))
            vol = np.interp(price * np.exp(-before), leg.levels[row], leg.vols[row])
            moved.append(price * np.exp(after - before + vol * (dt**0.5 * score - vol * dt / 2)))
        return np.array(moved)

    return step


def simulate(terms, market, step, paths, substeps=1, seed=0):
    """For each path: its payments, discounted; the fixing of its call, or -1; whether it loses."""
    rng, spots = np.random.default_rng(seed), np.asarray(market.spots)[:, None]
    factor, prices = np.linalg.cholesky(np.asarray(market.corr)), np.repeat(spots, paths, 1)
    reference = np.reshape(terms.get("reference", spots), (-1, 1))
    fixings, notional, protection = terms["fixings"], terms["notional"], terms["protection_level"]
    calls, start = np.broadcast_to(terms["autocall_level"], len(fixings)), 0.0
    paid, called = np.zeros(paths), np.full(paths, -1)
    missed, breached = terms.get("missed_coupons", 0), np.full(paths, terms.get("breached", False))
    for index, time in enumerate(fixings):
        for done in range(substeps):
            dt, scores = (time - start) / substeps, factor @ rng.standard_normal(prices.shape)
            prices = step(prices, start + done * dt, dt, scores)
        worst, start = (prices / reference).min(0), time
        money = notional * np.exp(float(market.log_discount(np.array(time)))) * (called < 0)
        pays, ends = worst >= terms["coupon_level"], worst >= calls[index]
        paid += money * (pays * terms["coupon"] * (1 + missed) + ends)
        missed = (missed + 1) * (~pays & terms["memory"])
        called[ends & (called < 0)] = index
        if terms["protection"] == "fixings" or index == len(fixings) - 1:
            breached |= worst <= protection
    repaid = np.where(breached, np.minimum(worst, 1), 1)
    return paid + money * (called < 0) * repaid, called, (called < 0) & (repaid < 1)
