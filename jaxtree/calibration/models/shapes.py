"""A subtree by its moments, so that a fit can move those."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.calibration.moments.cubic import cubic, fit_cubic
from jaxtree.core.numerics import matmul
from jaxtree.core.solvers import factors
from jaxtree.core.values import Bounds, Value, assembled, updated
from jaxtree.markets.subtree import Subtree


class BentSubtree(Value):
    """The branches of `template`, bent by a cubic to other moments. The forwards stay.

    The cubics move the correlations a little, so `corr` is that before them.
    """

    fit_bounds: ClassVar[Bounds] = {
        "std": (1e-5, 5),
        "skew": (-10, 10),
        "kurt": (1, 200),
        "corr": (-0.999, 0.999),
    }
    std: Float[Array, "*batch assets"]
    skew: Float[Array, "*batch assets"]
    kurt: Float[Array, "*batch assets"]
    corr: Float[Array, "*batch assets assets"]
    template: Subtree

    @classmethod
    def of(cls, subtree: Subtree) -> "BentSubtree":
        if subtree.returns.ndim > 2 or subtree.probs.ndim > 1:
            raise ValueError("the subtree is a batch: calibrate one, or vmap over them")
        moments = subtree.moments()
        own = {name: getattr(moments, name) for name in cls.fit_bounds}
        return assembled(cls, **own, template=subtree)

    def subtree(self) -> Subtree:
        """Its returns are NaN if no cubic gives the moments."""
        template, probs = self.template, self.template.probs
        old = template.moments()
        scores = ((template.returns - old.mean) / old.std).T
        if template.assets > 1:
            apart = jnp.linalg.solve(factors.cholesky(old.corr), scores)
            scores = matmul(factors.cholesky(self.corr), apart)

        def bent(scores: Array, skew: Array, kurt: Array) -> Array:
            scores = cubic(fit_cubic(scores, probs, skew, kurt), scores)
            miss = abs(matmul(scores**3, probs) - skew) + abs(matmul(scores**4, probs) / kurt - 1)
            return jnp.where(miss < 1e-3, scores, jnp.nan)

        scores = jax.vmap(bent)(scores, self.skew, self.kurt).T
        moved = updated(template, returns=old.mean + self.std * scores)
        kept = matmul(probs, template.growth) / matmul(probs, moved.growth)
        return moved.with_growth(kept * moved.growth)
