"""Fit a skewed two-asset scenario tree to prices of baskets and of American rainbows, by optax.

The gradient passes through `FullTree` and through the fit of its subtree.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxtree as jt

jax.config.update("jax_enable_x64", True)
PERIODS, STEPS = 4, 200
strikes = np.array([85.0, 100.0, 115.0])[:, None]
baskets = jt.Basket([[1, 0], [0, 1], [0.5, 0.5]])
options = [
    jt.Option(jt.Call(strikes, baskets), 0.5),
    jt.Option(jt.Call(strikes, jt.Min()), 0.5, jt.American()),
]


def prices(p):
    moments = jt.Moments(0.0, p["std"] / 10, p["skew"], 4.0, p["corr"])
    subtree = jt.fit_subtree(moments.per_period(PERIODS), 10, key=jax.random.key(0), starts=2)
    market = jt.ScenarioMarket(100.0, subtree, PERIODS)
    return jnp.concatenate([jt.price(o, market, jt.FullTree()).ravel() for o in options])


# Deviations are in tenths, so that all the parameters are of one size.
truth = {"std": jnp.array([1.2, 1.7]), "skew": jnp.array([-0.5, -0.2]), "corr": jnp.array(0.6)}
optimiser = optax.adam(optax.cosine_decay_schedule(0.05, STEPS), b1=0.7)


@jax.jit
def step(p, state, quotes):
    model, pull_back = jax.vjp(prices, p)
    update, state = optimiser.update(pull_back(model - quotes)[0], state)
    return optax.apply_updates(p, update), state, model


fitted = {"std": jnp.array([1.5, 1.5]), "skew": jnp.zeros(2), "corr": jnp.array(0.3)}
truth, fitted = jax.tree.map(np.asarray, (truth, fitted))
state = optimiser.init(fitted)
*_, quotes = step(truth, state, np.zeros(12))
start = time.perf_counter()
for _ in range(STEPS):
    fitted, state, _ = step(fitted, state, quotes)
jax.block_until_ready(fitted)
print(f"{(time.perf_counter() - start) / STEPS * 1e3:.0f} ms a step")
for name, value in truth.items():
    print(name, "fitted", fitted[name], "true", value)
    np.testing.assert_allclose(fitted[name], value, atol=0.03)
