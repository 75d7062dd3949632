"""Learn to hedge a sold American put on Heston's paths, where every trade costs money.

This is the deep hedging of Buehler, Gonon, Teichmann and Wood (2019). The delta hedge to beat has
the model's own delta at each path's spot and variance, and the holder exercises when that pays.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.ndimage import map_coordinates

import jaxtree as jt

STRIKE, LIFE, DATES, COST, LEVEL = 100, 0.25, 20, 0.003, 0.9
PATHS, BATCH, STEPS = 2**15, 512, 500
times = np.linspace(0, LIFE, DATES + 1)


def heston(variance=0.04):
    return jt.Heston(100, variance, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7, rate=0.05)


# Each solve gives every spot, so one for each date and volatility fills the whole table.
spots, vols = np.linspace(50, 140, 181), np.linspace(0.02, 0.62, 11)
puts = jt.Option(jt.Put(STRIKE), (LIFE - times)[:, None], jt.American())
table = jt.value_function(puts, heston(vols**2), spots, method=jt.HestonGrid(96, 12, 24))


@jax.jit
def episodes(key):
    """Each array has shape (paths, dates). Money is discounted to today."""
    paths = jt.simulate(heston(), times, PATHS, key=key, drift=0.08)
    spot, vol = paths.prices[..., 0], jnp.sqrt(paths.variances[..., 0])
    places = [
        jnp.broadcast_to(jnp.arange(DATES + 1.0), spot.shape),
        jnp.interp(vol, vols, jnp.arange(len(vols))),
        jnp.interp(spot, spots, jnp.arange(len(spots))),
    ]
    value, delta = (map_coordinates(own[:, :, 0], places, 1, "nearest") for own in table)
    payoff = jnp.maximum(STRIKE - spot, 0)
    ends = ((payoff > 0) & (value < payoff + 1e-3)).at[:, -1].set(True)
    is_alive = ends.cumsum(1) == 0
    paid = jnp.take_along_axis(paths.discounts * payoff, ends.argmax(1)[:, None], 1)[:, 0]
    features = jnp.stack([delta, 10 * jnp.log(spot / STRIKE), 5 * vol - 1, places[0] / DATES], -1)
    return features, is_alive, paths.discounts * spot, value[:, 0] - paid


def profits(policy, features, is_alive, stock, unhedged):
    """`policy(features, holding)` gives the next holding. It is sold when the option ends."""

    def trade(holding, today):
        holding = jax.vmap(policy)(today[0], holding) * today[1]
        return holding, holding

    dated = features.swapaxes(0, 1), is_alive.T
    held = jax.lax.scan(trade, jnp.zeros_like(unhedged), dated)[1].T
    costs = COST * stock * abs(jnp.diff(held, axis=1, prepend=0))
    return unhedged + (held[:, :-1] * jnp.diff(stock, axis=1)).sum(1) - costs.sum(1)


def delta_hedge(features, holding):
    return features[0]


def learned_hedge(network):
    return lambda features, holding: features[0] + 0.2 * network(jnp.append(features, holding))


@eqx.filter_jit
def step(network, state, training, rows):
    def loss(network):
        batch = (own[rows] for own in training)
        return jt.expected_shortfall(profits(learned_hedge(network), *batch), LEVEL)

    updates, state = optimiser.update(eqx.filter_grad(loss)(network), state)
    return eqx.apply_updates(network, updates), state


training, fresh = episodes(jax.random.key(0)), episodes(jax.random.key(1))
network = eqx.nn.MLP(5, "scalar", 24, 2, key=jax.random.key(2))
optimiser = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))
state = optimiser.init(eqx.filter(network, eqx.is_array))
for rows in np.random.default_rng(0).integers(PATHS, size=(STEPS, BATCH)):
    network, state = step(network, state, training, rows)

print(f"{'on fresh paths':16}{'mean':>8}{'deviation':>11}{'shortfall':>11}")
shortfalls = {}
for name, policy in {"delta hedge": delta_hedge, "learned hedge": learned_hedge(network)}.items():
    found = eqx.filter_jit(profits)(policy, *fresh)
    shortfalls[name] = jt.expected_shortfall(found, LEVEL)
    print(f"{name:16}{found.mean():8.3f}{found.std():11.3f}{shortfalls[name]:11.3f}")
assert shortfalls["learned hedge"] < 0.85 * shortfalls["delta hedge"]
