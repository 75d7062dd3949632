"""Fit a skewed two-asset scenario tree to prices of baskets and American rainbows, by optax.

The unknowns are the returns and probabilities of the subtree, and the gradient passes through
`FullTree`. The fitted tree then has the skews and the correlation of the one that made the quotes.
Spare branches make a local minimum rare, and a start that ends in one is followed by another.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxtree as jt

PERIODS, BRANCHES, STARTS, STEPS, LIFE, RATE = 4, 16, 4, 600, 0.5, 0.04
TOLERANCE = 0.03
strikes = np.linspace(75, 125, 7)[:, None]
options = [
    jt.Option(jt.Put(strikes, jt.Basket([[1, 0], [0, 1], [0.5, 0.5]])), LIFE),
    jt.Option(jt.Put(strikes, jt.Min()), LIFE, jt.American()),
]


def subtree_of(unknowns):
    scores, logits = unknowns
    subtree = jt.Subtree(0.06 * scores, jax.nn.softmax(logits), "continuous")
    return subtree.risk_neutral(RATE, LIFE / PERIODS)


def prices(subtree):
    market = jt.ScenarioMarket(100.0, subtree, PERIODS, RATE)
    return jnp.concatenate([jt.price(option, market, jt.FullTree()).ravel() for option in options])


@jax.jit
def step(unknowns, state):
    gradient = jax.grad(lambda u: ((prices(subtree_of(u)) - quotes) ** 2).mean())(unknowns)
    update, state = optimiser.update(gradient, state)
    return optax.apply_updates(unknowns, update), state


truth = jt.Moments(0.0, [0.12, 0.17], [-0.5, -0.3], 3.6, 0.6, "continuous")
hidden = jt.fit_subtree(truth.per_period(PERIODS), 8, key=jax.random.key(0), copula=None)
quotes = prices(hidden.risk_neutral(RATE, LIFE / PERIODS))

optimiser = optax.adam(optax.cosine_decay_schedule(0.2, STEPS), b2=0.95)
for key in jax.random.split(jax.random.key(1), STARTS):
    unknowns = jax.random.normal(key, (BRANCHES, 2)), jnp.zeros(BRANCHES)
    unknowns, state = jax.block_until_ready(step(unknowns, optimiser.init(unknowns)))
    start = time.perf_counter()
    for _ in range(STEPS):
        unknowns, state = step(unknowns, state)
    jax.block_until_ready(unknowns)
    milliseconds = (time.perf_counter() - start) / STEPS * 1e3
    fitted = subtree_of(unknowns)
    miss = abs(prices(fitted) - quotes).max()
    print(f"{milliseconds:.0f} ms a step, for {len(quotes)} options; prices within {miss:.3f}")
    if miss < TOLERANCE:
        break

found = fitted.moments().compound(PERIODS)
print(f"std {found.std}, skew {found.skew}, corr {found.corr[0, 1]:.3f}")
assert miss < TOLERANCE
np.testing.assert_allclose(found.std, truth.std, rtol=0.02)
np.testing.assert_allclose(found.skew, truth.skew, atol=0.05)
np.testing.assert_allclose(found.corr, truth.corr, atol=0.03)
