"""A one-period discrete law of returns."""

import math
from collections.abc import Iterator
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.core.compilation.programs import program
from jaxtree.core.host import rearranged
from jaxtree.core.notebooks import Figure, Frames, as_frames, drawn
from jaxtree.core.numerics import einsum
from jaxtree.core.rules import Rule, one_of, rounding
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, as_numbers, batch_shape, updated
from jaxtree.markets.moments import COMPOUNDINGS, Moments, log_growth


class Branches(Value):
    """Returns of shape (..., branches, assets), with a probability for each branch."""

    returns: eqx.AbstractVar[Array]
    probs: eqx.AbstractVar[Array]
    compounding: eqx.AbstractVar[str]

    @property
    def branches(self) -> int:
        return self.returns.shape[-2]

    @property
    def assets(self) -> int:
        return self.returns.shape[-1]

    @property
    def growth(self) -> Float[Array, "*batch branches assets"]:
        """The factor by which each branch multiplies each price."""
        return 1 + self.returns if self.compounding == "discrete" else jnp.exp(self.returns)

    @property
    def log_growth(self) -> Float[Array, "*batch branches assets"]:
        return jnp.log1p(self.returns) if self.compounding == "discrete" else self.returns

    def with_growth(self, growth: Array) -> Self:
        """The inverse of `growth`."""
        discrete = self.compounding == "discrete"
        return updated(self, returns=growth - 1 if discrete else jnp.log(growth))

    def rules(self) -> Iterator[Rule]:
        yield Rule("probs", self.probs, self.probs >= 0, "a probability cannot be negative")
        mass = self.probs.sum(-1)
        near_one = abs(mass - 1) <= max(1e-6, rounding(mass))
        yield Rule("the sum of probs", mass, near_one, "divide probs by their sum")
        if self.compounding == "discrete":
            remedy = "a discrete return exceeds -1; for log returns pass compounding='continuous'"
            yield Rule("returns", self.returns, self.returns > -1, remedy)


class Subtree(Branches):
    """The branches that leave a node: the returns of every asset on each, and its probability.

    Args:
        returns: shape (..., branches, assets), or (branches,) for one asset.
        probs: shape (..., branches), summing to 1.
        compounding: "discrete" for returns S'/S - 1, "continuous" for log(S'/S).
    """

    returns: Float[Array, "*batch branches assets"]
    probs: Float[Array, "*batch branches"]
    compounding: str = eqx.field(static=True)

    def __init__(self, returns: Numbers, probs: Numbers, compounding: str = "discrete") -> None:
        returns = as_numbers("returns", returns, 1)
        self.returns = (
            rearranged(lambda _, r: r[:, None], returns) if returns.ndim == 1 else returns
        )
        self.probs = as_numbers("probs", probs, 1)
        self.compounding = one_of("compounding", compounding, COMPOUNDINGS)
        if self.returns.shape[-2] != self.probs.shape[-1]:
            raise ValueError(
                f"returns has shape {self.returns.shape} and probs {self.probs.shape}: "
                "give (branches, assets) and (branches,)"
            )

    def moments(self) -> Moments:
        """The mean, standard deviation, skewness, kurtosis and correlations of the returns."""
        mean, std, skew, kurt, corr = _moments(self.returns, self.probs)
        return Moments(mean, std, skew, kurt, corr, self.compounding)

    def risk_neutral(self, rate: Numbers, horizon: Numbers, div_yield: Numbers = 0.0) -> "Subtree":
        """This subtree, with its returns shifted so that prices grow at `rate - div_yield`.

        Rates are continuous and `horizon` is one period, in years. Only the means change.
        """
        returns = _shifted(self, log_growth(rate, horizon, div_yield))
        return Subtree(returns, self.probs, self.compounding)

    @property
    def tables(self) -> Frames:
        """The `branches`, with each asset's return, and the `moments` of each asset.

        A batch has the column `tree`, which counts through it.
        """
        moments, batch = self.moments(), batch_shape(self)

        def table(rows: int, **columns: Array | np.ndarray) -> dict[str, np.ndarray]:
            trees = {"tree": np.arange(math.prod(batch)).repeat(rows)} if batch else {}
            shape = (*batch, rows)
            return trees | {k: np.broadcast_to(own, shape).ravel() for k, own in columns.items()}

        assets, returns = np.arange(self.assets), np.asarray(self.returns)
        shapes = {name: getattr(moments, name) for name in ("mean", "std", "skew", "kurt")}
        pairs = {f"corr {i}": np.asarray(moments.corr)[..., i] for i in assets if len(assets) > 1}
        each = {f"asset {i}": returns[..., i] for i in assets}
        return as_frames(
            branches=table(self.branches, probability=self.probs, **each),
            moments=table(self.assets, asset=assets, **shapes, **pairs),
        )

    def plot(self, title: str | None = None) -> Figure:
        """See `plots.subtree`."""
        return drawn("subtree", self, title)


@program
def _shifted(subtree: Subtree, target: Array) -> Array:
    """The returns that give each asset the log of forward over spot in `target`."""
    forward = einsum("...b,...ba->...a", subtree.probs, subtree.growth)
    discrete = subtree.compounding == "discrete"
    shift = jnp.exp(target) - forward if discrete else target - jnp.log(forward)
    return subtree.returns + shift[..., None, :]


@program
def _moments(returns: Array, probs: Array) -> tuple[Array, Array, Array, Array, Array]:
    def expect(values: Array) -> Array:
        return einsum("...b,...ba->...a", probs, values)

    mean = expect(returns)
    centred = returns - mean[..., None, :]
    std = jnp.sqrt(expect(centred**2))
    z = centred / std[..., None, :]
    return mean, std, expect(z**3), expect(z**4), einsum("...b,...bi,...bj->...ij", probs, z, z)
