"""Train a network to give a local volatility, from the prices of American puts alone.

The pricer stands between the network's output and the loss.
"""

import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxtree as jt

STEPS = 500
times, levels = np.array([0.25, 0.5, 0.75, 1.0]), np.geomspace(50, 170, 24)
features = np.stack(np.broadcast_arrays(times[:, None] - 0.6, 4 * np.log(levels / 100)), axis=-1)
true_vols = (0.26 - 0.06 * times[:, None]) * (levels / 100) ** -0.8
options = jt.Option(jt.Put(np.linspace(80, 115, 8)[:, None]), times, jt.American())


def prices(vols, method=None):
    return jt.price(options, jt.LocalVol(100, times, levels, vols, rate=0.04), method)


def vols_of(network):
    return 0.2 * jnp.exp(jax.vmap(jax.vmap(network))(features))


def loss(network):
    return ((prices(vols_of(network), jt.Grid(64, 16)) - quotes) ** 2).mean()


@eqx.filter_jit
def step(network, state):
    update, state = optimiser.update(eqx.filter_grad(loss)(network), state)
    return eqx.apply_updates(network, update), state


quotes, optimiser = prices(true_vols), optax.adam(optax.cosine_decay_schedule(0.02, STEPS))
network = eqx.nn.MLP(2, "scalar", 16, 2, jnp.tanh, key=jax.random.key(0))
network, state = step(network, optimiser.init(eqx.filter(network, eqx.is_array)))
start = time.perf_counter()
for _ in range(STEPS):
    network, state = step(network, state)
jax.block_until_ready(state)
print(f"{(time.perf_counter() - start) / STEPS * 1e3:.0f} ms a step, for {quotes.size} options")

miss = abs(prices(vols_of(network)) - quotes).max()
error = abs(vols_of(network) - true_vols)[:, (levels > 80) & (levels < 115)].max()
print(f"prices within {miss:.3f}; the local volatility within {error:.4f} among the strikes")
assert miss < 0.03 and error < 0.01
