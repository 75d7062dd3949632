"""Quick prices of quoted options, each at a flat volatility, rate and yield of its own.

A search for dividends asks for a hundred thousand, and needs their premiums for early exercise to a
few per cent. So an American is Black's European, plus the premium on a small trinomial tree of the
Brownian motion. Cash dividends are escrowed, as in `LocalVol`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.calibration.black import black_time_values
from jaxtree.calibration.chains.listing import Listing
from jaxtree.calibration.forwards.carry import Carry
from jaxtree.core.compilation.programs import program
from jaxtree.core.loops import stacked
from jaxtree.core.numerics import larger

_STEPS, _REACH = 32, 15
"""The tree's steps, and its nodes on each side of the spot."""

_GAP = (2 / _STEPS) ** 0.5
"""Between nodes, in deviations of the life. It leaves room for a step of twice the usual length."""

_TILES, _LANES = 8, 32
"""The options of one call of the tree, which all chains share."""


class Bumps(NamedTuple):
    """What is added to the numbers of each maturity. Leading axes hold several bumps."""

    spot: np.ndarray | float = 0.0
    rate: np.ndarray | float = 0.0
    div_yield: np.ndarray | float = 0.0
    amounts: np.ndarray | float = 0.0


class FlatPrices(NamedTuple):
    european: np.ndarray
    premium: np.ndarray

    @property
    def american(self) -> np.ndarray:
        return self.european + self.premium


class _Deliveries(NamedTuple):
    """Exercise delivers `shares` × a martingale of mean 1, and the dividends still due.

    All is discounted, and has the shape (..., maturities, stages). A call is exercised before a
    dividend of its own stage, and a put after it.
    """

    elapsed: np.ndarray
    shares: np.ndarray
    due: np.ndarray
    discount: np.ndarray


def flat_prices(
    quotes: Listing, vols: np.ndarray, carry: Carry, bumps: Bumps | None = None
) -> FlatPrices:
    """The quotes' columns, `vols` and the leading axes of `bumps` broadcast."""
    lives, expiry = np.unique(quotes.maturity, return_inverse=True)
    stages = _stages(lives, carry, bumps or Bumps())
    shape = stages.shares.shape[:-3]
    table = np.arange(np.prod(shape, dtype=int)).reshape(*shape, *[1] * expiry.ndim)
    rows = (2 * table + quotes.is_call) * len(lives) + expiry
    columns = np.broadcast_arrays(rows, quotes.side, quotes.strike, vols * np.sqrt(quotes.maturity))
    rows, side, strike, deviation = (column.ravel() for column in columns)
    table = np.stack(np.broadcast_arrays(*stages)).reshape(len(stages), -1, _STEPS + 1)
    _, shares, due, discount = table[..., [0, -1]][:, rows]
    cost = strike[:, None] * discount - due
    now, later = np.maximum(side * (shares - cost).T, 0)
    european = later + shares[:, 1] * black_time_values(cost[:, 1] / shares[:, 1], deviation)
    premium, early = np.zeros(len(rows)), _may_be_exercised(stages).ravel()[rows]
    premium[early] = _premiums(table, *(own[early] for own in (rows, side, strike, deviation)))
    premium = np.maximum(premium, np.maximum(now - european, 0))
    return FlatPrices(european.reshape(columns[0].shape), premium.reshape(columns[0].shape))


def _may_be_exercised(stages: _Deliveries) -> np.ndarray:
    """Not a call that gains by waiting at every stage, as on a stock with no dividend."""
    _, shares, due, discount = np.broadcast_arrays(*stages)
    falls = (np.diff(shares) < 0) | (np.diff(due) < 0) | (np.diff(discount) > 0)
    return falls.any(-1) | np.array([[True], [False]])


def _stages(lives: np.ndarray, carry: Carry, bumps: Bumps) -> _Deliveries:
    """For puts and then calls, along the axis before the maturities."""
    paid = carry.dividends
    dates, amounts = (np.zeros(0),) * 2 if paid is None else (paid.times, paid.amounts)
    dates, is_due = np.asarray(dates), dates <= lives[:, None] + 1e-12
    times = lives[:, None] * np.linspace(0, 1, _STEPS + 1)
    life, dividend = np.nonzero(is_due)
    nearest = np.clip(np.rint(_STEPS * dates[dividend] / lives[life]), 1, _STEPS - 1).astype(int)
    times[life, nearest] = np.minimum(dates[dividend], lives[life])
    ahead = dates > times[..., None] + np.array([1e-12, -1e-12])[:, None, None, None]
    ahead &= is_due[:, None]
    ahead[:, :, -1] = False

    def by_stage(numbers: np.ndarray | float) -> np.ndarray:
        return np.asarray(numbers + 0 * lives)[..., None, :, None]

    rate = by_stage(carry.zero_rate(lives) + bumps.rate)
    div_yield = by_stage(carry.zero_yield(lives) + bumps.div_yield)
    spot, kept = by_stage(carry.spot + bumps.spot), np.exp(-div_yield * times)
    if paid is not None and paid.model == "proportional":
        kept = kept * np.exp((is_due[:, None] & ~ahead) @ np.log1p(-amounts))
        amounts = 0 * amounts
    else:
        amounts = amounts + bumps.amounts
    values = (is_due * amounts)[..., None, :, :] * np.exp((div_yield - rate) * dates)
    net, due = spot - values.sum(-1, keepdims=True), (ahead @ values[..., None])[..., 0]
    shares, due = np.broadcast_arrays(net * kept, due * kept)
    return _Deliveries(times / lives[:, None], shares, due, np.exp(-rate * times))


def _premiums(table: np.ndarray, rows: np.ndarray, *terms: np.ndarray) -> np.ndarray:
    """`terms` are the side, strike and deviation of each option, and `rows` its stages."""
    calls = -(-len(rows) // (_TILES * _LANES))
    order = np.resize(np.arange(len(rows)), (calls, _TILES, _LANES))
    tiles: list[Any] = [(table[:, rows[own]], np.array([t[own] for t in terms])) for own in order]
    return np.ravel([_on_trees(*tile) for tile in tiles])[: len(rows)]


@functools.partial(program, thorough=True)
def _on_trees(
    stages: Float[Array, "4 tiles lanes stages"], terms: Float[Array, "3 tiles lanes"]
) -> Float[Array, "tiles lanes"]:
    tiles = stages.transpose(1, 0, 3, 2), terms.swapaxes(0, 1)
    return stacked(lambda tile: _on_a_tree(*tile), tiles)


def _on_a_tree(stages: Float[Array, "4 stages lanes"], terms: Float[Array, "3 lanes"]) -> Array:
    """The strike lies halfway between two nodes, so that the error is smooth in every number."""
    (elapsed, shares, due, discount), (side, strike, deviation) = stages, terms
    shares, cost = side * shares, side * (strike * discount - due)
    gap, chances = deviation * _GAP, jnp.diff(elapsed, axis=0, append=1.0) / (2 * _GAP**2)
    up, down = jnp.exp(gap), jnp.exp(-gap)
    growths = 1 + chances * (up + down - 2)
    shares /= jax.lax.scan(lambda mean, own: (mean * own, mean), 1 + 0 * gap, growths)[1]
    offset = jnp.log(cost[-1] / shares[-1]) / gap % 1 - 0.5
    levels = jnp.exp(gap * (jnp.arange(-_REACH, _REACH + 1)[:, None] + offset))

    def held(values: Array, chance: Array) -> Array:
        return values[1:-1] + chance * (values[:-2] + values[2:] - 2 * values[1:-1])

    def with_ends(inner: Array) -> Array:
        """Far out, values are linear in the level."""
        low, high = inner[:1] - inner[1:2], inner[-1:] - inner[-2:-1]
        return jnp.concatenate([inner[:1] + low * down, inner, inner[-1:] + high * up])

    def step(values: tuple[Array, Array], stage: tuple[Array, ...]) -> tuple[tuple, None]:
        chance, shares, cost = stage
        american, european = (held(own, chance) for own in values)
        return (
            with_ends(larger(shares * levels[1:-1] - cost, american)),
            with_ends(european),
        ), None

    payoff, steps = larger(0.0, shares[-1] * levels - cost[-1]), (chances, shares, cost)
    steps = jax.tree.map(lambda own: own[:-1], steps)
    american, european = jax.lax.scan(step, (payoff, payoff), steps, reverse=True)[0]
    below, middle, above = (american - european)[_REACH - 1 : _REACH + 2]
    return middle - offset * (above - below) / 2 + offset**2 * (above + below - 2 * middle) / 2
