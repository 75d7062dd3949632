"""The second difference along an axis, and the continuous barriers that cut it short.

A barrier may lie between two nodes. The node beyond it then holds the barrier's value, and the gap
to it ends on the barrier (Shortley and Weller, 1938).

In the place of the layer that waits for a continuous knock-in, the time steps carry the live layer
less that one: the knock-out of in-out parity, which is 0 on the barrier.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.contracts.triggers import Trigger
from jaxtree.core.numerics import divide, larger, smaller
from jaxtree.core.smoothing import change, neighbours, step
from jaxtree.markets.curves import Curve
from jaxtree.markets.one_asset import OneAsset, PriceMap
from jaxtree.methods import induction
from jaxtree.methods.finite_difference.conditions import Values
from jaxtree.methods.payoff_jumps import JumpWidth, NearestJump, Payment

Layer = Literal["live", "waiting", "parity", "owed"]

FAR = 1e30


class Gaps(NamedTuple):
    """From each node to the one before and the one after, along one axis; 0 where there is none."""

    before: Array
    after: Array

    @classmethod
    def of(cls, levels: Array, axis: int = 0) -> "Gaps":
        """The ends get a plain 0. A node less itself may be more: XLA can round it in two ways."""
        gaps = jnp.abs(jnp.diff(levels, axis=axis))
        none = jnp.zeros_like(jax.lax.slice_in_dim(levels, 0, 1, axis=axis))
        return cls(jnp.concatenate([none, gaps], axis), jnp.concatenate([gaps, none], axis))

    def cut(self, inside: Array, axis: int) -> "Gaps":
        """For nodes that lie so far `inside` a barrier. Those beyond it have no neighbours."""
        least = jnp.finfo(inside.dtype).eps ** 0.5
        gaps = (
            jnp.where(other <= 0, smaller(gap, larger(least * gap, inside)), gap)
            for gap, other in zip(self, neighbours(inside, axis), strict=True)
        )
        return Gaps(*(jnp.where(inside > 0, gap, 0.0) for gap in gaps))

    @property
    def central(self) -> Array:
        """The weight of a central first difference. It is 0 at the ends, which so stay put."""
        inner = (self.before > 0) & (self.after > 0)
        return jnp.where(inner, divide(1.0, self.before + self.after), 0.0)

    @property
    def rates(self) -> tuple[Array, Array]:
        """½ ∂²V/∂x² is the sum of these two times the change in V towards each neighbour."""
        before, after = (self.central / jnp.where(gap > 0, gap, 1.0) for gap in self)
        return before, after


class Boundary(NamedTuple):
    """One layer's mesh during a time step. The nodes that are `pinned` hold `value`.

    An American is exercised on a knock-out, but gets only the rebate for a jump across it. So a
    jump to a node gets its value less the `forfeit`.
    """

    gaps: list[Gaps]
    pinned: Array | None = None
    value: Array | None = None
    forfeit: Array | float = 0.0

    def imposed(self, values: Array) -> Array:
        if self.pinned is None or self.value is None:
            return values
        return jnp.where(self.pinned, self.value, values)

    def where_free(self, values: Array, otherwise: float) -> Array:
        return values if self.pinned is None else jnp.where(self.pinned, otherwise, values)


class PDE(NamedTuple):
    """The PDE over one interval, when the share `elapsed` of it is behind, from its end.

    `variances` are those of each asset's level over the whole of it, and `first` and `last` are its
    maps at the two ends. The `middle` says what is watched, and whether one may exercise.
    """

    option: Option
    levels: list[Array]
    variances: list[Array]
    first: list[PriceMap]
    last: list[PriceMap]
    middle: Array
    elapsed: Array

    @property
    def maps(self) -> list[PriceMap]:
        pairs = zip(self.last, self.first, strict=True)
        return [end.towards(start, self.elapsed) for end, start in pairs]

    @property
    def money(self) -> Array:
        """What a payment now is worth at the interval's start, in whose money values are."""
        return jnp.exp(
            (self.elapsed - 1) * (self.first[0].log_discount - self.last[0].log_discount)
        )

    @property
    def prices(self) -> list[Array]:
        return [own.prices(levels) for own, levels in zip(self.maps, self.levels, strict=True)]

    @property
    def exercisable(self) -> Array:
        return (self.middle > 0) & self.option.exercise.open_at(self.middle)

    def floor(self, boundary: Boundary, gaps: list[Gaps], guess: Array) -> Array:
        """What an American's exercise pays. `guess` is near the values that the step will give."""
        floor = gain = self.money * self.option.gain(self.prices)
        if may_peak(self.option):
            for axis, own in enumerate(gaps):
                floor = larger(floor, _beside_peaks(gain + 0 * guess, guess, own, axis))
            floor = self._beside_jumps(floor, guess, boundary.gaps)
        return boundary.where_free(jnp.where(self.exercisable, floor, -FAR), -FAR)

    def _beside_jumps(self, floor: Array, values: Array, axes: list[Gaps]) -> Array:
        """The holder exercises on a jump of a user's gain, as on a barrier between two nodes.

        So a node beside it is worth at least its top, less the way there on the parabola through
        the `values` on its own side.
        """
        gains = Payment(self.option.payoff, early=True)
        if len(axes) > 1:
            remedy = "use a Bermudan, or bump the price"
            return gains.unless_it_jumps(floor, self.prices, "of an American on two assets", remedy)
        (gaps,), slopes, bends = axes, [], []
        for side, gap in enumerate(gaps):  # Newton's divided differences
            slopes.append(divide(values - neighbours(values, 0)[side], gap))
            next_slope, next_gap = (neighbours(own, 0)[side] for own in (slopes[-1], gap))
            bends.append(divide(slopes[-1] - next_slope, gap + next_gap))

        def raised(floor: Array, jump: NearestJump) -> Array:
            move = self.maps[0].level(jump.prices[0]) - self.levels[0]
            pairs = gaps[::-1], gaps, slopes, bends
            towards, away, slope, bend = (jnp.where(move > 0, *pair) for pair in pairs)
            rise = abs(move) * larger(0.0, slope + bend * (away + abs(move)))
            least = self.money * larger(jump.above, jump.below) - rise
            return jnp.where(jump.near & (abs(move) < towards), larger(floor, least), floor)

        return gains.over_jumps(raised, floor, self.prices, JumpWidth([change(self.prices[0])]))

    def boundary(self, layer: Layer, gaps: list[Gaps]) -> Boundary:
        effects = {"live": ("out", "touch"), "parity": ("out", "in")}.get(layer, ("out",))
        triggers = [t for t in self.option.continuous_triggers if t.effect in effects]
        if not triggers:
            return Boundary(gaps)
        insides, deepest, value = {}, jnp.asarray(FAR, self.middle.dtype), 0 * self.middle
        forfeit = 0.0
        for trigger in triggers:
            for asset, level in (trigger.levels_by_asset(len(gaps)) or {}).items():
                inside = trigger.side * (self.maps[asset].level(level) - self.levels[asset])
                inside = jnp.where((self.middle > 0) & trigger.open_at(self.middle), inside, FAR)
                insides[asset] = smaller(insides[asset], inside) if asset in insides else inside
                prices = [level if i == asset else own for i, own in enumerate(self.prices)]
                own, beyond = (self._on(trigger, layer, prices, may) for may in (True, False))
                value = jnp.where(inside <= deepest, own, value)
                if self.option.exercise.continuous:
                    cell = jax.lax.stop_gradient(change(self.levels[asset], asset))
                    forfeit += (own - beyond) * step(jnp.clip(-inside, -3 * cell, 3 * cell), cell)
                deepest = smaller(deepest, inside)
        cut = [own.cut(insides[i], i) if i in insides else own for i, own in enumerate(gaps)]
        return Boundary(cut, deepest <= 0, value, forfeit)

    def _on(self, trigger: Trigger, layer: Layer, prices: list[Array], touches: bool) -> Array:
        if layer == "owed" or trigger.effect == "in":
            return 0 * self.middle
        cash, exercisable = [trigger.cash], touches and self.exercisable
        (live,) = induction.just_before(self.option, trigger, cash, prices, exercisable)
        own = {"live": live, "waiting": trigger.cash, "parity": live - trigger.cash}[layer]
        return self.money * own


def two_boundaries(option: Option, market: OneAsset) -> Array:
    """Whether the tile may be exercised between two. A plain option needs a negative yield."""
    if option.plain_threshold is None or option.jumps:
        return jnp.array(True)
    payout = market.payout.values if isinstance(market.payout, Curve) else market.payout
    return jnp.any(payout < 0)


def may_peak(option: Option) -> bool:
    """Whether the gain may have a concave kink: it is on the best or the worst, or is unknown."""
    threshold = option.payoff.threshold
    return threshold is None or (threshold.on is not None and threshold.on.extremum != 0)


def _beside_peaks(gain: Array, values: Array, gaps: Gaps, axis: int) -> Array:
    """A floor for the two nodes beside a concave kink of the gain, as a call on the worst has.

    The holder exercises on the kink, which the nodes would miss by a share of a cell. Each is worth
    at least the line from its other neighbour's value to the gain on the kink.
    """
    floor = gain
    for near, far in ((0, 1), (1, 0)):
        own = divide(gain - neighbours(gain, axis)[near], gaps[near])
        across = neighbours(own, axis)[far]
        beyond = neighbours(across, axis)[far]
        is_peak = smaller(own - across, across - beyond) > 1e-3 * (abs(own) + abs(beyond))
        distance = gaps[far] * divide(across - beyond, jnp.where(is_peak, own - beyond, 0.0))
        peak = gain + own * distance
        share = divide(distance, gaps[near] + distance)
        floor = larger(floor, peak + share * (neighbours(values, axis)[near] - peak))
    return floor


def waiting_layer(option: Option) -> Layer:
    knocks_in = any(trigger.effect == "in" for trigger in option.continuous_triggers)
    return "parity" if knocks_in else "waiting"


def by_parity(option: Option, values: Values) -> Values:
    """To the layers that the time steps carry, or back from them."""
    if waiting_layer(option) == "waiting":
        return values
    live, waiting = values.layers
    return values._replace(layers=[live, live - waiting])


def layers_of(option: Option, values: Values) -> list[Layer]:
    """What each leaf of the values is."""
    names: list[Layer] = ["live"] if len(values.layers) == 1 else ["live", waiting_layer(option)]
    return names if values.owed is None else [*names, "owed"]
