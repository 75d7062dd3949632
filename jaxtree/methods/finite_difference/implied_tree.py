"""The method `ImpliedTree`: a European price as the sum of payoff × probability over fixed nodes.

All probability starts on the middle node. Dupire's forward equation (`dupire.py`) carries it from
each date of the local volatility to the next, in steps that the options on one market share. A last
one leads to each option's own maturity.
"""

import functools
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.core.adjoint import repeat_while
from jaxtree.core.batches import anywhere
from jaxtree.core.groups import in_groups_or_alone
from jaxtree.core.loops import if_any
from jaxtree.core.rules import Rule
from jaxtree.core.slices import Runner
from jaxtree.markets.local_vol import LocalVol
from jaxtree.markets.market import Market
from jaxtree.methods.finite_difference.conditions import Observation, at_maturity
from jaxtree.methods.finite_difference.dates import Date
from jaxtree.methods.finite_difference.dupire import Line, stepped
from jaxtree.methods.finite_difference.events import at_the_peaks
from jaxtree.methods.finite_difference.joint_law import JointSteps
from jaxtree.methods.finite_difference.rollback import held_fixed
from jaxtree.methods.method import Differentiation, Estimate, Feature, Method, Second, Theta
from jaxtree.methods.tuning import Size, Tuning, count

_INTERVALS, _CORE, _REACH = 576, 0.002, 9.0
"""The logs are even within the core, which resolves the last minutes of a life. Beyond it, the gap
is 3.2% of the distance. They reach far enough for a deviation of 1.5."""

STEPS = 8
"""Between two dates. A first expiry at the money is then within 4e-4 of its continuous limit."""

_TOGETHER = 256
"""The options of a tile."""

MIDDLE = _INTERVALS // 2
LEVELS = np.exp(_CORE * np.sinh(np.linspace(-1, 1, _INTERVALS + 1) * np.arcsinh(_REACH / _CORE)))
"""The nodes of every implied tree: net levels, in units of today's."""
LINE = Line.of(LEVELS[:, None])

Chances = Float[Array, "nodes #options"]


class ImpliedTree(Method[LocalVol]):
    """European payoffs on a `LocalVol` market, on the very tree that `fit_surface` fits.

    On a `LocalStochasticVol` it has the variance as a second axis, as in `fit_leverage`.

    Every option sees the same nodes and chances, so prices are free of arbitrage. The error of
    `estimate` is the distance to the diffusion that the tree tends to, which `Grid` prices.
    """

    name: ClassVar[str] = "implied-tree"
    features = frozenset({Feature.EVENTS, Feature.RANDOM_VARIANCE})

    @staticmethod
    def obstacle(option: Option, market: Market) -> str | None:
        if not isinstance(market, LocalVol):
            return f"a {type(market).__name__}"
        return "early exercise or a barrier" if option.exercise.early or option.barriers else None

    def check(self, option: Option, market: Market) -> None:
        if obstacle := self.obstacle(option, market):
            raise self.refuse(obstacle)

    def rules(self, option: Option, market: LocalVol) -> Iterator[Rule]:
        return market.dividend_rules(option.maturity)

    def size(self, option: Option, market: LocalVol) -> Size:
        nodes, laws = len(LEVELS), market.times.shape[-1]
        laws += 0 if market.events is None else market.events.times.shape[-1]
        return Size(400 * STEPS * nodes, 8 * (16 + laws) * nodes, f"{count(nodes)} nodes")

    def tuning(self, option: Option, market: LocalVol) -> Tuning:
        known = option.payoff.threshold is not None  # else each node is sampled many times
        tile = _TOGETHER if known else 8
        if market.has_random_variance:  # each maturity has a solve of its own
            return Tuning(tile, tile, self._sort_keys, forward_inputs=8)
        return Tuning(tile, free_lanes=16, sort_keys=self._sort_keys)

    def _sort_keys(self, option: Option, market: LocalVol) -> list[Array]:
        """A tile goes as far as its longest option, so like maturities go together."""
        return [option.maturity]

    def differentiation(self, option: Option, market: LocalVol) -> Differentiation:
        theta = Theta.SHIFT if market.has_random_variance else Theta.EQUATION
        return Differentiation(theta, second=Second.BUMP)

    def value(self, option: Option, market: LocalVol, runner: Runner) -> Array:
        return _value(option, market, 1, runner.reversible)

    def estimate(self, option: Option, market: LocalVol, runner: Runner) -> Estimate:
        """The whole change from half the nodes and steps, since kinks make the order irregular."""
        price = self.value(option, market, runner)
        coarse = _value(*jax.lax.stop_gradient((option, market)), 2, False)
        return Estimate(price, jnp.abs(price - coarse))


class Walk(NamedTuple):
    """The tree of a market, on every so many nodes."""

    market: LocalVol
    stride: int = 1

    @property
    def levels(self) -> np.ndarray:
        return LEVELS[:: self.stride, None]

    @property
    def net_levels(self) -> Array:
        return self.market.typical_level * jnp.asarray(self.levels, self.market.spot.dtype)

    def step(self, chances: Chances, start: Array, end: Array) -> Chances:
        return self.jumped(self.diffused(chances, start, end), start, end)

    def diffused(self, chances: Chances, start: Array, end: Array) -> Chances:
        return self._spread(chances, self.market.local_variance(start, end, self.net_levels))

    def jumped(self, chances: Chances, start: Array, end: Array) -> Chances:
        """After the event at the end, if there is one."""
        if (events := self.market.events) is None:
            return chances
        now = events.within(start, end)
        law = events.law(now)
        chances += 0 * law.up  # so that both branches have the lanes of the events

        def jumped(chances: Chances) -> Chances:
            landed = at_the_peaks(chances, self.levels, law)
            return jnp.where(now.any(-1), self._spread(landed, law.variance + 0 * landed), chances)

        return if_any(now, jumped, lambda chances: chances, chances)

    def _spread(self, chances: Chances, variance: Array) -> Chances:
        return stepped(Line.of(self.levels), chances, variance, STEPS // self.stride).chances


@eqx.filter_jit  # price, estimate and Greeks share one trace
def _value(option: Option, market: LocalVol, stride: int, reversible: bool) -> Array:
    mean = functools.partial(_mean_payoff, stride, reversible)
    if market.variance_process is None:
        return mean((market, option.maturity), option)
    return in_groups_or_alone(mean, (market, option.maturity), option, _TOGETHER, reversible)


def _mean_payoff(
    stride: int, reversible: bool, common: tuple[LocalVol, Array], option: Option
) -> Array:
    market, maturity = common
    fixed = held_fixed(market)
    walk, middle = Walk(fixed, stride), MIDDLE // stride
    today = _today(walk.levels, (market.spot - fixed.spot) / fixed.typical_level)
    if fixed.variance_process is None:
        chances = _chances(walk.step, today, _stops(fixed), maturity)
    else:
        chances = _with_a_variance(walk, today, maturity, reversible)
    final = fixed.price_map(maturity, jnp.inf, maturity)
    prices = [final.prices(final.floor + walk.net_levels)]
    date = Date(maturity, maturity, maturity > 0)
    (amounts,) = at_maturity(option, Observation(date, [fixed], prices, prices, (0,))).layers
    now = option.payoff.amount([market.ex_dividend_map(maturity, maturity).prices(market.spot)])
    mean = amounts[middle] + (chances * (amounts - amounts[middle])).sum(0)  # which rounds less
    return jnp.where(maturity > 0, jnp.exp(final.log_discount) * mean, now)


def _with_a_variance(walk: Walk, today: Chances, maturity: Array, reversible: bool) -> Chances:
    """For one market and one maturity."""
    market, stops = walk.market, _stops(walk.market)
    joint = JointSteps.on(market, walk.levels, walk.stride)

    def period(state: tuple[Array, Array]) -> tuple[Array, Array]:
        chances, start = state
        following = jax.lax.stop_gradient(jnp.where(stops > start, stops, jnp.inf)).argmin(1)
        end = jnp.take_along_axis(stops, following[:, None], 1)[:, 0]
        end = jnp.where((end > start) & (end < maturity), end, maturity)
        variance = market.local_variance(start, end, walk.net_levels)
        return walk.jumped(joint.across(chances, variance, start, end, reversible), start, end), end

    state, most = (joint.today(today), 0 * maturity), stops.shape[1] + 1
    chances, _ = repeat_while(lambda state: state[1] < maturity, period, state, most, reversible)
    return chances.sum(1, keepdims=True)


def _stops(market: LocalVol) -> Float[Array, "#options dates"]:
    """Where the volatility changes, or the price jumps."""
    if market.events is None:
        return market.times
    lists = market.times, market.events.times
    lanes = max(map(len, lists))
    return jnp.sort(jnp.hstack([jnp.broadcast_to(own, (lanes, own.shape[1])) for own in lists]))


def _today(levels: np.ndarray, move: Array) -> Chances:
    """`move` is 0, but carries the spot's derivatives. A parabola through three nodes has them."""
    apart = 4 if move.dtype == jnp.float64 else 24  # nearer nodes would differ by rounding alone
    middle = len(levels) // 2
    down, up = (float(levels[middle + side * apart, 0]) - 1 for side in (-1, 1))
    lower, upper = (
        move * (move - up) / (down * (down - up)),
        move * (move - down) / (up * (up - down)),
    )
    index = np.arange(len(levels))[:, None] - middle
    return jnp.select(
        [index == -apart, index == 0, index == apart], [lower, 1 - lower - upper, upper]
    )


def _chances(
    step: Callable[[Chances, Array, Array], Chances], today: Chances, times: Array, maturity: Array
) -> Chances:
    def turn(chances: Chances, span: tuple[Array, Array]) -> tuple[Chances, Chances]:
        needed = anywhere((span[0] < span[1]) & (span[1] < maturity))
        return jax.lax.cond(needed, step, lambda chances, *_: chances, chances, *span), chances

    ends = jnp.concatenate([times.T, times.T[-1:]])  # a longer life steps on from the last date
    starts = jnp.concatenate([0 * ends[:1], ends[:-1]])
    today = jnp.broadcast_to(today, jax.eval_shape(step, today, starts[0], ends[0]).shape)
    _, laws = jax.lax.scan(jax.checkpoint(turn, prevent_cse=False), today, (starts, ends))
    passed = (ends[:-1] < maturity).sum(0)
    lanes = np.arange(laws.shape[-1])
    start = jnp.where(ends[:-1] < maturity, ends[:-1], 0.0).max(0, initial=0.0)
    return step(laws[passed, :, lanes].T, start, maturity)
