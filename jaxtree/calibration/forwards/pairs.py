"""Parity for American quotes: the call and the put of one strike have one volatility.

A few pairs of each expiry are priced on a small tree, each at a flat volatility of its own,
with its average rate and yield and with the cash dividends. The pair's residual is what is left of
its two legs' errors once a change of that volatility has mended what it can:

    vega_P (mid_C - C) - vega_C (mid_P - P),

over its noise. `regression.py` then moves the carry, as it does for European parity.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxtree.calibration.black import black_deviations
from jaxtree.calibration.chains.listing import Listing
from jaxtree.calibration.forwards.carry import Carry, shares_of_life
from jaxtree.calibration.forwards.flat import Bumps, flat_prices
from jaxtree.calibration.forwards.regression import (
    MID_NOISE,
    CarryFit,
    Equations,
    Prior,
    gauss_newton_step,
)

_PAIRS = 12
"""Of each expiry. Neighbours' mids err alike, so more would add confidence and little else."""

_BUMP, _VOL_BUMP = 1e-3, 0.03
"""Slopes are taken over these shares of the forward, and of the volatility."""

_RATE_REACH = 0.015
"""How far one step may move the rate. Premiums are far from linear in it."""

_MOST_STEPS, _SETTLED = 8, 0.3
"""The steps end once one changes the loss by less than this."""


class ModelErrors(NamedTuple):
    """By how much a price may be wrong: in shares of its premium for exercise, and of the spot."""

    premium: float
    spot: float


ROUGH, FLAT, SMILE = ModelErrors(0.3, 5e-4), ModelErrors(0.1, 2e-5), ModelErrors(0.01, 2e-5)
"""While the dividends are unknown; on the small tree at a flat volatility; and on the smile."""


class Linearised(NamedTuple):
    """Prices of the calls and the puts, with their derivatives."""

    prices: Float[np.ndarray, "2 pairs"]
    vegas: Float[np.ndarray, "2 pairs"]
    slopes: Float[np.ndarray, "2 pairs numbers"]
    premiums: Float[np.ndarray, "2 pairs"]


class Pairs(NamedTuple):
    """The calls in the first row of each array, and their puts in the second.

    `offsets` are added to the flat prices, once a smile has shown what they lack.
    """

    rows: np.ndarray
    quotes: Listing
    half_spread: np.ndarray
    vols: np.ndarray
    offsets: np.ndarray
    errors: ModelErrors = ROUGH

    @classmethod
    def sampled(cls, listing: Listing, carry: Carry) -> "Pairs":
        """The tightest pair in each of some bands of strikes, which are narrow at the money."""
        rows, halves = np.array(listing.pairs()), listing.half_spread
        life, strike = listing.maturity[rows[0]], listing.strike[rows[0]]
        forward = carry.forward(life)
        outside = np.where(strike >= forward, *listing.mid[rows]) / carry.discount(life)
        deviations = black_deviations(strike / forward, outside / forward)
        chosen = []
        for own in (np.flatnonzero(life == each) for each in np.unique(life)):
            distance = np.log(strike[own] / forward[own])
            places = np.arcsinh(distance / deviations[own[abs(distance).argmin()]])
            bands = np.floor((places - places.min()) / (np.ptp(places) + 1e-9) * _PAIRS)
            bands = bands if len(own) > _PAIRS else np.arange(len(own))
            tightest = np.argsort(halves[rows[:, own]].sum(0), kind="stable")
            chosen += own[tightest[np.unique(bands[tightest], return_index=True)[1]]].tolist()
        rows, vols = rows[:, chosen], (deviations / np.sqrt(life))[chosen]
        return cls(rows, listing.rows(rows), halves[rows], vols, np.zeros(rows.shape))

    @property
    def life(self) -> np.ndarray:
        return self.quotes.maturity[0]

    def prices(self, carry: Carry, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        quotes = Listing(*(column[:, chosen] for column in self.quotes))
        return flat_prices(quotes, self.vols[chosen], carry).american + self.offsets[:, chosen]

    def due(self, carry: Carry) -> Bool[np.ndarray, "pairs dividends"]:
        times = np.zeros(0) if carry.dividends is None else np.asarray(carry.dividends.times)
        return times <= self.life[:, None] + 1e-12

    def on_a_smile(self, prices: np.ndarray, carry: Carry) -> "Pairs":
        """`prices` are those of the whole listing, with this carry."""
        offsets = self.offsets + prices[self.rows] - self.prices(carry)
        return self._replace(errors=SMILE, offsets=offsets)

    def linearised(self, carry: Carry) -> Linearised:
        lives, first, expiry = np.unique(self.life, return_index=True, return_inverse=True)
        due = self.due(carry)[first]
        # Calls are exercised before a dividend near their end, so that one has a slope of its own.
        last = due & (np.cumsum(due[:, ::-1], 1)[:, ::-1] == 1)
        others = (due & ~last) / np.maximum((due & ~last).sum(1, keepdims=True), 1)
        step, cash = np.minimum(_BUMP / lives, 0.005), _BUMP * float(carry.spot)
        # A rate and a yield nearly cancel, so they are bumped together to see what is left.
        cases = np.eye(7)[:, : 7 if due.any() else 5, None]
        _, vol, spot, both, div_yield, of_last, of_others = cases
        amounts = cash * (of_last[..., None] * last + of_others[..., None] * others)
        bumps = Bumps(spot * cash, both * step, (both + div_yield) * step, amounts)
        flat = flat_prices(self.quotes, self.vols * (1 + _VOL_BUMP * vol[..., None]), carry, bumps)
        prices, changes = flat.american[0], np.zeros((6, *self.offsets.shape))
        changes[: len(vol) - 1] = flat.american[1:] - prices
        vol, spot, both, div_yield, of_last, of_others = changes[..., None]
        slopes = [
            spot / cash,
            (both - div_yield) * (shares_of_life(carry.rate, lives) / step[:, None])[expiry],
            div_yield * (shares_of_life(carry.div_yield, lives) / step[:, None])[expiry],
            (of_last * last[expiry] + of_others * (others > 0)[expiry]) / cash,
        ]
        vegas = np.maximum(vol[..., 0] / (_VOL_BUMP * self.vols), 1e-9 * carry.spot)
        return Linearised(prices + self.offsets, vegas, np.concatenate(slopes, -1), flat.premium[0])

    def stepped(self, carry: Carry, prior: Prior, at: Linearised) -> CarryFit:
        """Each leg counts by the other's vega, which cancels the volatility."""
        weights = at.vegas[::-1] / at.vegas.max(0) * np.array([[1], [-1]])
        noise = np.hypot(
            MID_NOISE * self.half_spread, self.errors.premium * at.premiums * abs(weights[::-1])
        )
        weights /= np.hypot(np.hypot(*(weights * noise)), self.errors.spot * prior.spot)
        residuals = (weights * (self.quotes.mid - at.prices)).sum(0)
        _, expiry = np.unique(self.life, return_inverse=True)
        equations = Equations(residuals, (weights[..., None] * at.slopes).sum(0), expiry)
        return gauss_newton_step(carry, prior, equations, _RATE_REACH)

    def with_vols_of(self, prices: np.ndarray, vegas: np.ndarray) -> "Pairs":
        """After one of Newton's steps towards the mids, from these prices."""
        weights = vegas / self.half_spread**2
        step = (weights * (self.quotes.mid - prices)).sum(0) / (weights * vegas).sum(0)
        return self._replace(vols=self.vols * np.clip(1 + step / self.vols, 0.6, 1.5))


class PairsFit(NamedTuple):
    """A solution under a prior, and the pairs with their volatilities and derivatives near it."""

    solution: CarryFit
    prior: Prior
    pairs: Pairs
    at: Linearised

    @property
    def carry(self) -> Carry:
        return self.solution.carry


def fit_pairs(pairs: Pairs, carry: Carry, prior: Prior) -> PairsFit:
    loss, steps = np.inf, 0
    while True:
        at = pairs.linearised(carry)
        found = pairs.stepped(carry, prior, at)
        moved = at.prices + at.slopes @ (found.carry.numbers - carry.numbers)
        pairs, steps = pairs.with_vols_of(moved, at.vegas), steps + 1
        if steps == _MOST_STEPS or abs(found.loss - loss) < _SETTLED:
            return PairsFit(found, prior, pairs, at)
        carry, loss = found.carry, found.loss
