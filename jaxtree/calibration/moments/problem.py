"""The optimisation problem of `fit.py`: a subtree as a vector of unknowns, and its residuals."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtree.calibration.moments import features
from jaxtree.core.numerics import computed_once, larger, matmul
from jaxtree.core.solvers import manifold
from jaxtree.core.solvers.manifold import Vector
from jaxtree.markets.moments import Moments
from jaxtree.markets.subtree import Subtree

_ADAM_STEPS, _POLISH_STEPS = 300, 150
"""Adam need only come near a root, from where Gauss-Newton steps end as soon as they meet it."""


class MomentMatching(eqx.Module):
    """Each branch in turn has its standardised returns, and then the logit of its probability.

    The `target` must be met. The `co_moments`, and what `wishes` measures, should be come near.
    `misses` lists those of the target first, so without the other two it is a set of equations.
    """

    target: Moments
    branches: int = eqx.field(static=True)
    equal_probs: bool = eqx.field(static=True, default=False)
    co_moments: Array | None = None
    wishes: Callable[[Subtree], Array] | None = None

    @property
    def equations(self) -> "MomentMatching":
        return MomentMatching(self.target, self.branches, self.equal_probs)

    @property
    def equation_count(self) -> int:
        return len(features.moment_features(self.target.assets).powers)

    def start(self, key: PRNGKeyArray) -> Vector:
        """Heavy-tailed random returns and equal probabilities."""
        shape = self.branches, self.target.assets
        # Drawn in float32, so that a key means the same start in either precision.
        z = jnp.sinh(jax.random.normal(key, shape, jnp.float32).astype(self.target.mean.dtype) / 2)
        return jnp.pad(2 * z, ((0, 0), (0, 0 if self.equal_probs else 1))).ravel()

    def unknowns(self, subtree: Subtree) -> Vector:
        """A start with the shape of `subtree`, whatever its mean and deviation."""
        own = subtree.moments()
        z, logits = (subtree.returns - own.mean) / own.std, jnp.log(larger(1e-30, subtree.probs))
        rows = z if self.equal_probs else jnp.column_stack([z, logits - logits.mean()])
        return rows.ravel().astype(self.target.mean.dtype)

    def subtree(self, x: Vector) -> Subtree:
        rows, m = x.reshape(self.branches, -1), self.target
        return Subtree(m.mean + m.std * self._returns(rows), self._probs(rows), m.compounding)

    def misses(self, x: Vector) -> Array:
        rows = x.reshape(self.branches, -1)
        means = matmul(self._probs(rows), self._branch_misses(rows))
        return means if self.wishes is None else jnp.concatenate([means, self._wished(x)])

    def jacobian(self, x: Vector) -> Float[Array, "misses unknowns"]:
        jacobian = self._jacobian_of_means(x)
        if self.wishes is None:
            return jacobian
        return jnp.concatenate([jacobian, jax.jacrev(self._wished)(x)])

    def hessian(self, x: Vector, weights: Array) -> Float[Array, "unknowns unknowns"]:
        """Of `weights @ misses(x)`: a block for each branch, less what normalising adds."""
        rows, term = x.reshape(self.branches, -1), self._term(x)
        own, wished = jnp.split(computed_once(weights), [len(self._features.powers)])
        slope = jax.grad(lambda row: matmul(term(row), own))
        blocks, slopes = jax.vmap(jax.jacfwd(lambda row: (slope(row),) * 2, has_aux=True))(rows)
        diagonal = np.eye(self.branches, dtype=bool)[:, None, :, None]
        hessian = jnp.where(diagonal, blocks[:, :, None], 0).reshape(len(x), len(x))
        if not self.equal_probs:
            on_logits = jnp.pad(self._probs(rows)[:, None], ((0, 0), (self.target.assets, 0)))
            cross = slopes.reshape(-1, 1) * on_logits.ravel()
            hessian -= cross + cross.T
        if self.wishes is not None:
            hessian += jax.hessian(lambda x: matmul(self._wished(x), wished))(x)
        return hessian

    def soft_loss(self, misses: Array) -> Array:
        """The sum of the squared misses of what should only be come near."""
        return (misses[self.equation_count :] ** 2).sum()

    def search(self, x: Vector) -> manifold.Projection:
        """From a start to a subtree that meets the target, if one is within reach."""
        import optax  # only tracing needs it, which a cached fit skips

        adam = optax.adam(optax.cosine_decay_schedule(0.15, _ADAM_STEPS, 0.05), b2=0.95)

        def loss(x: Vector) -> Array:
            misses = self.misses(x)
            return (misses[: self.equation_count] ** 2).sum() + jnp.log1p(
                self.soft_loss(misses)
            ) / 100

        def step(
            state: tuple[Vector, optax.OptState], _: None
        ) -> tuple[tuple[Vector, optax.OptState], None]:
            x, adam_state = state
            update, adam_state = adam.update(jax.grad(loss)(x), adam_state)
            return (jax.tree.map(jnp.add, x, update), adam_state), None

        (x, _), _ = jax.lax.scan(step, (x, adam.init(x)), length=_ADAM_STEPS)
        return self.polished(x)

    def polished(self, x: Vector) -> manifold.Projection:
        return manifold.project(self.equations, x, _POLISH_STEPS)

    @property
    def _features(self) -> features.Features:
        moments = features.moment_features(self.target.assets)
        if self.co_moments is None:
            return moments
        return moments.joined(features.pair_features(self.target.assets))

    def _returns(self, rows: Array) -> Array:
        m = self.target
        z = rows[..., : m.assets]
        if m.compounding == "continuous":
            return z
        ruin = -(1 - 1e-6 + m.mean) / m.std
        return z + jax.nn.softplus(4 * (ruin - z)) / 4  # the identity, until z nears -100%

    def _logits(self, rows: Array) -> Array:
        return jnp.zeros_like(rows[..., 0]) if self.equal_probs else rows[..., -1]

    def _probs(self, rows: Array) -> Array:
        return jax.nn.softmax(self._logits(rows))

    def _branch_misses(self, rows: Array) -> Array:
        means, weights = features.moment_means(self.target)
        if self.co_moments is not None:
            means = jnp.concatenate([means, self.co_moments.ravel()])
            weights = jnp.concatenate([weights, features.pair_weights(self.target.kurt)])
        return weights * (self._features(self._returns(rows)) - means)

    def _term(self, x: Vector) -> Callable[[Array], Array]:
        """A function of one branch's unknowns, whose derivatives at `x` are those of the means.

        Differentiating it for all branches at once takes a pass for each asset, not each unknown.
        """
        rows = x.reshape(self.branches, -1)
        means = matmul(self._probs(rows), self._branch_misses(rows))
        log_total = jax.nn.logsumexp(self._logits(rows))
        return lambda row: (
            jnp.exp(self._logits(row) - log_total) * (self._branch_misses(row) - means)
        )

    def _jacobian_of_means(self, x: Vector) -> Array:
        by_branch = jax.vmap(jax.jacfwd(self._term(x)))(x.reshape(self.branches, -1))
        # Laid out by unknown, which is how the solver's products read it.
        return by_branch.mT.reshape(len(x), -1).T

    def _wished(self, x: Vector) -> Array:
        assert self.wishes is not None
        return jnp.ravel(self.wishes(self.subtree(x)))
