"""Large one-period trees by the heuristic of Høyland, Kaut and Wallace (2003).

A sample z, with a row for each asset, goes through two transforms in turn until both hold:

    z ← L L_z⁻¹ z,                             L and L_z the Cholesky factors of the target
                                               correlations and of the sample's
    z_i ← a_i + b_i z_i + c_i z_i² + d_i z_i³  Fleishman's cubic, with asset i's four moments
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, PRNGKeyArray

from jaxtree.calibration.moments.cubic import cubic, fit_cubic
from jaxtree.calibration.moments.moment_loss import verified
from jaxtree.core.batches import each_element, promote
from jaxtree.core.compilation.programs import program
from jaxtree.core.numerics import matmul
from jaxtree.core.rules import Rule, enforce, whole_number
from jaxtree.core.solvers import factors
from jaxtree.core.threads import one_blas_thread
from jaxtree.markets.moments import Moments
from jaxtree.markets.subtree import Subtree


@one_blas_thread
def match_scenarios(
    moments: Moments, scenarios: int, *, key: PRNGKeyArray, rounds: int = 30
) -> Subtree:
    """Equally likely scenarios with the given moments, for thousands of them and dozens of assets.

    From a normal sample, a Cholesky transform sets the correlations and a cubic of each asset sets
    its four moments. Each disturbs the other a little, so they take turns for `rounds` rounds.
    Precision, errors and batches are as in `fit_subtree`. It is differentiable through the rounds.

    Examples:
        >>> moments = jt.Moments(0.0, std=[0.05, 0.07], skew=-0.5, kurt=4.0, corr=0.5)
        >>> scenarios = jt.match_scenarios(moments, 1000, key=jax.random.key(0))
        >>> print(scenarios.returns.shape, scenarios.moments().kurt.round(2))
        (1000, 2) [4. 4.]
    """
    if not isinstance(moments, Moments):
        raise TypeError(f"moments is a {type(moments).__name__}: give Moments(mean, std, ...)")
    count = whole_number("scenarios", scenarios, moments.assets + 4)
    subtree, error, matched = _match(count, whole_number("rounds", rounds), promote(moments), key)
    if moments.compounding == "discrete":
        lowest = error[..., 1]
        remedy = "a price would fall below 0; use compounding='continuous' or a shorter horizon"
        enforce([Rule("the lowest return", lowest, ~(lowest <= -1), remedy)])
    remedy = "add rounds or scenarios; if that does not help, no cubics reach these moments"
    enforce([Rule("the moment error", error[..., 0], matched, remedy)])
    return subtree


@program
def _match(
    count: int, rounds: int, moments: Moments, key: PRNGKeyArray
) -> tuple[Subtree, Array, Array]:
    def one(m: Moments) -> tuple[Subtree, Array, Array]:
        probs, wanted = jnp.full(count, 1 / count, m.mean.dtype), factors.cholesky(m.corr)

        def shaped(x: Array, skew: Array, kurt: Array) -> Array:
            return cubic(fit_cubic(x, probs, skew, kurt), x)

        @jax.checkpoint
        def one_round(z: Array, _: None) -> tuple[Array, None]:
            z = z - z.mean(1, keepdims=True)
            current = jnp.linalg.cholesky(matmul(z, z.T) / count)
            z = matmul(wanted, solve_triangular(current, z, lower=True))
            return jax.vmap(shaped)(z, m.skew, m.kurt), None

        start = jax.random.normal(key, (m.assets, count), jnp.float32).astype(probs.dtype)
        z, _ = jax.lax.scan(one_round, start, length=rounds)
        returns = m.mean + m.std * z.T
        subtree, error, matched = verified(Subtree(returns, probs, m.compounding), m)
        return subtree, jnp.stack([error, jax.lax.stop_gradient(returns).min()]), matched

    return each_element(one, moments)
