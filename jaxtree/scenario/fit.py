"""Finding a subtree with given moments."""

import functools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from jaxtree.core import manifold
from jaxtree.core.batches import flatten, length, map_numbers, promote
from jaxtree.core.manifold import Vector
from jaxtree.core.rules import Rule, enforce, on_host, rounding, satisfied, whole_number
from jaxtree.core.values import all_rules, batch_shape
from jaxtree.distributions.moments import Moments
from jaxtree.distributions.subtree import Subtree
from jaxtree.scenario.moment_loss import moment_error, moment_residuals

_ADAM_STEPS, _POLISH_STEPS, _DESCENT_STEPS = 100, 150, 200
_MOST_UNKNOWNS = 2500


def fit_subtree(
    moments: Moments,
    branches: int,
    *,
    key: PRNGKeyArray,
    equal_probs: bool = False,
    starts: int = 16,
) -> Subtree:
    """A subtree with the given four moments and correlations (Kaut and Wallace, 2003, section 3).

    Adam minimises `moment_loss` from several random starts at once, and Gauss-Newton steps polish
    each. Many subtrees share the same moments; the result is the one nearest to the first start
    that matched. That makes it a smooth function of `moments`, whose derivative comes from the
    implicit function theorem.

    Every moment matches to 1e-9 in float64, and to 1e-4 of the kurtosis in float32. Otherwise
    concrete targets raise, and traced ones give NaN.

    Args:
        moments: of one period; see `Moments.per_period`. Batch axes give a batch of subtrees.
        branches: how many. Five suffice for two assets, with free probabilities.
        key: a `jax.random` key. The same key gives the same subtree.
        equal_probs: give each branch the same probability, which needs many more branches.
        starts: random starts.
    """
    if not isinstance(moments, Moments):
        raise TypeError(f"moments is a {type(moments).__name__}: give Moments(mean, std, ...)")
    branches, starts = whole_number("branches", branches, 2), whole_number("starts", starts)
    if branches * (moments.assets + 1) > _MOST_UNKNOWNS:
        most = _MOST_UNKNOWNS // (moments.assets + 1)
        raise ValueError(f"branches is {branches}: with these assets, give at most {most}")
    moments = promote(moments)
    enforce(_reachable(on_host(moments), branches, equal_probs))
    subtree, error, matched = _fit_batch(moments, key, branches, bool(equal_probs), starts)
    advice = "add branches, " + ("free the probabilities, " if equal_probs else "")
    remedy = (
        f"{branches} branches are too few for these moments, or no distribution has them; "
        f"{advice}or try more starts"
    )
    enforce([Rule("the moment error of the best fit", error, matched, remedy)])
    return subtree


def _reachable(m: Moments, branches: int, equal_probs: bool) -> Iterator[Rule]:
    """Necessary conditions, which name the cause better than a failed search can."""
    xp, slack = m.corr.__array_namespace__(), rounding(m.kurt)
    rank = (xp.linalg.eigvalsh(m.corr) > slack).sum(-1)
    yield Rule(
        "branches",
        branches,
        branches > rank,
        lambda i: f"too few; {rank[i]} independent assets need at least {rank[i] + 1} branches",
    )
    if branches == 2:
        two_point = m.kurt <= (m.skew**2 + 1) * (1 + slack)
        remedy = "too few; two branches force kurtosis = skewness² + 1, so give 3 or more"
        yield Rule("branches", branches, two_point, remedy)
    if equal_probs:
        yield Rule(
            "branches",
            branches,
            m.kurt <= (branches - 2 + 1 / (branches - 1)) * (1 + slack),
            lambda i: (
                f"too few; with equal probabilities a kurtosis of {m.kurt[i]:.4g} needs at least "
                f"{int(np.ceil(m.kurt[i])) + 2} branches; add branches or free the probabilities"
            ),
        )
    if m.compounding == "discrete":
        spread = m.std / (1 + m.mean)
        least = spread - 1 / spread + 0 * m.skew
        yield Rule(
            "skew",
            m.skew,
            m.skew > least,
            lambda i: (
                f"returns above -100% with this mean and std have skewness above {least[i]:.4g}; "
                "raise skew, lower std or use compounding='continuous'"
            ),
        )


class _Problem(eqx.Module):
    """One fit. The unknowns are standardised returns, then the logits of the probabilities."""

    target: Moments
    branches: int = eqx.field(static=True)
    equal_probs: bool = eqx.field(static=True)

    def start(self, key: PRNGKeyArray) -> Vector:
        """Heavy-tailed random returns and equal probabilities."""
        shape = self.branches, self.target.assets
        # Drawn in float32, so that a key means the same start in either precision.
        z = jax.random.t(key, 6.0, shape, jnp.float32).astype(self.target.mean.dtype)
        return jnp.pad(z.ravel(), (0, 0 if self.equal_probs else self.branches))

    def decode(self, x: Vector) -> tuple[Array, Array]:
        m, split = self.target, self.branches * self.target.assets
        z = x[:split].reshape(self.branches, m.assets)
        if m.compounding == "discrete":
            ruin = -(1 + m.mean) / m.std
            z = z + jax.nn.softplus(4 * (ruin - z)) / 4  # the identity, until z nears -100%
        logits = jnp.zeros(self.branches, x.dtype) if self.equal_probs else x[split:]
        return z, jax.nn.softmax(logits)

    def residuals(self, x: Vector) -> Array:
        return moment_residuals(*self.decode(x), self.target)

    def subtree(self, x: Vector) -> Subtree:
        z, probs = self.decode(x)
        return Subtree(self.target.mean + self.target.std * z, probs, self.target.compounding)

    def search(self, x: Vector) -> Vector:
        adam = optax.adam(0.05)
        gradient = jax.grad(lambda x: (self.residuals(x) ** 2).sum())

        def step(state: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], None]:
            x, adam_state = state
            update, adam_state = adam.update(gradient(x), adam_state)
            return (optax.apply_updates(x, update), adam_state), None

        (x, _), _ = jax.lax.scan(step, (x, adam.init(x)), length=_ADAM_STEPS)
        return manifold.project(self.residuals, x, _POLISH_STEPS)


def _fit(problem: _Problem, key: PRNGKeyArray, starts: int) -> tuple[Subtree, Array, Array]:
    fixed = jax.lax.stop_gradient(problem)
    origins = jax.vmap(fixed.start)(jax.random.split(key, starts))
    found = jax.vmap(fixed.search)(origins)
    misses = jnp.linalg.norm(jax.vmap(fixed.residuals)(found), axis=-1)
    exact = 64 * jnp.finfo(misses.dtype).eps
    best = jnp.argmin(jnp.maximum(jnp.nan_to_num(misses, nan=jnp.inf), exact))

    def distance(x: Vector) -> Array:
        return ((x - origins[best]) ** 2).sum() / 2

    x = manifold.descend(distance, fixed.residuals, found[best], _DESCENT_STEPS)
    error = moment_error(fixed.subtree(x), fixed.target)
    matched = error <= (1e-9 if x.dtype == jnp.float64 else 1e-4 * fixed.target.kurt.max())
    matched &= satisfied(all_rules(flatten((fixed.target, fixed.subtree(x)))))[0]
    subtree = problem.subtree(manifold.with_implicit_derivative(distance, problem.residuals, x))
    poison = jnp.where(matched, 1, jnp.nan).astype(x.dtype)
    return jax.tree.map(lambda array: array * poison, subtree), error, matched


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _fit_batch(
    moments: Moments, key: PRNGKeyArray, branches: int, equal_probs: bool, starts: int
) -> tuple[Subtree, Array, Array]:
    def fit(target: Moments) -> tuple[Subtree, Array, Array]:
        return _fit(_Problem(target, branches, equal_probs), key, starts)

    shape = batch_shape(moments)
    if not shape:
        return fit(moments)
    size = length(moments)
    flat = map_numbers(lambda a, _: jnp.broadcast_to(a, (size, *a.shape[1:])), flatten(moments))
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), jax.lax.map(fit, flat))
