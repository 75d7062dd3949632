"""The local volatility that fits European prices, expiry by expiry, for given forwards.

In units in which the forward and the discount factor are 1, calls obey Dupire's forward equation

    ∂C/∂T = ½ σ(T, K)² K² ∂²C/∂K²,    C(0, K) = max(1 - K, 0).

σ is constant in T between two expiries, and linear in K between some knots. So each expiry is a
least-squares problem of its own (`smile.py`), which starts from the prices at the expiry before.
The equation is solved by finite differences, on the nodes of `ImpliedTree`. As in Andreasen and
Huge (2011), each expiry is reached by an implicit step, whose prices admit no arbitrage.
"""

import functools
import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.calibration.chains.listing import Listing
from jaxtree.calibration.forwards.carry import Carry
from jaxtree.calibration.surface.deviations import at_the_money, in_order
from jaxtree.calibration.surface.jumps import fit_jump, near_the_money, with_law
from jaxtree.calibration.surface.periods import Periods, jumps_of, speeds_of
from jaxtree.calibration.surface.slices import STILL, aimed, knots_for, slice_of, with_jumps
from jaxtree.calibration.surface.smile import (
    KNOTS,
    TOLERANCE,
    ExpirySlice,
    Marginal,
    fit_slice,
    fit_slice_plainly,
)
from jaxtree.calibration.surface.timing import TermStructure, Timing
from jaxtree.core.rules import on_host
from jaxtree.core.values import assembled, updated
from jaxtree.markets.events import Events
from jaxtree.markets.local_vol import LocalVol
from jaxtree.methods.finite_difference.implied_tree import MIDDLE

_STALE = 2.0
"""Half-spreads beyond which a quote is left out, and its expiry fitted again."""

_MANY_MISSES, _WIDTHS = 0.1, (100, 10, 1)
"""The share of an expiry's quotes that is many, and the multiples of their spreads to try then."""

_EVENT_TURNS, _SETTLED = 4, 0.003
"""The most rough fits of events, and the share by which they may move in the last."""

ROUGH = 3.0
"""Where the search ends for a smile that only starts another."""


_Prices = TypeVar("_Prices", Array, np.ndarray)


class Targets(NamedTuple):
    """For each quote: the European price to aim at, and whether to.

    `leverage` is by how much the quote moves when that price does; below 1 for an American.
    """

    european: np.ndarray
    leverage: np.ndarray
    used: np.ndarray


class Bootstrap(NamedTuple):
    """The market, each quote's European price on it, and the quotes that it rests on."""

    market: LocalVol
    prices: np.ndarray
    used: np.ndarray
    term: TermStructure


class SmileSearch(NamedTuple):
    """How a bootstrap goes about it.

    Attributes:
        guess: an earlier fit, to start from. Events need one, for the volatility around them.
        tolerance: the promised fall in loss at which each expiry's search ends.
        kind: of the slices.
    """

    timing: Timing = Timing()
    guess: LocalVol | None = None
    tolerance: float = TOLERANCE
    kind: type[ExpirySlice] = ExpirySlice


class _Normalised(NamedTuple):
    """Quotes in units in which the net level and the discount factor are 1."""

    net_spot: float
    unit: np.ndarray
    strike: np.ndarray
    gain: np.ndarray

    @classmethod
    def of(cls, listing: Listing, carry: Carry) -> "_Normalised":
        times, expiry = np.unique(listing.maturity, return_inverse=True)
        net = float(carry.spot - assembled(LocalVol, **carry._asdict()).escrow)
        if not net > 0:
            raise ValueError(f"the spot less the dividends is {net:g}: check the dividends' units")
        scale = np.exp(carry.market.carry(times)) * net  # type: ignore[arg-type]
        if carry.dividends is not None and carry.dividends.model == "proportional":
            scale = carry.forward(times)
        strike = 1 + (listing.strike - carry.forward(times)[expiry]) / scale[expiry]
        unit = (carry.discount(times) * scale)[expiry]
        return cls(net, unit, strike, np.maximum(listing.side * (1 - strike), 0))

    def time_values(self, prices: _Prices) -> _Prices:
        return prices / self.unit - self.gain


def bootstrap(listing: Listing, carry: Carry, targets: Targets, search: SmileSearch) -> Bootstrap:
    """An expiry that is out of order with its neighbours gets no volatility of its own."""
    scaled, used = _Normalised.of(listing, carry), targets.used.copy()
    values = scaled.time_values(targets.european)
    halves = listing.half_spread / (scaled.unit * targets.leverage)
    used &= (scaled.strike > 0) & (values > -_STALE * halves) & (values < np.fmin(1, scaled.strike))
    expiries = {life: np.flatnonzero(listing.maturity == life) for life in listing.maturities}
    deviations = {}
    for life, rows in expiries.items():
        found = at_the_money(*(a[rows[used[rows]]] for a in (scaled.strike, values, halves)))
        if found is not None:
            deviations[life] = found
    times = in_order(deviations)
    if not times:
        raise ValueError("no quote has a time value: check the spot, and which column is which")
    used &= np.isin(listing.maturity, times)

    model, knots, marginals, shapes = np.full(len(used), np.nan), [], [], []
    centres, periods = _centres(listing), Periods.of(np.array(times), search.timing, search.guess)
    tolerance = np.array(search.tolerance)
    variances = [0.0, *(deviations[life].mid ** 2 for life in times)]
    for index, (life, length) in enumerate(zip(times, np.diff(times, prepend=0), strict=True)):
        rows, (earlier, total) = expiries[life], variances[index : index + 2]
        telling = rows[used[rows] & (values[rows] > halves[rows])]
        knots.append(knots_for(total**0.5, scaled.strike[telling]))
        gain, levels = max(total - earlier, total * length / life / 10), np.exp(knots[-1])
        level = math.log(gain / length) / 2
        before = marginals[-1] if marginals else Marginal.today(np.full(KNOTS, level))
        smile = slice_of(length, knots[-1], knots[-2:][0], scaled.strike[rows], centres[rows])
        smile = search.kind(*smile)
        if (start := periods.logs(index, scaled.net_spot * levels)) is None:
            start = smile.inherit @ before.logs
            start += level - np.interp(0, knots[-1], start)
        if count := len(shares := periods.event_shares(index)):
            smile = with_jumps(smile, shares, np.tile(STILL, (count, 1)))
            move = max(gain - length * np.exp(2 * np.interp(0, knots[-1], start)), 0) / count
            near = near_the_money(scaled.strike[rows], total**0.5)
            targeted = aimed(smile, values[rows], near * used[rows] / halves[rows])
            shapes += [fit_jump(targeted, before, start, move**0.5)] * count
            smile = with_law(smile, shapes[-1])
        fit = functools.partial(_fitted, smile, values[rows], before, tolerance)
        after, model[rows] = fit(used[rows] / halves[rows], start)
        stale = used[rows] & (abs(model[rows] - values[rows]) > _STALE * halves[rows])
        if 0 < stale.sum() < used[rows].sum():
            used[rows[stale]] = False
            after, model[rows] = fit(used[rows] / halves[rows], after.logs)
        marginals.append(after)
    tables = times, scaled.net_spot * np.exp(knots), np.exp([own.logs for own in marginals])
    market = LocalVol(carry.spot, *tables, *jax.tree.map(jax.device_put, carry[1:]))
    if shapes:
        market = updated(
            market, events=Events(search.timing.times[: len(shapes)], *np.transpose(shapes))
        )
    term = TermStructure.of(
        np.array(times), np.array([own.time_values[MIDDLE, 0] for own in marginals])
    )
    market = search.timing.applied_to(market)
    return Bootstrap(market, (model + scaled.gain) * scaled.unit, used, term)


def timed(listing: Listing, carry: Carry, targets: Targets, search: SmileSearch) -> Bootstrap:
    """From a guess that has no events. It has strained to fit them, and so has the period after.

    So rough fits follow each other until the moves settle.
    """
    moves = 0.0
    for _ in range(_EVENT_TURNS if search.timing.events else 0):
        guess = bootstrap(listing, carry, targets, search._replace(tolerance=ROUGH)).market
        search, earlier = search._replace(guess=guess), moves
        moves = np.linalg.norm([] if guess.events is None else guess.events.moves)
        if abs(moves - earlier) <= _SETTLED * moves:
            break
    return bootstrap(listing, carry, targets, search)


def _fitted(
    smile: ExpirySlice,
    values: np.ndarray,
    before: Marginal,
    tolerance: np.ndarray,
    weights: np.ndarray,
    start: Array | np.ndarray,
) -> tuple[Marginal, np.ndarray]:
    """A search that ends with many misses is tried again, through wider spreads."""

    def through(widths: tuple[float, ...]) -> tuple[float, Marginal, np.ndarray]:
        after, found = before._replace(logs=start), values
        for width in widths:
            targeted = aimed(smile, values, weights / width)
            after, found = on_host(fit_slice_plainly(targeted, before, after.logs, tolerance))
        found = np.asarray(found[: len(values)])
        return float(np.mean(abs(found - values) * weights > 1)), after, found

    best = through((1,))
    if best[0] > _MANY_MISSES:
        best = min(best, through(_WIDTHS), key=lambda result: result[0])
    return best[1:]


def refitted(
    market: LocalVol,
    listing: Listing,
    targets: Targets,
    mids: Float[Array, " quotes"],
    kind: type[ExpirySlice] = ExpirySlice,
) -> LocalVol:
    """The market of `bootstrap` for other mids, and differentiable in them.

    The knots, the events and the clock stay as they are.
    """
    known = on_host(market)
    scaled = _Normalised.of(listing, Carry.of(known))
    values = scaled.time_values(targets.european + (mids - listing.mid) / targets.leverage)
    weights = targets.used * scaled.unit * targets.leverage / listing.half_spread
    knots, lengths = np.log(known.levels / scaled.net_spot), np.diff(known.times, prepend=0)
    nearest = abs(listing.maturity[:, None] - known.times).argmin(1)
    expiries = [np.flatnonzero(targets.used & (nearest == index)) for index in range(len(knots))]
    most = max(map(len, expiries))
    rows = np.array([np.resize(own, most) for own in expiries])
    fresh = np.arange(most) < np.array(list(map(len, expiries)))[:, None]
    centres = _centres(listing)
    smiles = [
        slice_of(lengths[i], knots[i], knots[max(i - 1, 0)], scaled.strike[own], centres[own])
        for i, own in enumerate(rows)
    ]
    smiles = [kind(*smile) for smile in smiles]
    if known.events is not None:
        smiles = [
            with_jumps(smile, *jumps) for smile, jumps in zip(smiles, jumps_of(known), strict=True)
        ]
    stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *smiles)
    targeted = aimed(stacked, values[rows], fresh * weights[rows])
    scale = np.sqrt(speeds_of(known))[:, None]
    return updated(market, vols=jnp.exp(_replayed(targeted, np.log(scale * known.vols))) / scale)


@jax.jit
def _replayed(smiles: ExpirySlice, starts: Array) -> Array:
    def one(before: Marginal, expiry: tuple[ExpirySlice, Array]) -> tuple[Marginal, Array]:
        after, _ = fit_slice(expiry[0], before, expiry[1])
        return after, after.logs

    today = jax.tree.map(jnp.asarray, Marginal.today(0 * starts[0]))  # type: ignore[arg-type]
    return jax.lax.scan(one, today, (smiles, starts))[1]


def _centres(listing: Listing) -> np.ndarray:
    """0.05 to 4.80 is not worth its mid: from thrice the bid on, an ask counts by its root."""
    likely = np.sqrt(listing.bid * listing.ask * 4 / 3)
    return np.clip((likely - listing.mid) / listing.half_spread, -0.9, 0)
