"""Moment matching: a subtree with given moments (Kaut and Wallace, 2003).

The unknowns x are the standardised returns z and the probabilities p of the branches b. They solve

    minimise    ‖W (Σ_b p_b g(z_b) - c)‖² + ‖wishes‖² + ε ‖x - x₀‖²
    subject to  Σ_b p_b z_bi = 0,        Σ_b p_b z_bi z_bj = corr_ij,
                Σ_b p_b z_bi³ = skew_i,  Σ_b p_b z_bi⁴ = kurt_i,

where g are the co-moments that the constraints leave open, c their values under a copula, W brings
them to one size, and x₀ is the start.

1. Every target is the mean of some function of the returns (`problem.py`, `features.py`).
2. The copula gives c (`copulas.py`).
3. From each random start, Adam comes near the constraints, and Gauss-Newton steps meet them.
4. The best of these descends along the constraints (`solvers/manifold.py`). Its derivative is that
   of the conditions for this minimum, by the implicit function theorem.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypedDict, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxtree.calibration.moments.copulas import Copula, GaussianCopula
from jaxtree.calibration.moments.moment_loss import verified
from jaxtree.calibration.moments.problem import MomentMatching
from jaxtree.core.batches import flatten, map_numbers, promote
from jaxtree.core.compilation.programs import in_stages, under_transformation
from jaxtree.core.functions import NodeFunction
from jaxtree.core.rules import Rule, enforce, on_host, rounding, whole_number
from jaxtree.core.solvers import manifold
from jaxtree.core.solvers.manifold import Projection, Vector
from jaxtree.core.threads import one_blas_thread
from jaxtree.core.values import assembled, batch_shape, typed_key
from jaxtree.markets.moments import Moments
from jaxtree.markets.subtree import Subtree

_STEPS = 500
"""The most that the descent towards the co-moments takes; it ends once it has settled."""
_ANCHOR = 1e-5
"""The weight of the distance to the start, beside the co-moments: enough to make the fit unique."""
_ANCHOR_OF_ONE = 0.1
"""The same for one asset, `near` another fit. With less, branches race and swap as the moments
move, and prices ripple so much that a calibration stalls. It would bend a pair's copula."""

_GAUSSIAN = GaussianCopula()
_MOST_UNKNOWNS = 2500
"""Each step factors a square matrix of this size."""


_Rows = TypeVar("_Rows")


class SearchSettings(TypedDict, total=False):
    """The keywords of `fit_subtree` that other fits pass on to it."""

    near: Subtree | None
    equal_probs: bool
    starts: int
    copula: Copula | None


class SubtreeSettings(SearchSettings, total=False):
    wishes: Callable[[Subtree], Array] | None


@one_blas_thread
def fit_subtree(
    moments: Moments,
    branches: int,
    *,
    key: PRNGKeyArray | None = None,
    near: Subtree | None = None,
    equal_probs: bool = False,
    starts: int = 16,
    copula: Copula | None = _GAUSSIAN,
    wishes: Callable[[Subtree], Array] | None = None,
) -> Subtree:
    """A subtree with the given four moments and correlations (Kaut and Wallace, 2003, section 3).

    Adam minimises `moment_loss` from several random starts at once, and Gauss-Newton steps polish
    each. Many subtrees share the same moments, and they give different multi-asset prices. The
    result is the one whose co-moments come nearest to a copula's, and among those the nearest to
    its start. Its derivative in `moments` comes from the implicit function theorem. Other moments
    may favour another start, and the subtree then jumps: to bump or calibrate them, pass `near`.

    Every moment matches to 1e-9 in float64, and to 1e-4 of the kurtosis in float32. Otherwise
    concrete targets raise, and traced ones give NaN.

    Args:
        moments: of one period; see `Moments.per_period`. Batch axes give a batch of subtrees.
        branches: how many. Five suffice for two assets, with free probabilities.
        key: a `jax.random` key. The same key gives the same subtree; an array of keys, a batch.
        near: in place of `key`, one earlier fit to start from, with no search.
        equal_probs: give each branch the same probability, which needs many more branches.
        starts: random starts.
        copula: the reference for each pair's co-moments up to order 5: `GaussianCopula()`,
            `StudentCopula(df)` or `HistoricalCopula(returns)`. None is the paper's plain fit.
        wishes: a function of the subtree whose results should be near 0, as far as moments allow.

    Examples:
        >>> moments = jt.Moments(0.0, std=[0.05, 0.07], skew=-0.5, kurt=4.0, corr=0.5)
        >>> subtree = jt.fit_subtree(moments, branches=10, key=jax.random.key(0))
        >>> print(subtree.returns.shape, subtree.moments().skew)
        (10, 2) [-0.5 -0.5]
    """
    if not isinstance(moments, Moments):
        raise TypeError(f"moments is a {type(moments).__name__}: give Moments(mean, std, ...)")
    branches, starts = whole_number("branches", branches, 2), whole_number("starts", starts)
    if branches * (moments.assets + 1) > _MOST_UNKNOWNS:
        most = _MOST_UNKNOWNS // (moments.assets + 1)
        raise ValueError(f"branches is {branches}: with these assets, give at most {most}")
    moments = promote(moments)
    enforce(_reachable(on_host(moments), branches, equal_probs))
    if copula is not None:
        if not isinstance(copula, Copula):
            raise TypeError(f"copula is {copula!r}: give GaussianCopula(), another copula or None")
        copula.check(moments.assets)
    if near is not None:
        _check_start(near, key, (branches, moments.assets))
        key = jax.random.key(0)  # nothing draws from it
    traced = under_transformation()
    wished = None if wishes is None else _recorded(wishes, moments, branches)
    settings = _FitOptions(branches, bool(equal_probs), starts, traced, wished, near)
    subtree, error, matched = _fit_batch(_FitBatch(settings, moments, typed_key(key)), copula)
    advice = "add branches, " + ("free the probabilities, " if equal_probs else "")
    remedy = (
        f"{branches} branches are too few for these moments, or no distribution has them; "
        f"{advice}or try more starts"
    )
    enforce([Rule("the moment error of the best fit", error, matched, remedy)])
    return subtree


def _recorded(wishes: Callable[[Subtree], Array], moments: Moments, branches: int) -> NodeFunction:
    shapes = {"returns": (branches, moments.assets), "probs": (branches,)}
    arrays = {name: jax.ShapeDtypeStruct(own, moments.std.dtype) for name, own in shapes.items()}
    subtree = assembled(Subtree, **arrays, compounding=moments.compounding)
    return NodeFunction(wishes).recorded_for((subtree,))


def usual_branches(assets: int) -> int:
    """Enough to meet the moments, with unknowns to spare for a copula."""
    return 4 + 3 * assets


def _check_start(near: Subtree, key: PRNGKeyArray | None, shape: tuple[int, int]) -> None:
    if key is not None:
        raise ValueError("the fit has both key and near: give one of them")
    if not isinstance(near, Subtree) or near.returns.shape != shape or near.probs.ndim != 1:
        raise ValueError(f"near must be one Subtree of {shape[0]} branches and {shape[1]} assets")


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


class _FitOptions(eqx.Module):
    branches: int = eqx.field(static=True)
    equal_probs: bool = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    differentiable: bool = eqx.field(static=True)
    wishes: NodeFunction | None
    near: Subtree | None


class _FitBatch(NamedTuple):
    """The targets of a batch of fits. `co_moments` has a row for each, in their flat order."""

    settings: _FitOptions
    moments: Moments
    keys: PRNGKeyArray
    co_moments: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(batch_shape(self.moments), self.keys.shape)

    def each(self, function: Callable[..., _Rows], *rows: Vector | Projection) -> _Rows:
        """`function(problem, key, *row)` for each fit, with the results in rows."""
        keys, settings = jnp.broadcast_to(self.keys, self.shape).ravel(), self.settings
        targets, _ = flatten((self.moments, jnp.zeros(self.shape)))

        def one(index: Array) -> _Rows:
            target = map_numbers(lambda array, _: array[index % len(array)], targets)
            co_moments, *row = jax.tree.map(lambda a: a[index], (self.co_moments, *rows))
            conditions = settings.branches, settings.equal_probs, co_moments, settings.wishes
            return function(MomentMatching(target, *conditions), keys[index], *row)

        return jax.lax.map(one, jnp.arange(len(keys)))


def _find_co_moments(batch: _FitBatch, copula: Copula | None) -> tuple[_FitBatch]:
    if copula is None:
        return (batch,)
    found = batch.each(lambda problem, _: copula.co_moments(problem.target))
    return (batch._replace(co_moments=found),)


def _search(batch: _FitBatch) -> tuple[_FitBatch, tuple[Vector, Projection]]:
    """For each fit, its best start and the root that it leads to."""

    def search(problem: MomentMatching, key: PRNGKeyArray) -> tuple[Vector, Projection]:
        origins = jax.vmap(problem.start)(jax.random.split(key, batch.settings.starts))
        found = jax.vmap(problem.search)(origins)
        losses = jax.vmap(lambda x: problem.soft_loss(problem.misses(x)))(found.x)
        ranks = jnp.where(found.is_exact, jnp.tanh(losses / 1e3) - 1, found.miss)  # exact first
        return jax.tree.map(lambda array: array[jnp.nanargmin(ranks)], (origins, found))

    def follow(problem: MomentMatching, _: PRNGKeyArray) -> tuple[Vector, Projection]:
        assert batch.settings.near is not None
        origin = problem.unknowns(jax.lax.stop_gradient(batch.settings.near))
        return origin, problem.polished(origin)

    start = search if batch.settings.near is None else follow
    return batch, jax.lax.stop_gradient(batch).each(start)


def _refine(batch: _FitBatch, found: tuple[Vector, Projection]) -> tuple[Subtree, Array, Array]:
    def refine(
        problem: MomentMatching, _: PRNGKeyArray, origin: Vector, root: Projection
    ) -> tuple[Subtree, Array, Array]:
        plain = problem.co_moments is None and problem.wishes is None
        is_held = batch.settings.near is not None and problem.wishes is None
        weight = _ANCHOR_OF_ONE if is_held and problem.target.assets == 1 else _ANCHOR
        anchor = manifold.Anchor(origin, 1.0 if plain else weight)
        x = manifold.descend(jax.lax.stop_gradient(problem), anchor, root, _STEPS)
        if batch.settings.differentiable:
            x = manifold.with_implicit_derivative(problem, anchor, x)
        return verified(problem.subtree(x), problem.target)

    rows = batch.each(refine, *found)
    return jax.tree.map(lambda array: array.reshape(batch.shape + array.shape[1:]), rows)


_fit_batch = in_stages(_find_co_moments, _search, _refine)
