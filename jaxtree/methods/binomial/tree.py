"""Where and when the nodes of a binomial tree lie.

A scheme sees only the whole life's carry and variance. Curves and dividends then leave its
probabilities alone: steps are equal in variance, not in time, and each stage is shifted as a
whole to keep its forward.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxtree.contracts.option import Option
from jaxtree.contracts.triggers import Layers, Trigger
from jaxtree.core.batches import each_option
from jaxtree.core.numerics import capped_exp, root
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.curves import share_of_variance, time_of_variance
from jaxtree.methods import induction
from jaxtree.methods.binomial.schemes import BinomialStep, TerminalLaw

Result = TypeVar("Result")

_MARGIN = 4
"""Nodes on each side of the window: two for the Greeks, an edge, and one for rounding."""


def law_of(option: Option, market: BlackScholes) -> TerminalLaw:
    maturity, threshold = option.maturity, option.plain_threshold
    ratio = 1.0 if threshold is None else threshold.strike / market.net_spot(maturity)
    carry, deviation, strike = jnp.broadcast_arrays(
        market.carry(maturity), root(market.variance(maturity)), jnp.log(jnp.maximum(ratio, 1e-12))
    )
    return TerminalLaw(carry, deviation, strike, threshold is not None and threshold.jumps)


def window_width(option: Option, market: BlackScholes, steps: int) -> int:
    """How many nodes of each stage are kept. Paths leave the window with probability below 1e-8."""
    if option.plain_threshold is None:
        deviations = math.inf  # nothing is known of its growth
    elif not market.lognormal:
        deviations = 16  # a cash dividend widens the law of the log price
    else:
        deviations = 8 if option.barriers else 5.5
    nodes = min(deviations * math.sqrt(steps), steps + 3) + 2 * _MARGIN
    return 4 * math.ceil((nodes - 2) / 4) + 2  # whole vectors between the two edges


class NodeRow(NamedTuple):
    """Nodes at one time: `centre * exp(spacing * k) + escrow`, k nodes from the window's middle."""

    centre: Array
    escrow: Array


class BinomialTree(eqx.Module):
    """Holds a tile of options, or inside `each` a single one, to which the rest applies.

    `steps` may be traced, so that the coarse trees of an extrapolation reuse the fine tree's
    compiled code. `capacity` is the most that it can be.
    """

    option: Option
    market: BlackScholes
    capacity: int = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    steps: Array | int
    step: BinomialStep

    def each(self, function: Callable[..., Result], *arrays: PyTree) -> Result:
        """Map `function(tree, *arrays)` over the options of the tile."""

        def one(
            option: Option, market: BlackScholes, step: BinomialStep, *arrays: PyTree
        ) -> Result:
            tree = BinomialTree(option, market, self.capacity, self.smooth, self.steps, step)
            return function(tree, *arrays)

        return each_option(one, self.option, self.market, self.step, *arrays)

    @property
    def integrated(self) -> int:
        """How many final steps smoothing replaces by an integral.

        A payoff that jumps at a barrier needs several, to spread over a few nodes. They can be
        spared only where nothing else happens in them.
        """
        option, triggers = self.option, self.option.triggers
        quiet = self.market.dividends is None and option.exercise.dates is None
        quiet &= option.is_one_touch or not option.exercise.early
        if self.smooth and quiet and triggers and all(trigger.continuous for trigger in triggers):
            return max(1, min(16, self.capacity // 16))
        return 1 if self.smooth else 0

    @property
    def top(self) -> Array | int:
        """The last stage that has nodes."""
        return self.steps - self.integrated

    @property
    def width(self) -> int:
        return window_width(self.option, self.market, self.capacity)

    @property
    def spacing(self) -> Array:
        return 2 * self.step.jump

    def time(self, stage: Array | int) -> Array:
        share = jnp.asarray(stage, self.spacing.dtype) / self.steps
        return time_of_variance(self.market.calendar_vol, share, self.option.maturity)

    def position(self, time: Array) -> Array:
        """The stage, whole or not, at a time."""
        return self.steps * share_of_variance(self.market.calendar_vol, time, self.option.maturity)

    def stage_after(self, time: Array) -> Array:
        """The stage that deals with a date: the first at or after it, if there is one."""
        slack = 8 * self.steps * jnp.finfo(time.dtype).eps
        return jnp.clip(jnp.ceil(self.position(time) - slack), 0, self.top).astype(int)

    def paid_by(self, stage: Array | int) -> Array | float:
        """Today's value of the dividends that stages up to this one deal with."""
        if (dividends := self.market.dividends) is None:
            return 0.0
        due = self.stage_after(dividends.times) <= jnp.asarray(stage)[..., None]
        return (due * self.market.dividend_values(self.option.maturity)).sum(-1)

    def log_return(self, stage: Array | int, ups: Array, time: Array | None = None) -> Array:
        """The log of a node over the forward. With `time`, it is carried back there on the mean."""
        drift, jump, up = self.step
        excess = drift - self.market.carry(self.option.maturity) / self.steps
        node = stage * excess + (2 * ups - stage) * jump
        if time is None:
            return node
        return node - (stage - self.position(time)) * (excess + (2 * up - 1) * jump)

    @property
    def _escrowed(self) -> bool:
        return self.market.dividends is not None and self.market.dividends.model == "escrowed"

    def forward(self, time: Array, paid: Array | float) -> NodeRow:
        """The lognormal part of the forward price, and the escrowed part."""
        market, growth = self.market, jnp.exp(self.market.carry(time))
        if self._escrowed:
            net = market.net_spot(self.option.maturity)
            return NodeRow(net * growth, (market.spot - net - paid) * growth)
        return NodeRow((market.spot - paid) * growth, jnp.zeros_like(growth))

    def row(self, stage: Array | int, lowest: Array, paid: Array | float) -> NodeRow:
        """The window of a stage whose first node has had `lowest` up moves."""
        forward, escrow = self.forward(self.time(stage), paid)
        return NodeRow(
            forward * capped_exp(self.log_return(stage, lowest + self.width // 2)), escrow
        )

    @property
    def ladder(self) -> Array:
        """Each node of a window over its middle one."""
        return capped_exp(self.spacing * (jnp.arange(self.width) - self.width // 2))

    def prices(self, row: NodeRow, ladder: Array) -> Array:
        return row.centre * ladder + row.escrow if self._escrowed else row.centre * ladder

    def settle(
        self, layers: Layers, prices: Array, exercisable: Array | bool, active: Array | bool = True
    ) -> Layers:
        """Exercise, and then the continuous barriers. Those on dates are events."""

        def watched(trigger: Trigger) -> Array | bool:
            return active if trigger.continuous else False

        return induction.settle(self.option, layers, [prices], exercisable, watched)

    def lowest(self, start: Array | int, end: Array | int) -> Array:
        """Where to put the window at `start`, for it to be centred on the way back to `end`.

        It follows the drift. For a call, that is the drift in units of the asset, in which its
        value is bounded.
        """
        _, jump, up = jax.lax.stop_gradient(self.step)
        threshold = self.option.plain_threshold
        if threshold is None or self.width >= self.capacity + 3 + 2 * _MARGIN:
            up = 0.5
        else:
            up = jnp.where(threshold.units > 0, up / (up + (1 - up) * jnp.exp(-2 * jump)), up)
        middle = (start + end) / 2
        return jnp.round(up * middle + (start - middle) / 2).astype(int) - self.width // 2
