"""Hedge a call on the best of three assets with the gradient of its price."""

import jax
import numpy as np

import jaxtree as jt

vols, corr = np.array([0.2, 0.3, 0.25]), np.array([[1, 0.5, 0.2], [0.5, 1, 0.4], [0.2, 0.4, 1]])
payoff, maturity, dates, paths = jt.Call(100, on=jt.Max()), 0.5, 50, 500


@jax.jit
def values_and_deltas(spots, life):
    def value(spots):
        market = jt.MultiBlackScholes(spots, vols, corr)
        return jt.price(jt.Option(payoff, life), market, jt.Lattice(12, smooth=True))

    return jax.vmap(jax.value_and_grad(value))(spots)


rng, step = np.random.default_rng(0), maturity / dates
spots = np.full((paths, 3), 100.0)
premium = hedge = values_and_deltas(spots, maturity)[0]
for date in range(dates):
    _, deltas = values_and_deltas(spots, maturity - date * step)
    shocks = rng.multivariate_normal(np.zeros(3), corr, paths)
    moved = spots * np.exp(vols * step**0.5 * shocks - vols**2 * step / 2)
    hedge, spots = hedge + (deltas * (moved - spots)).sum(1), moved

naked, hedged = premium - payoff(spots), hedge - payoff(spots)
print(f"premium {premium[0]:.2f}; deviation {naked.std():.2f}, hedged {hedged.std():.2f}")
assert hedged.std() < 0.12 * naked.std() and abs(hedged.mean()) < 0.2
