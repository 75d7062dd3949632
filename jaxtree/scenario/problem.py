"""A subtree as a vector of unknowns, and the conditions on it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxtree.core.numerics import einsum
from jaxtree.distributions.moments import Moments
from jaxtree.distributions.subtree import Subtree
from jaxtree.scenario.copulas import asset_pairs, feature_weights, features
from jaxtree.scenario.moment_loss import moment_residuals
from jaxtree.solvers import manifold
from jaxtree.solvers.manifold import Vector

_ADAM_STEPS, _POLISH_STEPS = 300, 150


class Problem(eqx.Module):
    """The unknowns are standardised returns, then the logits of the probabilities.

    The `target` must be met. The `co_moments`, and what `wishes` measures, should be come near.
    """

    target: Moments
    branches: int = eqx.field(static=True)
    equal_probs: bool = eqx.field(static=True, default=False)
    co_moments: Array | None = None
    wishes: Callable[[Subtree], Array] | None = None

    def start(self, key: PRNGKeyArray) -> Vector:
        """Heavy-tailed random returns and equal probabilities."""
        shape = self.branches, self.target.assets
        # Drawn in float32, so that a key means the same start in either precision.
        z = jnp.sinh(jax.random.normal(key, shape, jnp.float32).astype(self.target.mean.dtype) / 2)
        return jnp.pad(2 * z.ravel(), (0, 0 if self.equal_probs else self.branches))

    def decode(self, x: Vector) -> tuple[Array, Array]:
        m, split = self.target, self.branches * self.target.assets
        z = x[:split].reshape(self.branches, m.assets)
        if m.compounding == "discrete":
            ruin = -(1 - 1e-6 + m.mean) / m.std
            z = z + jax.nn.softplus(4 * (ruin - z)) / 4  # the identity, until z nears -100%
        logits = jnp.zeros(self.branches, x.dtype) if self.equal_probs else x[split:]
        return z, jax.nn.softmax(logits)

    def subtree(self, x: Vector) -> Subtree:
        z, probs = self.decode(x)
        return Subtree(self.target.mean + self.target.std * z, probs, self.target.compounding)

    def residuals(self, x: Vector) -> Array:
        return moment_residuals(*self.decode(x), self.target)

    def regret(self, x: Vector) -> Array:
        """The sum of the squared misses of what should only be come near."""
        regret = jnp.zeros((), x.dtype)
        if self.co_moments is not None:
            (z, probs), pairs = self.decode(x), np.stack(asset_pairs(self.target.assets), axis=1)
            misses = einsum("b,bpf->pf", probs, features(z[:, pairs])) - self.co_moments
            regret += ((misses * feature_weights(self.target.kurt[pairs])) ** 2).sum() / len(pairs)
        if self.wishes is not None:
            regret += (self.wishes(self.subtree(x)) ** 2).sum()
        return regret

    def search(self, x: Vector) -> Vector:
        """From a start to a subtree that meets the target, if one is within reach."""
        import optax  # only tracing needs it, which a cached fit skips

        adam = optax.adam(optax.cosine_decay_schedule(0.15, _ADAM_STEPS, 0.05), b2=0.95)
        gradient = jax.grad(
            lambda x: (self.residuals(x) ** 2).sum() + 0.01 * jnp.log1p(self.regret(x))
        )

        def step(state: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], None]:
            x, adam_state = state
            update, adam_state = adam.update(gradient(x), adam_state)
            return (optax.apply_updates(x, update), adam_state), None

        (x, _), _ = jax.lax.scan(step, (x, adam.init(x)), length=_ADAM_STEPS)
        return manifold.project(self.residuals, x, _POLISH_STEPS)

    def is_exact(self, x: Vector) -> Array:
        return jnp.linalg.norm(self.residuals(x)) <= 256 * jnp.finfo(x.dtype).eps
