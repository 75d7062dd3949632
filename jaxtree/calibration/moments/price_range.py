"""How far a price can move while the moments stay the same."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxtree.calibration.moments.problem import MomentMatching
from jaxtree.contracts.option import Option
from jaxtree.core.batches import flatten, map_numbers, promote
from jaxtree.core.compilation.programs import program
from jaxtree.core.rules import whole_number
from jaxtree.core.solvers import manifold
from jaxtree.core.solvers.manifold import Projection, Vector
from jaxtree.core.values import batch_shape
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.markets.subtree import Subtree
from jaxtree.methods.method import Method
from jaxtree.pricing.evaluate import recorded
from jaxtree.pricing.price import price

_CLIMBERS = 4
"""The starts that follow the gradient, on each side. One alone may end at a local extreme."""


class PriceRange(NamedTuple):
    """The extreme prices that `price_range` found, and the subtrees that give them."""

    low: Array
    high: Array
    low_subtree: Subtree
    high_subtree: Subtree


def price_range(
    option: Option,
    market: ScenarioMarket,
    method: Method | None = None,
    *,
    key: PRNGKeyArray,
    starts: int = 256,
    steps: int = 100,
) -> PriceRange:
    """The lowest and highest price found among subtrees with the moments of the market's own.

    Random plain fits are priced. The lowest and highest few then follow the price's gradient
    through the tree, along the set of subtrees that match. This is a search, not a proven bound.

    Args:
        market: with one repeated subtree, whose number of branches is kept. Neither it nor the
            option may be a batch.
        starts: random fits.
        steps: gradient steps from each of the extreme ones.

    Examples:
        >>> subtree = jt.Subtree([-0.1, -0.02, 0.02, 0.06], [0.1, 0.3, 0.4, 0.2])
        >>> call, market = jt.Option(jt.Call(100), 1.0), jt.ScenarioMarket(100, subtree, 2)
        >>> found = jt.price_range(call, market, key=jax.random.key(0), starts=16, steps=20)
        >>> bool(found.low < jt.price(call, market) < found.high)
        True
    """
    if not isinstance(market, ScenarioMarket) or not isinstance(market.subtree, Subtree):
        raise ValueError("price_range needs a ScenarioMarket with one repeated Subtree")
    if any(size != 1 for size in batch_shape((option, market))):
        raise ValueError("price_range takes one option and one market, not a batch")
    price(option, market, method)  # raises for what cannot be priced
    option, market = recorded((option, market), market)
    option, market = map_numbers(lambda array, _: array[0], flatten(promote((option, market))))
    starts, steps = whole_number("starts", starts, _CLIMBERS), whole_number("steps", steps)
    return _search(method, starts, steps, *jax.lax.stop_gradient((option, market)), key)


@program
def _search(
    method: Method | None,
    starts: int,
    steps: int,
    option: Option,
    market: ScenarioMarket,
    key: PRNGKeyArray,
) -> PriceRange:
    import optax  # only tracing needs it, which a cached search skips

    assert isinstance(market.subtree, Subtree)
    problem = MomentMatching(market.subtree.moments(), market.subtree.branches)

    def value(x: Vector) -> Array:
        return price(option, dataclasses.replace(market, subtree=problem.subtree(x)), method)

    found = jax.vmap(lambda key: problem.search(problem.start(key)))(jax.random.split(key, starts))
    values = jnp.where(found.is_exact, jax.lax.map(value, found.x), jnp.nan)
    adam = optax.adam(optax.cosine_decay_schedule(0.2, steps, 0.02), b1=0.7)

    def climb(start: tuple[Projection, Array]) -> tuple[Array, Vector]:
        root, sign = start

        def step(
            state: tuple[Projection, optax.OptState], _: None
        ) -> tuple[tuple[Projection, optax.OptState], tuple[Array, Vector]]:
            root, adam_state = state
            height, slope = jax.value_and_grad(lambda x: sign * value(x))(root.x)
            update, adam_state = adam.update(-manifold.along(problem, root.x, slope), adam_state)
            trial = manifold.project(problem, root.x + update, 30)  # type: ignore[operator]
            height = jnp.where(root.is_exact & jnp.isfinite(height), height, -jnp.inf)
            kept = jax.tree.map(functools.partial(jnp.where, trial.is_exact), trial, root)
            return (kept, adam_state), (height, root.x)

        _, (heights, points) = jax.lax.scan(step, (root, adam.init(root.x)), length=steps)
        return heights.max(), points[heights.argmax()]

    signs = jnp.repeat(jnp.array([-1, 1], values.dtype), _CLIMBERS)
    chosen = jnp.concatenate([jnp.argsort(sign * values)[:_CLIMBERS] for sign in (1, -1)])
    heights, points = jax.lax.map(climb, (jax.tree.map(lambda array: array[chosen], found), signs))

    own_price = price(option, market, method)

    def extreme(sign: int) -> tuple[Array, Subtree]:
        own, best = sign * own_price, jnp.where(signs == sign, heights, -jnp.inf)
        subtree = problem.subtree(points[best.argmax()])
        subtree = jax.tree.map(
            functools.partial(jnp.where, best.max() > own), subtree, market.subtree
        )
        return sign * jnp.maximum(best.max(), own), subtree

    (low, low_subtree), (high, high_subtree) = extreme(-1), extreme(1)
    return PriceRange(low, high, low_subtree, high_subtree)
