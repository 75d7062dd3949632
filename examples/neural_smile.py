"""Train a network to give the smile, with a tree between its output and the loss."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxtree as jt

STEPS = 600
rng = np.random.default_rng(0)
strikes, maturities = rng.uniform(80, 115, 128), rng.uniform(0.2, 1.0, 128)
features = jnp.stack([np.log(strikes / 100) * 5, maturities], axis=1)
true_vols = 0.22 - 0.05 * features[:, 0] + 0.04 * features[:, 0] ** 2 / maturities**0.5
options = jt.Option(jt.Put(strikes), maturities, jt.American())


def tree_layer(vols):
    return jt.price(options, jt.BlackScholes(100, vols, 0.04), jt.Binomial(48, "kyng", smooth=True))


def vols_of(network):
    return 0.25 * jnp.exp(jax.vmap(network)(features))


quotes, optimiser = tree_layer(true_vols), optax.adam(optax.cosine_decay_schedule(0.02, STEPS))


@eqx.filter_jit
def step(network, state):
    gradient = eqx.filter_grad(lambda n: ((tree_layer(vols_of(n)) - quotes) ** 2).mean())(network)
    update, state = optimiser.update(gradient, state)
    return eqx.apply_updates(network, update), state


network = eqx.nn.MLP(2, "scalar", 16, 2, jnp.tanh, key=jax.random.key(0))
state = optimiser.init(eqx.filter(network, eqx.is_array))
for _ in range(STEPS):
    network, state = step(network, state)
error = jnp.sqrt(((vols_of(network) - true_vols) ** 2).mean())
print(f"volatility RMSE {error:.4f}, learnt from prices alone")
assert error < 0.005
