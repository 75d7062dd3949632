"""Smoothed indicators of a level on dates, which give pathwise derivatives across a jump."""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.contracts.underlyings import Underlying
from jaxtree.core import smoothing
from jaxtree.core.host import namespace
from jaxtree.core.numerics import computed_once, entry, leeway, root, total
from jaxtree.core.rules import Rule
from jaxtree.markets.diffusing import Diffusing
from jaxtree.methods.monte_carlo.bridge import soft_step
from jaxtree.methods.monte_carlo.diffusion_sampler import DiffusionSampler
from jaxtree.methods.monte_carlo.samplers import Sampler
from jaxtree.methods.timeline import ByStage

_SLOPE_SOFTNESS = 0.6
"""For derivatives, a jump is spread over this many deviations. That moves a Greek by about 0.5%,
and makes it several times steadier than the price's own `SOFTNESS` would."""


class SmoothIndicator(eqx.Module):
    """A level, and for each stage the scales on which its density is smooth; None for hard checks.

    A price or an extreme moves in proportion to itself, and a basket in price units.

    Attributes:
        deviations: of its move since the contract's last date, or until its next if that is less.
        wider: for derivatives; it is nearer to the move since it was last watched itself.
    """

    asset: int = eqx.field(static=True)
    underlying: Underlying | None
    deviations: ByStage | None
    wider: ByStage | None

    def __init__(
        self, on: Underlying | int, sampler: Sampler, dated: Array, watched: Array
    ) -> None:
        """`dated` marks the stages with any date of the contract."""
        self.asset, self.underlying = (on, None) if isinstance(on, int) else (0, on)
        self.deviations = self.wider = None
        if not isinstance(sampler, DiffusionSampler):
            return
        fixed = jax.lax.stop_gradient(sampler)
        known = on if isinstance(on, int) else jax.lax.stop_gradient(on)

        def since(marks: Array) -> Array:
            before = jax.lax.cummax(jnp.pad(jnp.arange(len(marks)) * marks, (1, 0))[:-1])
            return root(fixed.variances - fixed.variances[before]).T

        def last_move(marks: Array) -> Array:
            """`since`. Where nothing has moved since, the density is that of the check before."""
            moves = since(marks)
            moved = jax.lax.cummax(jnp.arange(len(marks)) * (marks & (moves > 0)), axis=1)
            return jnp.where(moves > 0, moves, jnp.take_along_axis(moves, moved, 1))

        def of_level(own: Array, cautious: bool) -> ByStage:
            """`own` has each asset's deviations."""
            if isinstance(known, int):
                return own[known]
            if known.extremum:  # a quiet asset makes a narrow peak, but is seldom the extreme
                return own.min(0) if cautious else root(own.min(0) * own.mean(0))
            spots, level = fixed.today(1).prices, known.level
            slopes = jax.grad(lambda prices: level(prices).sum())(spots)
            return root(fixed.variance_along(slopes * spots * own))

        stages, moves = jnp.arange(len(dated)), since(dated)
        later = jnp.append(jnp.where(dated, stages, len(dated))[1:], len(dated))
        coming = moves.take(jax.lax.cummin(later, reverse=True), 1, fill_value=jnp.inf)
        self.deviations = of_level(jnp.minimum(moves, coming), True)
        self.wider = root(of_level(last_move(dated), False) * of_level(last_move(watched), False))

    @property
    def on(self) -> Underlying | int:
        return self.asset if self.underlying is None else self.underlying

    def weight(self, stage: Array | int, level: Array, threshold: Array, side: int = 1) -> Array:
        """The weight with which `level` is at or beyond `threshold`."""
        beyond = side * (level - threshold) + leeway(threshold)
        if self.deviations is None or self.wider is None:
            return (beyond >= 0).astype(level.dtype)
        in_units = self.underlying is not None and not self.underlying.extremum
        unit = 1.0 if in_units else jax.lax.stop_gradient(jnp.abs(threshold))
        deviation, wider = (unit * entry(table, stage) for table in (self.deviations, self.wider))
        return _smooth_step(beyond, deviation, wider)


@jax.custom_jvp
def _smooth_step(beyond: Array, deviation: Array, wider: Array) -> Array:
    return computed_once(soft_step(beyond, deviation))


@_smooth_step.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    beyond, _, wider = primals
    # The division also keeps XLA from copying all that leads here into each asset's gradient.
    width = jnp.where(wider > 0, _SLOPE_SOFTNESS * wider, 1.0) + 0 * beyond
    slope = (wider > 0) * smoothing.step_density(beyond / width)
    return _smooth_step(*primals), slope * (tangents[0] / width)


def date_spacing_rules(option: Option, market: Diffusing) -> Iterator[Rule]:
    """Two checks with no move between them share one jump's slope. Three would overstate it."""
    if not (market.path_dates or market.smile_dates):
        return
    lists = [part.times for part in (*option.barriers, option.schedule) if part is not None]
    remedy = (
        "it is the third check since the volatility became 0, and sampling takes two; "
        "leave out the dates between, or use a Grid"
    )
    for times in lists:
        if times is not None and times.shape[-1] > 2:
            times = namespace(times).sort(times, axis=-1)
            accrued = total(leg.variance_by_date(times) for leg in market.legs)
            first, second, third = times[..., :-2], times[..., 1:-1], times[..., 2:]
            still = (accrued[..., 2:] == accrued[..., :-2]) & (accrued[..., 2:] > 0)
            yield Rule("a date", third, ~(still & (first < second) & (second < third)), remedy)


def joint_weight(
    first: tuple[Array, Array, int], second: tuple[Array, Array], same_level: Array
) -> Array:
    """The weight of two checks at once, each a weight and a threshold; the second looks upwards.

    Soft checks of one level are far from independent, so their product would bias a price.
    """
    (hit, threshold, side), (reached, level) = first, second
    if side > 0:
        nested = jnp.where(threshold > level, hit, reached)
    else:
        nested = jnp.where(threshold > level, hit + reached - 1, 0.0)
    return jnp.where(same_level, nested, hit * reached)
