"""What happens at the stages of a scenario tree, whichever way its nodes are visited."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from jaxtree.contracts.option import Option
from jaxtree.contracts.paths import Fixing
from jaxtree.contracts.schedule import Indicators, Terms
from jaxtree.contracts.triggers import Layers, Trigger
from jaxtree.contracts.underlyings import Prices, level_of
from jaxtree.core.numerics import divide, leeway
from jaxtree.core.rules import Rule
from jaxtree.methods import induction
from jaxtree.methods.scenario_tree.moves import Node
from jaxtree.methods.scenario_tree.traversal import Visitor

ON_STAGE = 1e-4
"""How near to a stage, in average periods, a date must be to count as on it."""

ByStage = Float[Array, "*batch stages"]


def even_times(maturity: Array, periods: int) -> ByStage:
    return maturity[..., None] * (jnp.arange(periods + 1, dtype=maturity.dtype) / periods)


def dated(option: Option) -> dict[str, Array]:
    """The dates that must lie on stages, by what they are."""
    schedule, exercise = option.schedule, option.exercise
    dates = {"fixing time": next(iter(option.fixing_dates), None)}
    dates["exercise time"] = None if exercise.continuous else exercise.dates
    dates |= {f"a time of barrier {i}": barrier.times for i, barrier in enumerate(option.barriers)}
    dates["a date of the schedule"] = None if schedule is None else schedule.times
    return {name: times for name, times in dates.items() if times is not None}


def date_rules(option: Option, times: ByStage) -> Iterator[Rule]:
    remedy = f"it falls inside one of {times.shape[-1] - 1} periods; let periods end on every date"
    for name, dates in dated(option).items():
        yield Rule(name, dates, _on_stage(dates, times).any(-1), remedy)


def _on_stage(dates: Array, times: ByStage) -> Bool[Array, "*batch dates stages"]:
    slack = ON_STAGE * times[..., -1:, None] / (times.shape[-1] - 1)
    return jnp.abs(dates[..., None] - times[..., None, :]) <= slack


def _watched(trigger: Trigger, times: ByStage) -> Array | None:
    """The stages at which it is checked; None for all."""
    if trigger.times is not None:
        return _on_stage(trigger.times, times).any(-2)
    if trigger.effect == "touch" or (trigger.start is None and trigger.end is None):
        return None
    return jnp.stack([trigger.open_at(time) for time in jnp.unstack(times, axis=-1)], axis=-1)


class Stages(Visitor):
    """The discounting, rights and fixings of a tile of options, stage by stage.

    `carry`, the log of each stage's and each fixing's forward, lets a fixing lie between stages.
    """

    option: Option
    times: ByStage
    discounts: ByStage
    exercisable: Array | None
    watched: list[Array | None]
    fixings: tuple[ByStage, ByStage] | None
    terms: Terms | None

    def __init__(
        self,
        option: Option,
        times: ByStage,
        log_discounts: ByStage,
        carry: tuple[ByStage, Array] | None = None,
    ) -> None:
        self.option, self.times, self.discounts = option, times, jnp.exp(jnp.diff(log_discounts))
        exercise, path = option.exercise, option.payoff.path
        self.exercisable = self.terms = self.fixings = None
        if exercise.dates is not None:
            later = exercise.continuous & (times >= exercise.dates[..., :1])
            self.exercisable = _on_stage(exercise.dates, times).any(-2) | later
        self.watched = [_watched(trigger, times) for trigger in option.triggers]
        if option.schedule is not None:
            self.terms = option.schedule.terms(_on_stage(option.schedule.times, times))
        if path is not None and path.dates is not None:
            self.fixings = _fixings(path.dates, path.weights, times, carry)

    def outputs(self, stage: int) -> int:
        """A schedule puts a layer before the others: the value of 1 in missed coupons."""
        knocks_in = any(barrier.knocks_in for barrier in self.option.barriers)
        layers = 2 if knocks_in else 1
        return layers if self.terms is None else layers + 1

    def is_plain(self, changes: "Stages") -> bool:  # type: ignore[override]
        """Dates are on stages, so only what is paid or fixed on them can move a value."""
        option = changes.option
        moved = jax.tree.leaves((option.payoff, option.barriers, option.schedule, changes.fixings))
        return self.outputs(0) == 1 and all(isinstance(leaf, SymbolicZero) for leaf in moved)

    def arrive(self, stage: int, node: Node) -> Node:
        if (path := self.option.payoff.path) is None:
            return node
        if stage == 0:
            return node._replace(path=path.start(node.prices, self._fixing(0)))
        return node._replace(path=path.update(node.path, node.prices, self._fixing(stage)))

    def leaf(self, stage: int, node: Node) -> Layers:
        return self.at_maturity(node.prices, self._view(stage, node))

    def settle(self, stage: int, node: Node, mean: Layers) -> Layers:
        return self.before_maturity(stage, node.prices, mean, self._view(stage, node))

    def price(self, layers: Layers, spot: Array) -> Array:
        """From the root's layers. With no life left it is the payoff, whatever the subtrees say."""
        prices, path, fixing = jnp.unstack(spot, axis=-1), self.option.payoff.path, self._fixing(0)
        view = prices if path is None else path.view(path.start(prices, fixing), prices, fixing)
        expired = [layer[:, 0] for layer in self.at_maturity(prices, view)]
        owed = None if self.option.schedule is None else self.option.schedule.owed[:, 0]
        values, now = (v[-1] if owed is None else v[-1] + owed * v[0] for v in (layers, expired))
        return jnp.where(self.option.maturity[:, 0] > 0, values, now)

    def at_maturity(self, prices: Prices, view: Prices) -> Layers:
        layers = induction.at_maturity(self.option, self.option.payoff.amount(view))
        layers = layers if self.terms is None else [0 * layers[0], *layers]
        return self._checked(-1, layers, prices, view, self.option.is_one_touch)

    def before_maturity(
        self, stage: int | Array, prices: Prices, mean: Layers, view: Prices
    ) -> Layers:
        exercisable = self.option.exercise.continuous
        if self.exercisable is not None:
            exercisable = self.exercisable[..., stage]
        held = [self.discounts[..., stage] * layer for layer in mean]
        return self._checked(stage, held, prices, view, exercisable)

    def _checked(
        self,
        stage: int | Array,
        layers: Layers,
        prices: Prices,
        view: Prices,
        exercisable: Array | bool,
    ) -> Layers:
        option, memory = self.option, []
        watched = [True if flags is None else flags[..., stage] for flags in self.watched]
        if self.terms is not None:
            unit, *layers = self._observed(self.terms.at(stage), layers, prices)
            for trigger, now in zip(option.triggers, watched, strict=True):
                if trigger.effect == "out":
                    unit *= 1 - (trigger.is_hit(prices) & now)
            memory = [unit]
        flags, gain = iter(watched), None if exercisable is False else option.payoff.gain(view)
        return memory + induction.settle(
            option, layers, prices, exercisable, lambda _: next(flags), gain
        )

    def _observed(self, terms: Terms, layers: Layers, prices: Prices) -> Layers:
        """The layers just before the schedule looks at the prices."""
        schedule, (unit, *layers) = self.option.schedule, layers
        assert schedule is not None
        level, levels = level_of(schedule.on, prices), (terms.coupon_level, terms.end_level)
        pays, ends, neither = Indicators.of(terms, *(level >= x - leeway(x) for x in levels))
        unit = pays + neither * jnp.where(terms.due > 0, schedule.memory, 1) * unit
        paid = terms.coupon * unit + ends * terms.end_amount
        return [unit, *(paid + (1 - ends) * layer for layer in layers)]

    def _fixing(self, stage: int) -> Fixing:
        if self.fixings is None:
            return Fixing(self.times[..., stage], float(stage > 0), float(stage))
        return Fixing(self.times[..., stage], *(array[..., stage] for array in self.fixings))

    def _view(self, stage: int, node: Node) -> Prices:
        if (path := self.option.payoff.path) is None:
            return node.prices
        return path.view(node.path, node.prices, self._fixing(stage))


def _fixings(
    dates: Array, weights: Array | None, times: ByStage, carry: tuple[ByStage, Array] | None
) -> tuple[ByStage, ByStage]:
    """Each stage's weight and the running count of fixings.

    A fixing between two stages is shared between them, in proportions that keep its forward.
    """
    index = jnp.arange(times.shape[-1])
    reached = _on_stage(dates, times) | (times[..., None, :] >= dates[..., None])
    after = jnp.argmax(reached, axis=-1)[..., None]
    shares = (index == after).astype(times.dtype)
    if carry is None:
        shares = shares if weights is None else shares * weights[..., None]
        return shares.sum(-2), jnp.cumsum(shares.sum(-2), axis=-1)
    before = (index == after - 1).astype(times.dtype)
    end, start = ((mask * times[..., None, :]).sum(-1) for mask in (shares, before))
    early = (divide(end - dates, end - start) * before.sum(-1))[..., None]
    shares += early * (before - shares)
    forwards = jnp.exp(carry[1][..., None] - carry[0][..., None, :])
    return (shares * forwards).sum(-2), jnp.cumsum(shares.sum(-2), axis=-1)
