"""Calls and puts of all strikes and spots, from one solve.

If no volatility depends on the price, V(S, K, dividends) = K V(S / K, 1, dividends / K). So options
that differ only in S and K are read from the nodes of one option whose strike is 1.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Call, Put, Vanilla
from jaxtree.core.batches import length
from jaxtree.core.groups import in_groups_or_alone
from jaxtree.core.host import namespace
from jaxtree.core.numerics import root
from jaxtree.core.solvers.interpolation import POINTS, polynomial_at
from jaxtree.core.values import updated
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.finite_difference.conditions import Values
from jaxtree.methods.finite_difference.method import Discretisation
from jaxtree.methods.finite_difference.with_variance import WithVariance
from jaxtree.methods.stencil import is_exercised

TOGETHER = 256
"""The most options that one solve serves."""

_NEAR, _STRIDE = 2.0, 2.0
"""The mesh is centred on the strike. For a spot that is deeper in the money than the first, in
deviations, it is centred on the nearest multiple of the second."""

_POOL = 0.25
"""Strikes that are `pooled` take the dividends of the nearest whose log is a multiple of this."""

Unit = tuple[Option, OneAsset]


class ByStrike(Discretisation):
    discretise: Callable[[Option, OneAsset], WithVariance] = eqx.field(static=True)
    option: Option
    market: OneAsset
    pooled: bool = eqx.field(static=True)

    @staticmethod
    def suits(option: Option, market: OneAsset) -> bool:
        is_vanilla = type(option.payoff) in (Call, Put, Vanilla) and not option.jumps
        return is_vanilla and option.plain_threshold is not None and not market.has_smile

    def solve(self, halvings: int, reversible: bool) -> Values:
        unit, scale, spots = in_units(self.option, self.market, self.pooled)
        spots = jnp.broadcast_to(spots, length((self.option, self.market)))
        solved = functools.partial(_solved, self.discretise, halvings, reversible)
        return Values([scale * in_groups_or_alone(solved, unit, spots, TOGETHER, reversible)])


def in_units(option: Option, market: OneAsset, pooled: bool) -> tuple[Unit, Array, Array]:
    """What the options of a solve have in common, and each one's unit and its spot in that.

    It takes NumPy or JAX arrays.
    """
    xp, payoff, maturity = namespace(option, market), option.plain_threshold, option.maturity
    assert payoff is not None
    fixed = jax.lax.stop_gradient if xp is jnp else lambda numbers: numbers
    scale, paid = xp.where(payoff.strike > 0, payoff.strike, 1), market.dividends
    spots, is_alone = market.spot / scale, payoff.strike == 0
    if paid is not None and paid.model != "proportional":
        common = xp.exp(_POOL * xp.round(xp.log(scale) / _POOL)) if pooled else scale
        due = (paid.times <= maturity[:, None] * (1 + 1e-6)) * paid.amounts
        paid = updated(paid, amounts=due / common[:, None])
        if pooled:  # the forward stays as it is
            spots += (market.spot - market.net_spot(maturity)) * (1 / common - 1 / scale)
        else:
            is_alone |= (due > 0).any(1)
    deviation = xp.maximum(root(market.variance(maturity)), 1e-4)
    depth = payoff.side * xp.log(spots) / deviation
    centre = xp.exp((depth > _NEAR) * payoff.side * deviation * _STRIDE * xp.round(depth / _STRIDE))
    unit = updated(market, spot=fixed(xp.where(is_alone, spots, centre)), dividends=paid)
    struck = updated(option.payoff, strike=(payoff.strike > 0).astype(scale.dtype))
    return (updated(option, payoff=struck), unit), scale, spots


def _solved(
    discretise: Callable[..., WithVariance],
    halvings: int,
    reversible: bool,
    unit: Unit,
    spots: Array,
) -> Array:
    """By a polynomial through the nodes around each spot, and a straight line beyond the ends."""
    problem = discretise(*unit).coarsened(halvings)
    (values,), (nodes,) = (
        problem.along_prices(problem.on_nodes(reversible)).layers,
        problem.levels,
    )
    rising = jnp.sign(nodes[-1] - nodes[0])
    passed = (rising * nodes < rising * spots).sum(0, dtype=jnp.int32)
    inside = jnp.clip(spots, nodes.min(), nodes.max())
    first, last = ((values[i + 1] - values[i]) / (nodes[i + 1] - nodes[i]) for i in (0, -2))
    taken = jnp.broadcast_to(is_exercised(unit[0], [nodes], values), nodes.shape)[:, 0]
    nodes, values = (jnp.broadcast_to(own, (len(own), len(spots))) for own in (nodes, values))
    within = polynomial_at(inside, nodes, values, passed - POINTS // 2)
    if unit[0].exercise.continuous:  # a polynomial would carry the boundary's bend past it
        between = taken.take(passed - 1, mode="clip") & taken.take(passed, mode="clip")
        within = jnp.where(between, unit[0].gain([inside]), within)
    return within + jnp.where(passed == 0, first, last) * (spots - inside)
