"""Recover a volatility curve from American quotes, by gradient steps through the tree."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxtree as jt

knots, true_vols = np.array([0.25, 0.5, 1.0]), np.array([0.32, 0.24, 0.19])
options = jt.Option(jt.Put(np.array([90, 100, 110])[:, None]), knots, jt.American())


def prices(vols):
    market = jt.BlackScholes(100, jt.Curve(knots, vols), rate=0.05)
    return jt.price(options, market, jt.Binomial(100, smooth=True))


quotes, optimiser = prices(true_vols), optax.adam(optax.cosine_decay_schedule(0.05, 400))


@jax.jit
def step(log_vols, state):
    gradient = jax.grad(lambda x: ((prices(jnp.exp(x)) - quotes) ** 2).mean())(log_vols)
    update, state = optimiser.update(gradient, state)
    return optax.apply_updates(log_vols, update), state


log_vols = jnp.log(jnp.full(3, 0.2))
state = optimiser.init(log_vols)
for _ in range(400):
    log_vols, state = step(log_vols, state)
print("fitted", jnp.exp(log_vols), "true", true_vols)
np.testing.assert_allclose(jnp.exp(log_vols), true_vols, atol=1e-3)
