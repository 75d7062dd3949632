"""The method `Binomial`: backward induction on a recombining tree.

    V(n, j) = max(payoff(S(n, j)), exp(-r Δt) (p V(n + 1, j + 1) + (1 - p) V(n + 1, j)))

A scheme gives the two moves and p (`schemes.py`); curves and dividends only shift and space the
stages (`tree.py`). A European option is one sum over the last stage (`expiry.py`). Any other goes
back on a window of nodes (`rollback.py`), past its dates (`events.py`) and along its barriers
(`barriers.py`). Richardson extrapolation from half the steps cancels the leading error.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxtree.contracts.option import Option
from jaxtree.core.batches import length
from jaxtree.core.numerics import root
from jaxtree.core.rules import Rule, one_of, rounding, whole_number
from jaxtree.core.slices import Runner
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.curves import Curve
from jaxtree.markets.market import Market
from jaxtree.methods.analytic.black import european
from jaxtree.methods.binomial.events import dates_by_kind
from jaxtree.methods.binomial.rollback import needs_rollback, root_values
from jaxtree.methods.binomial.schemes import SCHEMES, BinomialStep, TerminalLaw
from jaxtree.methods.binomial.tree import BinomialTree, Result, law_of, window_width
from jaxtree.methods.extrapolation import estimate_error, extrapolate
from jaxtree.methods.method import (
    Differentiation,
    Estimate,
    Method,
    Second,
    SpotGreeks,
    Theta,
    check_size,
)
from jaxtree.methods.stencil import AROUND_SPOT, parabola
from jaxtree.methods.tuning import Size, count

_MOST_STEPS = 10**6
"""How far an error message looks for a count of steps that would give valid probabilities."""


class Binomial(Method[BlackScholes]):
    """A recombining tree for one `BlackScholes` asset (Korn and Müller, 2010, section 3).

    Args:
        steps: how many. "leisen-reimer" and "joshi" need an odd count, and round up to one.
        scheme: "crr", "crr-linear", "rendleman-bartter", "kyng", "tian", "chang-palmer",
            "optimal-drift", "leisen-reimer", "joshi", "trigeorgis" or "tian-moment".
        smooth: remove the sawtooth. The last step is integrated exactly, and barriers and exercise
            boundaries on dates may lie between nodes.
        extrapolate: combine `steps` and half as many, to cancel the leading error (Richardson).
        force: start even a tree that would take hours.

    With `smooth` and `extrapolate` off, a scheme is the published one.
    """

    name: ClassVar[str] = "binomial"
    steps: int = eqx.field(static=True)
    scheme: str = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    extrapolate: bool = eqx.field(static=True)
    force: bool = eqx.field(static=True)

    def __init__(
        self,
        steps: int,
        scheme: str = "crr",
        smooth: bool = False,
        extrapolate: bool = False,
        *,
        force: bool = False,
    ) -> None:
        self.steps = whole_number("steps", steps, 4 if extrapolate else 1)
        self.scheme = one_of("scheme", scheme, SCHEMES)
        self.smooth, self.extrapolate, self.force = bool(smooth), bool(extrapolate), bool(force)

    @classmethod
    def suited_to(cls, option: Option, market: BlackScholes) -> "Binomial":
        """The default settings: more steps for a barrier or a date, and 16 between two dates."""
        dates = max((t.shape[-1] for t in dates_by_kind(option, market).values()), default=0)
        steps = 4096 if option.triggers else 2048 if dates else 1024
        while steps < 16 * dates and steps < 2**15:
            steps *= 2
        return cls(steps, "kyng", smooth=True, extrapolate=True)

    def check(self, option: Option, market: Market) -> None:
        if not isinstance(market, BlackScholes):
            raise self.refuse(f"a {type(market).__name__}")
        if SCHEMES[self.scheme].follows_strike and option.plain_threshold is None:
            raise self.refuse(f"a payoff without a strike by {self.scheme}", "use scheme='crr'")
        check_size(self, self.size(option, market), "use fewer steps")

    def rules(self, option: Option, market: BlackScholes) -> Iterator[Rule]:
        yield from market.dividend_rules(option.maturity)
        law = law_of(option, market)
        if not market.lognormal:
            left = market.net_spot(option.maturity) / market.spot
            covered = (left > 0.3 * jnp.exp(-9 * law.deviation**2)) | (law.deviation == 0)
            remedy = "the tree cannot follow so large a drop; use the escrowed model"
            yield Rule("the share of the spot paid as dividends", 1 - left, covered, remedy)
        if isinstance(market.calendar_vol, Curve) and needs_rollback(option, market):
            yield from _dates_among_stages(option, market)
        for steps in self._counts():
            up = SCHEMES[self.scheme].step(law, steps).up
            remedy = functools.partial(self._steps_needed, law)
            yield Rule("the up probability", up, (up >= 0) & (up <= 1), remedy)

    def size(self, option: Option, market: BlackScholes) -> Size:
        if needs_rollback(option, market):
            width = window_width(option, market, self.steps)
            return Size(self.steps * width, 128 * width, f"{count(self.steps)} steps")
        return Size(self.steps, 64 * self.steps, f"{count(self.steps)} steps")

    def value(self, option: Option, market: BlackScholes, runner: Runner) -> Array:
        roots = self._on_trees(root_values, option, market)[..., 2]
        return self._combine(option, market, roots)

    def estimate(self, option: Option, market: BlackScholes, runner: Runner) -> Estimate:
        roots = self._on_trees(root_values, option, market, 3)[..., 2]
        error = estimate_error(roots, self._counts(3), self._order(option), self.extrapolate)
        return Estimate(self._combine(option, market, roots), error)

    def differentiation(self, option: Option, market: BlackScholes) -> Differentiation:
        """Shifting a barrier's dates moves them among the stages, which is noisy."""
        dated = any(barrier.times is not None for barrier in option.barriers)
        theta = Theta.EQUATION if dated else Theta.SHIFT
        # A move of whole nodes leaves the kinks where they were among them.
        spacing = 2 / self.steps**0.5
        bump = spacing * math.ceil(0.1 / spacing) * root(market.variances(option.maturity))
        return Differentiation(
            theta, bump, spot_greeks=self._spot_greeks, in_turn=True, second=Second.BUMP
        )

    def _spot_greeks(
        self, option: Option, market: BlackScholes, runner: Runner, with_error: bool
    ) -> SpotGreeks:
        """A tree's price is piecewise linear in the spot, so delta and gamma come from nodes."""
        if option.jumps and not self.smooth:
            raise self.refuse("the Greeks of a jump between its nodes", "use smooth=True")
        roots, deltas, gammas, _ = self._on_trees(_node_greeks, option, market)
        counts, order = self._counts(len(roots)), self._order(option)
        delta, gamma = (extrapolate(values, counts, order) for values in (deltas, gammas))
        return SpotGreeks(self._combine(option, market, roots), delta, gamma)

    def _counts(self, levels: int = 0) -> list[int]:
        """The steps of this tree and of coarser ones; by default, those that the price takes."""
        levels = levels or (2 if self.extrapolate else 1)
        return [SCHEMES[self.scheme].steps(max(1, self.steps >> level)) for level in range(levels)]

    def _on_trees(
        self, function: Callable[..., Result], option: Option, market: BlackScholes, levels: int = 0
    ) -> Result:
        """The results on the finest tree and on each coarser one, stacked."""
        counts, law = self._counts(levels), law_of(option, market)
        options = length((option, market))
        moves = [SCHEMES[self.scheme].step(law, n) for n in counts]
        moves = jax.tree.map(lambda array: jnp.broadcast_to(array, (options,)), moves)

        def stack(items: list) -> PyTree:
            return jax.tree.map(lambda *arrays: jnp.stack(arrays), *items)

        if len(counts) > 1 and needs_rollback(option, market):
            tree = functools.partial(BinomialTree, option, market, counts[0], self.smooth)
            return jax.lax.map(
                lambda level: function(tree(*level)), (jnp.array(counts), stack(moves))
            )
        pairs = zip(counts, moves, strict=True)
        return stack(
            [function(BinomialTree(option, market, n, self.smooth, n, m)) for n, m in pairs]
        )

    def _order(self, option: Option) -> float:
        scheme, threshold = SCHEMES[self.scheme], option.plain_threshold
        if self.smooth:
            return 1.0
        if option.triggers:
            return 0.5
        is_digital = threshold is not None and threshold.jumps
        order = scheme.digital_order if is_digital else scheme.order
        return min(order, 1.0) if option.exercise.early else order

    def _combine(self, option: Option, market: BlackScholes, roots: Array) -> Array:
        if not self.extrapolate:
            return roots[0]
        value = extrapolate(roots[:2], self._counts(2), self._order(option))
        # Extrapolation must not take a price below zero, or below what lesser rights are worth.
        floor = jnp.minimum(roots[0], 0.0) * 2
        if option.exercise.early and not option.triggers:
            if option.plain_threshold is not None and market.lognormal:
                floor = european(option.plain_threshold, market, option.maturity)
            now = jnp.maximum(floor, option.payoff.amount([market.spot]))
            floor = jnp.where(option.exercise.open_at(jnp.zeros_like(now)), now, floor)
        return jnp.where(value < floor, floor, value)

    def _steps_needed(self, law: TerminalLaw, index: tuple[int, ...]) -> str:
        steps: Any = np.arange(3, _MOST_STEPS, dtype=float)
        one = TerminalLaw(law.carry[index], law.deviation[index], law.strike[index], law.jumps)
        up = np.asarray(SCHEMES[self.scheme].step(one, steps).up)
        needed = int(steps[~((up >= 0) & (up <= 1))].max(initial=2)) + 1
        other = "scheme='kyng', whose probabilities are always valid"
        if needed >= _MOST_STEPS:
            return f"it must lie in [0, 1]; use {other}"
        needed *= 2 if self.extrapolate else 1
        return f"it must lie in [0, 1]; use at least {needed} steps, or {other}"


def _dates_among_stages(option: Option, market: BlackScholes) -> Iterator[Rule]:
    """Steps are equal in variance, so a still first or last span has no stage for its dates."""
    life, total = option.maturity[..., None], market.variance(option.maturity)[..., None]
    remedy = "the volatility is 0 from today to then, or from then to maturity; use a Grid"
    for times in dates_by_kind(option, market).values():
        accrued = market.variance_by_date(times)
        among = (accrued > 0) & (accrued < total * (1 - 8 * jnp.finfo(total.dtype).eps))
        inner = (times > 0) & (times < life * (1 - rounding(life)))
        yield Rule("a date of the tree", times, among | ~inner | (total == 0), remedy)


def _node_greeks(tree: BinomialTree) -> SpotGreeks:
    """From the nodes beside the root. With next to no variance they coincide. Held just apart they
    give a slope, though no curvature, and lopsided probabilities keep the mean and the variance."""
    drift, jump, up = tree.step
    least = max(1e-7, jnp.finfo(jump.dtype).eps ** 0.6)
    apart, skew = jump > least, root(1 - (jump / least) ** 2)
    spread = drift + (2 * up - 1) * jump - skew * least, least, (1 + skew) / 2
    step = BinomialStep(*(jnp.where(apart, a, b) for a, b in zip(tree.step, spread, strict=True)))
    tree = dataclasses.replace(tree, step=step)
    price, delta, gamma, _ = tree.each(_at_root, root_values(tree))
    if not tree.option.barriers:
        now = tree.option.payoff.amount([tree.market.spot])
        price = jnp.where(tree.option.maturity == 0, now, price)
    return SpotGreeks(price, delta, jnp.where(apart, gamma, 0.0))


def _at_root(tree: BinomialTree, values: Array) -> SpotGreeks:
    now = jnp.zeros_like(tree.spacing)
    moves = tree.forward(now, 0.0).centre * jnp.expm1(tree.spacing * jnp.asarray(AROUND_SPOT))
    return SpotGreeks(*parabola(tree.option, tree.market.spot, moves, values))
