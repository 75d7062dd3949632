"""The verb `expectation`: Kyng's lattice as a quadrature rule."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.payoffs import FunctionPayoff
from jaxtree.core.functions import with_functions_recorded
from jaxtree.core.numerics import capped_exp, root
from jaxtree.core.rules import Rule, enforce, on_host, rounding, whole_number
from jaxtree.core.slices import Runner
from jaxtree.core.solvers import factors
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers
from jaxtree.methods.lattice import european
from jaxtree.methods.lattice.axes import BinomialAxis
from jaxtree.methods.tuning import Size, count, fits, too_large


def expectation(
    function: Callable[[Array], Array],
    mean: Numbers,
    cov: Numbers,
    steps: int,
    *,
    lognormal: bool = False,
    force: bool = False,
) -> Array:
    """E f(X) for a normal vector X, or E f(exp X), on (steps + 1)ⁿ nodes (Kyng, 2005, section 5).

    The nodes match the mean and covariance exactly. For a smooth `function` the error falls as
    1/steps. It is differentiable, and runs in bounded memory.

    Args:
        function: from a vector of shape (n,) to one number.
        mean, cov: of X, with shapes (n,) and (n, n).
        force: start even a sum that would take hours.

    Examples:
        >>> larger = jt.expectation(jnp.max, mean=[0, 0], cov=[[1, 0], [0, 1]], steps=200)
        >>> print(f"{larger:.2f}")  # 1 / √π
        0.56
    """
    mean, cov = as_numbers("mean", mean, 1), as_numbers("cov", cov, 2)
    if mean.ndim != 1 or cov.shape != mean.shape * 2:
        raise ValueError(f"mean has shape {mean.shape} and cov {cov.shape}: give (n,) and (n, n)")
    matrix = on_host(cov)
    least = matrix.__array_namespace__().linalg.eigvalsh(matrix)[0]
    slack = rounding(matrix) * abs(matrix).max()
    enforce(
        [
            Rule("cov", matrix, abs(matrix - matrix.T) <= slack, "the matrix must be symmetric"),
            Rule("the smallest eigenvalue of cov", least, least >= -slack, "none may be below 0"),
        ]
    )
    nodes = (whole_number("steps", steps) + 1) ** len(mean)
    if not force and not fits(size := Size(nodes, 0, f"{count(nodes)} nodes")):
        raise too_large(size, "use fewer steps")
    payoff, *_ = with_functions_recorded((FunctionPayoff(function), mean, cov), len(mean))
    value = _expectation(payoff, mean, cov, int(steps), lognormal)
    return jnp.where(least >= -slack, value, jnp.nan)


@eqx.filter_jit
def _expectation(
    function: FunctionPayoff, mean: Array, cov: Array, steps: int, lognormal: bool
) -> Array:
    def integrand(_: None, rows: Array, columns: Array) -> Array:
        x = mean[:, None, None] + rows + columns
        return function.amount(list(capped_exp(x) if lognormal else x))

    # The factor is taken of the correlations, so that variables may differ vastly in scale.
    scale = root(jnp.diag(cov))
    unit = jnp.where(scale > 0, scale, 1.0)
    loadings = scale[:, None] * factors.cholesky(cov / unit[:, None] / unit)
    laws = [european.law_of(BinomialAxis(steps, steps + 1, False), cov.dtype)] * len(mean)
    return european.sum_over_nodes(integrand, None, loadings, laws, Runner())
