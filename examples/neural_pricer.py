"""Train a network to price American puts, from prices alone and then from their gradients too.

This is the differential machine learning of Huge and Savine (2020). One option's gradient costs
about two prices, and tells the network five more numbers.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxtree as jt

SAMPLES, STEPS, BATCH = 256, 20_000, 64
NAMES = "spot", "maturity", "vol", "rate", "div_yield"
LOW, HIGH = jnp.array([70, 0.1, 0.15, 0.01, 0.0]), jnp.array([130, 2.0, 0.6, 0.08, 0.04])


def american_put(point):
    """The network's inputs run from -1 to 1, and its unit of money is a tenth of the strike."""
    spot, maturity, vol, rate, div_yield = LOW + (HIGH - LOW) * (point + 1) / 2
    option = jt.Option(jt.Put(100), maturity, jt.American())
    market = jt.BlackScholes(spot, vol, rate, div_yield)
    return jt.price(option, market, jt.ExerciseBoundary.fast()) / 10


points = jax.random.uniform(jax.random.key(0), (SAMPLES + 4096, len(NAMES)), minval=-1)
labelled = points, *jax.jit(jax.vmap(jax.value_and_grad(american_put)))(points)
training, fresh = (
    [own[rows] for own in labelled] for rows in (slice(SAMPLES), slice(SAMPLES, None))
)


def squared_errors(network, points, prices, gradients):
    own_prices, own_gradients = jax.vmap(jax.value_and_grad(network))(points)
    return ((own_prices - prices) ** 2).mean(), ((own_gradients - gradients) ** 2).mean(0)


@jax.jit
def errors_after_training(gradient_weight):
    """Both networks have the same start, options and steps."""
    network = eqx.nn.MLP(len(NAMES), "scalar", 48, 2, jax.nn.silu, key=jax.random.key(1))
    weights, layout = eqx.partition(network, eqx.is_array)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))

    def loss(weights, rows):
        batch = (own[rows] for own in training)
        in_prices, in_gradients = squared_errors(eqx.combine(weights, layout), *batch)
        return in_prices + gradient_weight * in_gradients.mean()

    def step(carry, rows):
        weights, state = carry
        updates, state = optimiser.update(jax.grad(loss)(weights, rows), state)
        return (optax.apply_updates(weights, updates), state), None

    batches = jax.random.randint(jax.random.key(2), (STEPS, BATCH), 0, SAMPLES)
    (weights, _), _ = jax.lax.scan(step, (weights, optimiser.init(weights)), batches)
    in_prices, in_gradients = squared_errors(eqx.combine(weights, layout), *fresh)
    return 10 * jnp.sqrt(jnp.append(in_prices, in_gradients * (2 / (HIGH - LOW)) ** 2))


alone, with_gradients = errors_after_training(0.0), errors_after_training(0.5)
print(f"{'error on fresh options':24}{'prices alone':>14}{'with gradients':>16}")
names = "price", *(f"derivative in {name}" for name in NAMES)
for name, before, after in zip(names, alone, with_gradients, strict=True):
    print(f"{name:24}{before:14.4f}{after:16.4f}")
assert with_gradients[0] < 0.04 and (with_gradients < 0.7 * alone).all()
