"""The method `Lattice`. With the covariance as A Aᵀ, log S(t) = drift(t) + A W(t), and

    V(t) = max(payoff, exp(-r (u - t)) (P₁ ⊗ ... ⊗ Pₙ) V(u))

where Pᵢ is the transition matrix of the independent Brownian motion Wᵢ (`axes.py`), and u the next
time at which something can happen (`rollback.py`). That takes one matrix product for each axis,
however many steps lie between (`grids.py`). The two coupled schemes, whose axes are the assets, go
step by step. A European option is one sum over the last stage (`european.py`).
"""

import bisect
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.batches import each_option
from jaxtree.core.numerics import divide, root
from jaxtree.core.rules import Rule, is_traced, one_of, whole_number
from jaxtree.core.slices import Runner
from jaxtree.markets.market import Market
from jaxtree.markets.multi_black_scholes import MultiBlackScholes
from jaxtree.methods.extrapolation import estimate_error, extrapolate
from jaxtree.methods.lattice import european
from jaxtree.methods.lattice.grids import corner_probs
from jaxtree.methods.lattice.plan import DECOUPLED, LatticePlan
from jaxtree.methods.lattice.rollback import acts_at_every_step, stop_dates
from jaxtree.methods.method import (
    Differentiation,
    Estimate,
    Feature,
    Method,
    Second,
    traced_once,
)
from jaxtree.methods.timeline import SAME_TIME
from jaxtree.methods.tuning import Size, Tuning, fits, too_large

SCHEMES = (*DECOUPLED, "beg", "rendleman-bartter")

# Default steps for 1, 2, 3, ... assets: as many as a second or a few allow.
_EUROPEAN_STEPS = (10**6, 8192, 512, 72, 21, 12, 8, 6, 5, 4, 3, 3, 2)
_BERMUDAN_STEPS = (2**14, 1024, 288, 72, 27, 10, 4, 2)
_AMERICAN_STEPS = (1024, 400, 128, 48, 24, 10, 4, 2)
_BARRIER_STEPS = (1024, 400, 64, 20, 8, 2)

_MOST_BYTES_TO_PAD = 2**26
"""With 16 dates or more, the Greeks of a larger lattice would keep hundreds of megabytes."""


class Lattice(Method[MultiBlackScholes]):
    """A recombining lattice for `MultiBlackScholes` (Korn and Müller, 2010; Kyng, 2005).

    Args:
        steps: one count, or one for each component of a decoupled lattice. A count of 0 drops a
            component; see `Lattice.adapted`.
        scheme: "decoupled" and "kyng" move independent components, and always work. "beg" and
            "rendleman-bartter" move the assets, and their probabilities can be negative.
        smooth: remove the sawtooth. The grid is turned oblique to the payoff's kinks and weighted
            by the normal law that the scheme tends to, and barriers may lie between nodes.
        extrapolate: combine `steps` and half as many, to cancel the leading error (Richardson).
        factor: "spectral" (the default of "decoupled") or "cholesky" (that of "kyng").
        drift: "moment" matches the mean log returns (the default of "decoupled"), "martingale" the
            forwards (that of "kyng", and of unequal step counts). These are Kyng's two vectors b.
        chunk: nodes that a European sum holds at once; None suits the backend.
        force: start even a lattice that would take hours or not fit in memory.

    With `smooth` and `extrapolate` off, a scheme is the published one.
    """

    name: ClassVar[str] = "lattice"
    features = frozenset({Feature.WINDOW_BARRIER})
    steps: int | tuple[int, ...] = eqx.field(static=True)
    scheme: str = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    extrapolate: bool = eqx.field(static=True)
    factor: str | None = eqx.field(static=True)
    drift: str | None = eqx.field(static=True)
    chunk: int | None = eqx.field(static=True)
    force: bool = eqx.field(static=True)

    def __init__(
        self,
        steps: int | Sequence[int],
        scheme: str = "decoupled",
        smooth: bool = False,
        extrapolate: bool = False,
        *,
        factor: str | None = None,
        drift: str | None = None,
        chunk: int | None = None,
        force: bool = False,
    ) -> None:
        if isinstance(steps, list | tuple | np.ndarray) and np.ndim(steps) == 1:
            self.steps = tuple(whole_number("steps", n, 0) for n in steps)
        else:
            self.steps = whole_number("steps", steps)
        whole_number("steps", int(np.max(self.steps, initial=0)), 2 if extrapolate else 1)
        self.scheme = one_of("scheme", scheme, SCHEMES)
        self.smooth, self.extrapolate, self.force = bool(smooth), bool(extrapolate), bool(force)
        self.chunk = None if chunk is None else whole_number("chunk", chunk)
        self.factor = one_of("factor", factor, ("spectral", "cholesky")) if factor else None
        self.drift = one_of("drift", drift, ("moment", "martingale")) if drift else None
        if scheme not in DECOUPLED and (factor or drift or isinstance(self.steps, tuple)):
            raise ValueError(f"scheme is {scheme!r}: only a decoupled lattice has components")

    @classmethod
    def adapted(
        cls, steps: int, market: MultiBlackScholes, drop_below: float = 0.0, **settings: Any
    ) -> "Lattice":
        """A decoupled lattice with steps in proportion to each principal component's deviation.

        Components with less than the share `drop_below` of the total variance are dropped. The
        forwards stay exact. The counts fix shapes, so `market` must be concrete.
        """
        if is_traced(market):
            raise ValueError("the market is traced: adapt the lattice outside jit, vmap and grad")
        vol, corr = np.asarray(market.vol), np.asarray(market.corr)
        variances = np.linalg.eigvalsh(vol[..., :, None] * corr * vol[..., None, :])[..., ::-1]
        shares = variances / np.maximum(variances.sum(-1, keepdims=True), 1e-300)
        shares = shares.reshape(-1, market.assets).max(0).clip(1e-300)
        counts = np.ceil(steps * np.sqrt(shares / shares[0])) * (shares > max(drop_below, 1e-12))
        return cls([steps, *counts[1:].astype(int).tolist()], **settings)

    @staticmethod
    def suits(option: Option, market: Market) -> bool:
        """Whether the default steps are enough: beyond these many assets, sampling does better."""
        if not isinstance(market, MultiBlackScholes) or option.payoff.path is not None:
            return False
        if option.jumps:
            return market.assets <= 2 and not (option.exercise.continuous or option.barriers)
        if option.exercise.early:
            return market.assets <= (3 if option.exercise.continuous else 4)
        return market.assets <= 3

    @classmethod
    def suited_to(cls, option: Option, market: MultiBlackScholes) -> "Lattice":
        """The default settings for this kind of contract and number of assets."""
        if option.continuous_triggers:
            table = _BARRIER_STEPS
        elif option.exercise.continuous:
            table = _AMERICAN_STEPS
        else:
            table = _BERMUDAN_STEPS if stop_dates(option) else _EUROPEAN_STEPS
        steps = table[min(market.assets, len(table)) - 1]
        return cls(steps, smooth=True, extrapolate=acts_at_every_step(option))

    def check(self, option: Option, market: Market) -> None:
        if not isinstance(market, MultiBlackScholes):
            raise self.refuse(f"a {type(market).__name__}")
        if isinstance(self.steps, tuple) and len(self.steps) != market.assets:
            raise ValueError(f"steps is {self.steps}: give one count, or {market.assets}")
        if not self.force and not fits(size := self.size(option, market)):
            raise too_large(size, self._what_fits(option, market))

    def rules(self, option: Option, market: MultiBlackScholes) -> Iterator[Rule]:
        plans = self._plans(market, self._lattices)
        if not self.smooth and plans[0].width(option, plans[0].steps) <= plans[0].steps:
            deviation = market.vol * jnp.sqrt(option.maturity[..., None])
            remedy = "a plain lattice keeps too few nodes for that; use smooth=True"
            yield Rule("vol × √maturity", deviation, deviation <= 2.5, remedy)
        if self.smooth and acts_at_every_step(option):
            variance = market.variances(option.maturity)
            remedy = f"{plans[0].steps} steps are too coarse for that; use 4 × its square or more"
            yield Rule("vol² × maturity", variance, 4 * variance**2 <= plans[0].steps, remedy)
        for plan in plans if plans[0].coupled else ():
            least = corner_probs(market.corr, plan.tilt(option, market)).min(-1)
            remedy = "it cannot be negative; use scheme='decoupled', which always works"
            yield Rule(f"a probability of the {self.scheme} lattice", least, least > -1e-12, remedy)
            for dates in stop_dates(option):
                stage = divide(dates, option.maturity[..., None]) * plan.steps
                on_stage = jnp.abs(stage - jnp.round(stage)) <= SAME_TIME * plan.steps
                remedy = f"it falls inside one of {plan.steps} steps; use scheme='decoupled'"
                yield Rule("a date", dates, on_stage, remedy)

    def size(self, option: Option, market: MultiBlackScholes) -> Size:
        return self._plans(market)[0].size(option)

    def tuning(self, option: Option, market: MultiBlackScholes) -> Tuning:
        """Greeks keep the lattice at every date, which a large one has no room to repeat."""
        (plan,) = self._plans(market)
        size = plan.size(option)
        splits = plan.sums(option) and size.nodes > plan.chunk
        return Tuning(
            tile=1 if splits else None,
            pads_dates=size.memory <= _MOST_BYTES_TO_PAD,
            splits_one_option=splits,
            refinement="more steps, or method monte-carlo",
        )

    @traced_once
    def value(self, option: Option, market: MultiBlackScholes, runner: Runner) -> Array:
        values, steps = self._levels(option, market, runner, self._lattices)
        return extrapolate(values, steps, self._order(option))

    def estimate(self, option: Option, market: MultiBlackScholes, runner: Runner) -> Estimate:
        values, steps = self._levels(option, market, runner, 3)
        order, used = self._order(option), self._lattices
        value = extrapolate(values[:used], steps[:used], order)
        # All three lattices leave out the same tails, so their differences do not show that loss.
        tails = market.assets * math.erfc(self._plans(market)[0].reach / math.sqrt(2))
        error = estimate_error(values, steps, order, self.extrapolate)
        if option.exercise.continuous:  # a boundary along an axis adds a sawtooth to all three
            error *= 2
        return Estimate(value, error + tails * (jnp.abs(value) + market.spot.mean(-1)))

    def differentiation(self, option: Option, market: MultiBlackScholes) -> Differentiation:
        if option.jumps and not self.smooth:
            raise self.refuse("the Greeks of a jump between its nodes", "use smooth=True")
        # A move of whole nodes leaves the kinks where they were among them.
        spacing = 0.1 if self.smooth else 2 / math.sqrt(self._plans(market)[0].steps)
        deviations = min(0.3, spacing * math.ceil(0.1 / spacing))
        bump = deviations * market.vol * root(option.maturity[..., None])
        return Differentiation(spot_bump=bump, second=Second.BUMP)

    @property
    def _lattices(self) -> int:
        return 2 if self.extrapolate else 1

    def _plans(self, market: MultiBlackScholes, levels: int = 1) -> list[LatticePlan]:
        """This lattice, and then each with half the steps of the one before."""
        counts = self.steps if isinstance(self.steps, tuple) else (self.steps,) * market.assets
        halved = (tuple(min(n, max(1, n >> level)) for n in counts) for level in range(levels))
        settings = self.scheme, self.smooth, self.extrapolate, self.factor, self.drift
        return [
            LatticePlan(level, *settings, self.chunk or european.chunk_nodes()) for level in halved
        ]

    def _levels(
        self, option: Option, market: MultiBlackScholes, runner: Runner, levels: int
    ) -> tuple[Array, list[int]]:
        plans = self._plans(market, levels)
        values = [
            each_option(functools.partial(p.value, runner=runner.part(i, levels)), option, market)
            for i, p in enumerate(plans)
        ]
        return jnp.stack(values), [plan.steps for plan in plans]

    def _order(self, option: Option) -> float:
        if not self.smooth:
            return 0.5 if option.jumps else 1.0
        threshold = option.payoff.threshold
        on_several = threshold is not None and threshold.jumps and threshold.on is not None
        if on_several and option.exercise.continuous:
            return 0.5
        return 1.0 if acts_at_every_step(option) else 2.0

    def _what_fits(self, option: Option, market: MultiBlackScholes) -> str:
        (plan,) = self._plans(market)

        def fails(steps: int) -> bool:
            return not fits(dataclasses.replace(plan, counts=(steps,) * market.assets).size(option))

        most = bisect.bisect(range(1, plan.steps), False, key=fails)
        return f"{most} steps would fit" if most else "drop components with Lattice.adapted"
