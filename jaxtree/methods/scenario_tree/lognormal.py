"""A Black-Scholes market as a scenario tree whose stages are a contract's own dates."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.numerics import einsum, normal_rule, root
from jaxtree.core.solvers import factors
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.multi_black_scholes import MultiBlackScholes
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.markets.subtree import Subtree
from jaxtree.methods.scenario_tree.stages import ByStage, Stages, dated, even_times

Lognormal = BlackScholes | MultiBlackScholes
_LEAVES, _MOST_POINTS, _MOST_PERIODS = 1e8, 400, 13
"""The leaves of a default tree, which take under a second; the most points for one asset in a
period; and the most periods at which those leaves still allow four branches."""


class TreeShape(NamedTuple):
    """Each period has `points` normal quadrature points for each asset."""

    periods: int
    points: int
    interpolates: bool


def tree_shape(
    option: Option, market: Lognormal, periods: int | None, branches: int | None
) -> TreeShape:
    path = option.payoff.path
    wanted = periods or 1 + sum(dates.shape[-1] for dates in dated(option).values())
    # The part of an average that the stages miss has 1 / (4 periods²) of its variance.
    plain = not (option.exercise.early or option.barriers) and isinstance(market, BlackScholes)
    interpolates = plain and path is not None and path.linear and path.dates is not None
    count = min(wanted, _MOST_PERIODS) if interpolates and periods is None else wanted
    points = (branches or _LEAVES ** (1 / count)) ** (1 / market.assets)
    return TreeShape(count, int(np.clip(points + 1e-9, 2, branches or _MOST_POINTS)), interpolates)


def stage_times(option: Option, periods: int, even: bool) -> ByStage:
    """Even periods, or the option's dates and its maturity; of too many dates, an even choice."""
    if even:
        return even_times(option.maturity, periods)
    ends = [*dated(option).values(), option.maturity[..., None]]
    batch = jnp.broadcast_shapes(*(dates.shape[:-1] for dates in ends))
    ends = [jnp.broadcast_to(dates, (*batch, dates.shape[-1])) for dates in ends]
    times = jnp.sort(jnp.concatenate(ends, axis=-1), axis=-1)
    dates = times.shape[-1] - 1
    chosen = [*np.linspace(0, dates - 1, periods - 1).round().astype(int), dates]
    return jnp.concatenate([jnp.zeros_like(times[..., :1]), times[..., np.array(chosen)]], axis=-1)


def as_scenarios(
    option: Option, market: Lognormal, shape: TreeShape, times: ByStage
) -> tuple[ScenarioMarket, Stages]:
    nodes, weights = normal_rule(shape.points)
    grid = np.indices((shape.points,) * market.assets).reshape(market.assets, -1).T
    scores, probs = (jnp.asarray(a, times.dtype) for a in (nodes[grid], weights[grid].prod(-1)))
    if isinstance(market, BlackScholes):

        def at(function: Callable[[Array], Array], dates: Array) -> Array:
            return jnp.moveaxis(function(jnp.moveaxis(dates, -1, 0)), 0, -1)

        spot, log_discounts = market.spot[..., None], at(market.log_discount, times)
        carry, variance = (at(f, times)[..., None] for f in (market.carry, market.variance))
        forwards = None
        if shape.interpolates:
            forwards = carry[..., 0], at(market.carry, dated(option)["fixing time"])
    else:
        spot, log_discounts, forwards = market.spot, -market.rate[..., None] * times, None
        carry, variance = (
            x[..., None, :] * times[..., None] for x in (market.growth_rate, market.vol**2)
        )
        factor = jnp.vectorize(factors.cholesky, signature="(n,n)->(n,n)")(market.corr)
        scores = einsum("...ij,bj->...bi", factor, scores)

    subtrees = []
    for period in range(shape.periods):
        growth, spread = (x[..., period + 1, :] - x[..., period, :] for x in (carry, variance))
        moves = root(spread)[..., None, :] * scores
        drift = growth - logsumexp(moves + jnp.log(probs)[:, None], axis=-2)
        subtrees.append(Subtree(moves + drift[..., None, :], probs[None, None], "continuous"))
    return ScenarioMarket(spot, subtrees), Stages(option, times, log_discounts, forwards)
