"""One scenario market for several assets, each known from a chain, a history or its moments.

1. Take each asset's four moments to the maturity. A chain of another expiry is scaled in time.
2. Find the moments and correlations of one period that compound to those.
3. Fit a subtree to them (`moments/fit.py`). Many match, so ask for one whose tree also has the
   chains' straddles near the money.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Unpack, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtree.calibration.densities.fit import ChainFit
from jaxtree.calibration.fits import IN_THE_QUOTES
from jaxtree.calibration.moments.fit import SearchSettings, fit_subtree, usual_branches
from jaxtree.core.notebooks import Figure, Frames, drawn
from jaxtree.core.numerics import einsum, matmul
from jaxtree.core.precision import in_float64, refuse_traced
from jaxtree.core.printing import counted
from jaxtree.core.types import Numbers
from jaxtree.markets.moments import Moments
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.markets.subtree import Subtree

_FREQUENCIES = 0.3 * (np.arange(20) + 0.5)
"""The midpoint rule from 0 to 6, per deviation of the final log price. By 6, a normal law's
characteristic function has fallen to 1e-8."""

_STRIKES = np.linspace(-1.5, 1.0, 6)
"""Of the straddles, in those deviations from the mean."""

_WEIGHT = 100
"""Of the straddles' errors in the subtree's fit: a tuning constant."""


class JointFit(NamedTuple):
    """The market, and the moments of one period, which its subtree has."""

    market: ScenarioMarket
    target: Moments

    @property
    def subtree(self) -> Subtree:
        return cast(Subtree, self.market.subtree)

    @property
    def tables(self) -> Frames:
        """Those of the subtree: its `branches`, and its `moments`."""
        return self.subtree.tables

    def plot(self, title: str | None = None) -> Figure:
        """See `plots.joint_fit`."""
        return drawn("joint_fit", self, title)

    def __repr__(self) -> str:
        periods = counted(self.market.periods, "period")
        assets = counted(self.market.assets, "asset")
        return f"<JointFit of {assets}: {periods} of {self.subtree.branches} branches>"


class _Straddles(eqx.Module):
    """How far a tree's straddles near the money are from those of chains.

    Far tails set a chain's four moments, so those alone say little of prices near the money. A
    straddle on the log price X is an integral of its characteristic function φ,

        E|X - k| = 2/π ∫ (1 - Re φ(u) exp(-iuk)) / u² du, over u > 0,

    and the tree's φ is a power of its subtree's, so no tree need be walked.

    Attributes:
        frequencies: u for each asset; 0 for one without a chain, which then has no error.
        centres: the mean of X, from which it is measured.
        real, imaginary: the chain's φ at those frequencies.
    """

    frequencies: Float[Array, "assets points"]
    centres: Float[Array, "assets points"]
    real: Float[Array, "assets points"]
    imaginary: Float[Array, "assets points"]
    periods: int = eqx.field(static=True)

    def __call__(self, subtree: Subtree) -> Array:
        angles = (subtree.log_growth[:, :, None] - self.centres / self.periods) * self.frequencies
        function = einsum("b,bak->ak", subtree.probs, jnp.exp(1j * angles)) ** self.periods
        gap = (function - (self.real + 1j * self.imaginary)) * (self.frequencies > 0)
        kernel = np.exp(-1j * np.outer(_FREQUENCIES, _STRIKES)) / _FREQUENCIES[:, None] ** 2
        return _WEIGHT * matmul(gap, jnp.asarray(kernel, gap.dtype)).real


@in_float64
def fit_market(
    laws: Sequence[ChainFit | Moments],
    maturity: float,
    periods: int,
    *,
    key: PRNGKeyArray,
    corr: Numbers | None = None,
    spot: Numbers | None = None,
    rate: float | None = None,
    branches: int | None = None,
    **settings: Unpack[SearchSettings],
) -> JointFit:
    """A market of `periods` equal periods that carries each asset's skew to `maturity`.

    Args:
        laws: for each asset, a `ChainFit`, or the risk-neutral `Moments` of its discrete return to
            `maturity`. A chain of another expiry is scaled in time as if returns were independent.
        maturity: in years.
        key: for the random starts of the subtree's fit.
        corr: of the returns to `maturity`: a matrix, or one number for every pair.
        spot: shape (assets,); None takes the chains' own.
        rate: to discount at, continuous and per year; None takes the first chain's.
        branches: None gives 4 + 3 × assets.
        settings: go to `fit_subtree`.

    Examples:
        >>> index = jt.fit_chain(jt.read_chain("examples/synthetic_chain.csv"), days=91)
        >>> jt.fit_market([index], index.maturity, periods=12, key=jax.random.key(0))
        <JointFit of 1 asset: 12 periods of 7 branches>
    """
    chains = [law for law in laws if isinstance(law, ChainFit)]
    remedy = "only Moments, corr, spot and rate may be traced"
    refuse_traced("fit_market", (chains, maturity), f"{remedy}; {IN_THE_QUOTES}")
    if not maturity > 0:
        raise ValueError(f"maturity is {maturity}: give years, above 0")
    if corr is None and len(laws) > 1:
        raise ValueError("corr is missing: give a matrix, or one number for every pair")
    if (spot is None and len(chains) < len(laws)) or (rate is None and not chains):
        raise ValueError("spot or rate is missing, and no chain gives it")
    own = [
        law.moments.compound(maturity / law.maturity) if isinstance(law, ChainFit) else law
        for law in laws
    ]
    if any(m.mean.size != 1 or m.compounding != "discrete" for m in own):
        raise ValueError("each law must be a ChainFit, or the discrete Moments of one asset")
    mean, std, skew, kurt = (
        jnp.concatenate([getattr(m, k).ravel() for m in own])
        for k in ("mean", "std", "skew", "kurt")
    )
    target = Moments(mean, std, skew, kurt, corr).per_period(periods)

    rows = [_characteristic(law, maturity) for law in laws]
    frequencies, centres, real, imaginary = jnp.asarray(np.stack(rows, axis=1))
    wishes = _Straddles(frequencies, centres, real, imaginary, periods) if chains else None
    subtree = fit_subtree(
        target, branches or usual_branches(len(laws)), key=key, wishes=wishes, **settings
    )
    spot = [chain.market.spot.item() for chain in chains] if spot is None else spot
    rate = chains[0].parity.rate if rate is None else rate
    return JointFit(ScenarioMarket(spot, subtree, periods, rate), target)


def _characteristic(law: ChainFit | Moments, maturity: float) -> np.ndarray:
    """One asset's rows of `_Straddles`: zeros without a chain."""
    if not isinstance(law, ChainFit):
        return np.zeros((4, len(_FREQUENCIES)))
    lives = maturity / law.maturity
    logs, probs = np.log(law.scenarios / law.market.spot.item()), law.state_prices / law.discount
    centre = probs @ logs
    # The mean absolute deviation, unlike the standard one, is that of the law's body. Times
    # √(π/2), it is the standard one for a normal law.
    frequencies = _FREQUENCIES / (probs @ np.abs(logs - centre) * math.sqrt(lives * math.pi / 2))
    own = np.exp(1j * np.outer(frequencies, logs - centre)) @ probs
    function = np.abs(own) ** lives * np.exp(1j * lives * np.unwrap(np.angle(own)))
    return np.stack(np.broadcast_arrays(frequencies, lives * centre, function.real, function.imag))
