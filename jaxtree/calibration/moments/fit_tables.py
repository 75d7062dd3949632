"""Fitting many subtrees in one batch, for a pool or a grid."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Unpack

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxtree.calibration.moments.fit import SubtreeSettings, fit_subtree
from jaxtree.core.rules import whole_number
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers, batch_shape
from jaxtree.markets.dependence import Past
from jaxtree.markets.moments import Moments
from jaxtree.markets.subtree_tables import SubtreeGrid, SubtreePool


def fit_pool(
    moments: Moments,
    branches: int,
    size: int,
    *,
    key: PRNGKeyArray,
    **settings: Unpack[SubtreeSettings],
) -> SubtreePool:
    """`size` different plain fits of the same moments, to draw from (Kaut and Wallace, section 5).

    Give it to `ScenarioMarket` as the subtree. `settings` go to `fit_subtree`.

    Examples:
        >>> moments = jt.Moments(0.0, std=[0.05, 0.07], skew=-0.5, kurt=4.0, corr=0.5)
        >>> pool = jt.fit_pool(moments, branches=6, size=4, key=jax.random.key(0))
        >>> pool.returns.shape
        (4, 6, 2)
    """
    _check_single(moments)
    fits, draws = jax.random.split(key)
    settings.setdefault("copula", None)
    keys = jax.random.split(fits, whole_number("size", size))
    return SubtreePool(fit_subtree(moments, branches, key=keys, **settings), draws)


def fit_grid(
    moments: Moments,
    branches: int,
    rule: Callable[[Past], Mapping[str, Numbers]],
    *,
    key: PRNGKeyArray,
    skew: Numbers | None = None,
    kurt: Numbers | None = None,
    corr: Numbers | None = None,
    **settings: Unpack[SubtreeSettings],
) -> SubtreeGrid:
    """A subtree for each combination of the given points (Kaut and Wallace, section 3.1).

    Give it to `ScenarioMarket` as the subtree. `settings` go to `fit_subtree`.

    Args:
        rule: from one node's `Past` to what it wants, such as `{"skew": -0.5, "corr": 0.7}`.
        skew, kurt, corr: the points of an axis, each for all assets or pairs. Whatever is not
            given stays as in `moments`.

    Examples:
        >>> moments = jt.Moments(0.0, std=[0.05, 0.07], skew=-0.5, kurt=4.0, corr=0.5)
        >>> def rule(past):
        ...     return {"corr": jnp.where(past.prices[0] < 100, 0.7, 0.3)}
        >>> grid = jt.fit_grid(moments, 10, rule, corr=[0.3, 0.7], key=jax.random.key(0))
        >>> jt.ScenarioMarket([100, 100], grid, periods=4).assets
        2
    """
    _check_single(moments)
    given = {"skew": skew, "kurt": kurt, "corr": corr}
    axes = {
        k: as_numbers(k, points, 1).ravel() for k, points in given.items() if points is not None
    }
    if not axes:
        raise ValueError("a grid needs an axis: give the points of skew, kurt or corr")
    grids = jnp.meshgrid(*axes.values(), indexing="ij")
    points = {name: grid.reshape(-1, 1) for name, grid in zip(axes, grids, strict=True)}
    if "corr" in points:
        points["corr"] = jnp.where(
            jnp.eye(moments.assets, dtype=bool), 1.0, points["corr"][..., None]
        )
    targets = dataclasses.replace(moments, **points)
    return SubtreeGrid(fit_subtree(targets, branches, key=key, **settings), axes, rule)


def _check_single(moments: Moments) -> None:
    if not isinstance(moments, Moments) or batch_shape(moments):
        raise ValueError("give one Moments, without batch axes")
