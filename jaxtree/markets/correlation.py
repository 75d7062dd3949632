"""Correlation matrices: accepted forms and validity."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, Float

from jaxtree.core.host import rearranged
from jaxtree.core.rules import Rule, rounding
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers


def as_correlation(corr: Numbers | None, assets: int) -> Float[Array, "*batch assets assets"]:
    """A full matrix from None (no correlation), one number (for every pair) or a matrix."""
    given = as_numbers("corr", 0.0 if corr is None else corr)
    if given.ndim == 0:
        return rearranged(lambda xp, pair: xp.where(np.eye(assets, dtype=bool), 1.0, pair), given)
    if given.shape[-2:] != (assets, assets):
        raise ValueError(
            f"corr has shape {given.shape}: give one number or a {assets}×{assets} matrix"
        )
    return given


def correlation_rules(corr: Array) -> Iterator[Rule]:
    xp, slack = corr.__array_namespace__(), rounding(corr)
    diagonal = xp.linalg.diagonal(corr)
    yield Rule("the diagonal of corr", diagonal, abs(diagonal - 1) <= slack, "it must be 1")
    yield Rule("corr", corr, abs(corr - corr.mT) <= slack, "the matrix must be symmetric")
    yield Rule("corr", corr, abs(corr) <= 1 + slack, "a correlation lies between -1 and 1")
    smallest = xp.linalg.eigvalsh(corr)[..., 0]
    yield Rule(
        "the smallest eigenvalue of corr",
        smallest,
        smallest >= -slack,
        "a correlation matrix has none below 0; move the correlations towards 0",
    )
