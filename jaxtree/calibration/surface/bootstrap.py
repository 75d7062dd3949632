"""The local volatility that fits European prices, expiry by expiry, for given forwards.

In units in which the forward and the discount factor are 1, calls obey Dupire's forward equation

    ∂C/∂T = ½ σ(T, K)² K² ∂²C/∂K²,    C(0, K) = max(1 - K, 0).

σ is constant in T between two expiries, and linear in K between some knots. So each expiry is a
least-squares problem of its own (`smile.py`), which starts from the prices at the expiry before.
The equation is solved by finite differences, on the nodes of `ImpliedTree`. As in Andreasen and
Huge (2011), each expiry is reached by an implicit step, whose prices admit no arbitrage.
"""

import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.calibration.chains.listing import Listing
from jaxtree.calibration.forwards.carry import Carry
from jaxtree.calibration.surface.deviations import at_the_money, in_order
from jaxtree.calibration.surface.smile import (
    KNOTS,
    TOLERANCE,
    ExpirySlice,
    Marginal,
    fit_slice,
    fit_slice_plainly,
)
from jaxtree.core.rules import on_host
from jaxtree.core.values import assembled, updated
from jaxtree.markets.local_vol import LocalVol
from jaxtree.methods.finite_difference.implied_tree import LEVELS

_QUOTES = 1024
"""An expiry is padded to a multiple of so many, so that chains compile alike."""

_STALE = 2.0
"""Half-spreads beyond which a quote is left out, and its expiry fitted again."""

_LEAST_REACH, _MOST_REACH = 2.0, 6.0
"""How far the knots go each way, as the inverse sinh of a number of deviations."""

_MANY_MISSES, _WIDTHS = 0.1, (100, 10, 1)
"""The share of an expiry's quotes that is many, and the multiples of their spreads to try then."""

_ROUGH_TOLERANCE = 0.3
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


def bootstrap(
    listing: Listing,
    carry: Carry,
    targets: Targets,
    guess: LocalVol | None = None,
    roughly: bool = False,
) -> Bootstrap:
    """An expiry that is out of order with its neighbours gets no volatility of its own.

    The search starts from the volatilities of a `guess`, if that has the same expiries.
    """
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

    model, knots, logs, earlier = np.full(len(used), np.nan), [], [], (0.0, 0.0)
    before, centres = None, _centres(listing)
    tolerance = np.array(_ROUGH_TOLERANCE if roughly else TOLERANCE)
    known = on_host(guess) if guess is not None and np.array_equal(guess.times, times) else None
    for index, life in enumerate(times):
        rows, deviation = expiries[life], deviations[life].mid
        telling = rows[used[rows] & (values[rows] > halves[rows])]
        knots.append(_knots(deviation, scaled.strike[telling]))
        variance = max(deviation**2 - earlier[1] ** 2, deviation**2 * (1 - earlier[0] / life) / 10)
        level = math.log(variance / (life - earlier[0])) / 2
        if before is None:
            before = Marginal.today(np.full(KNOTS, level))
        smile = _smile(
            life - earlier[0], knots[-1], knots[-2:][0], scaled.strike[rows], centres[rows]
        )
        start = smile.inherit @ before.logs
        start += level - np.interp(0, knots[-1], start)
        if known is not None:
            levels = scaled.net_spot * np.exp(knots[-1])
            start = np.interp(levels, known.levels[index], np.log(known.vols[index]))
        after, model[rows] = _fitted(
            smile, values[rows], used[rows] / halves[rows], before, start, tolerance
        )
        stale = used[rows] & (abs(model[rows] - values[rows]) > _STALE * halves[rows])
        if 0 < stale.sum() < used[rows].sum():
            used[rows[stale]] = False
            weights = used[rows] / halves[rows]
            after, model[rows] = _fitted(
                smile, values[rows], weights, before, after.logs, tolerance
            )
        before, earlier = after, (life, deviation)
        logs.append(after.logs)
    tables = times, scaled.net_spot * np.exp(knots), np.exp(logs)
    market = LocalVol(carry.spot, *tables, *jax.tree.map(jax.device_put, carry[1:]))
    return Bootstrap(market, (model + scaled.gain) * scaled.unit, used)


def _fitted(
    smile: ExpirySlice,
    values: np.ndarray,
    weights: np.ndarray,
    before: Marginal,
    start: Array | np.ndarray,
    tolerance: np.ndarray,
) -> tuple[Marginal, np.ndarray]:
    """A search that ends with many misses is tried again, through wider spreads."""

    def through(widths: tuple[float, ...]) -> tuple[float, Marginal, np.ndarray]:
        after, found = before._replace(logs=start), values
        for width in widths:
            aimed = _aimed(smile, values, weights / width)
            after, found = on_host(fit_slice_plainly(aimed, before, after.logs, tolerance))
        found = np.asarray(found[: len(values)])
        return float(np.mean(abs(found - values) * weights > 1)), after, found

    best = through((1,))
    if best[0] > _MANY_MISSES:
        best = min(best, through(_WIDTHS), key=lambda result: result[0])
    return best[1:]


def refitted(
    market: LocalVol, listing: Listing, targets: Targets, mids: Float[Array, " quotes"]
) -> LocalVol:
    """The market of `bootstrap` for other mids, on the same knots. It is differentiable in them."""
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
        _smile(lengths[i], knots[i], knots[max(i - 1, 0)], scaled.strike[own], centres[own])
        for i, own in enumerate(rows)
    ]
    stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *smiles)
    aimed = _aimed(stacked, values[rows], fresh * weights[rows])
    return updated(market, vols=jnp.exp(_replayed(aimed, np.log(known.vols))))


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


def _knots(deviation: float, strikes: np.ndarray) -> np.ndarray:
    """Log levels, gathered at the money. They are rounded, so a small change moves none."""
    unit = 1.1 ** round(math.log(deviation, 1.1))
    places = np.arcsinh(np.log(strikes) / unit)
    reaches = np.ceil(4 * np.array([-places.min(initial=0), places.max(initial=0)])) / 4
    down, up = np.clip(reaches, _LEAST_REACH, _MOST_REACH)
    return unit * np.sinh(np.linspace(-down, up, KNOTS))


def _places(knots: np.ndarray) -> np.ndarray:
    """The even places whose sinh the knots are a multiple of."""
    spacing = np.arccosh((knots[0] + knots[2]) / (2 * knots[1]))
    first = np.arctanh(np.sinh(spacing) / (knots[1] / knots[0] - np.cosh(spacing)))
    return first + spacing * np.arange(KNOTS)


def _interpolation(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The matrix of `np.interp`."""
    index = np.interp(points, knots, np.arange(len(knots)))
    return np.maximum(1 - abs(index[:, None] - np.arange(len(knots))), 0)


def _smile(
    length: float, knots: np.ndarray, earlier: np.ndarray, strikes: np.ndarray, centres: np.ndarray
) -> ExpirySlice:
    """A strike between two nodes is read as `ImpliedTree` prices it."""
    strikes = np.pad(np.clip(strikes, LEVELS[1], LEVELS[-3]), (0, -len(strikes) % _QUOTES), "edge")
    cell = np.searchsorted(LEVELS, strikes, "right") - 1
    share = (strikes - LEVELS[cell]) / (LEVELS[cell + 1] - LEVELS[cell])
    nodes = np.array([cell, cell + 1])
    widths = np.gradient(LEVELS)[nodes]
    blurs = widths * np.maximum(1 - abs(strikes - LEVELS[nodes]) / widths, 0) ** 3 / 6
    places = _places(knots)
    is_first = knots is earlier
    inherit = np.zeros((KNOTS, KNOTS)) if is_first else _interpolation(places, _places(earlier))
    fields = (
        np.array(length),
        np.array(places[1] - places[0]),
        _interpolation(LEVELS, np.exp(knots)),
        inherit,
        cell.astype(np.int32),
        np.array([1 - share, share, *blurs])[..., None],
    )
    centres = np.pad(centres, (0, len(strikes) - len(centres)))
    return ExpirySlice(*fields, 0 * strikes, 0 * strikes, centres)  # type: ignore[arg-type]


def _aimed(smile: ExpirySlice, values: Array | np.ndarray, weights: np.ndarray) -> ExpirySlice:
    padding = [(0, 0)] * (weights.ndim - 1) + [(0, smile.cell.shape[-1] - weights.shape[-1])]
    xp = np if isinstance(values, np.ndarray) else jnp
    return smile._replace(target=xp.pad(values, padding), weight=np.pad(weights, padding))
