"""Whether a market could show the rates, yields and forwards that a fit has found.

Misread or misjudged quotes can often be fitted well, by curves that are absurd.
"""

from collections.abc import Iterator

import numpy as np

from jaxtree.calibration.chains.listing import Listing
from jaxtree.calibration.forwards.carry import Carry

_RATES, _YIELDS, _BORROWS = (-0.01, 0.12), (-0.015, 0.12), (-0.015, 0.03)
"""What markets with listed options show: rates, yields with the dividends, and yields without."""

_COIN_RATES, _COIN_YIELDS = (-0.25, 0.5), (-0.6, 0.3)
"""Coins' futures have often been 30% a year above the spot, and their files give no spot."""

_HIGH_DIVIDEND = 0.08
"""A single one, as a share of the spot."""

_LEAST_EFFECT = 0.002
"""Over a few days a tick is a large rate, so a price must be moved by this share as well."""

_RISE, _DROP = 0.005, 0.015
"""The share by which a forward may jump from one expiry to the next, beyond what yields explain."""

_STALE_SPOT, _STALE_STOCK = 0.02, 0.005
"""An American option can be exercised at the spot, so there it matters more."""


def implausibilities(
    listing: Listing,
    carry: Carry,
    american: bool,
    spot: float | None,
    on_coins: bool,
    rate_given: bool,
) -> Iterator[str]:
    """`listing` has the quotes that were fitted, and `spot` is the file's."""
    lives, first = np.unique(listing.maturity, return_index=True)
    expiries, rates, yields = listing.expiry[first], carry.zero_rate(lives), carry.zero_yield(lives)
    exercise = "European" if american else "American"
    misjudged = f"the quotes may be {exercise} (--exercise)"

    if (worst := _worst(rates, lives, _COIN_RATES if on_coins else _RATES)) is not None:
        remedy = "if you know the rate, give it (--rate)"
        if rate_given:
            cause, remedy = "it is the one given", "check its sign and its unit (--rate)"
        elif rates[worst] > 0:
            cause = "the date may be wrong (--date), or the strikes in another unit than the prices"
        else:
            cause = f"{misjudged}, or many may be stale"
        yield f"the rate to {expiries[worst]} is {rates[worst]:.1%}: {cause}; {remedy}"

    is_borrow = american or carry.dividends is not None
    bounds = _COIN_YIELDS if on_coins else _BORROWS if is_borrow else _YIELDS
    if (worst := _worst(yields, lives, bounds)) is not None:
        if yields[worst] < 0:
            cause = (
                "the forward grows faster than money, so the spot may be stale (--spot), the rate "
                f"too low (--rate), each expiry may have its own future, or {misjudged}"
            )
        else:
            cause = (
                "the asset may be hard to borrow, dividends may be missing (--dividends), the spot "
                "may be stale (--spot), or each expiry may have its own future"
            )
        name = "cost of borrowing" if is_borrow else "yield"
        yield f"the {name} to {expiries[worst]} is {yields[worst]:.1%}: {cause}"
    elif not on_coins:
        yield from _jumps(expiries, lives, yields, bounds)

    paid = 1 - (carry.forward(lives) * np.exp((yields - rates) * lives))[-1] / carry.spot
    largest = min(carry.parts[3].max(initial=0) / carry.spot, _HIGH_DIVIDEND)
    if paid > _YIELDS[1] * lives[-1] + largest:
        yield (
            f"the dividends up to {expiries[-1]} are {paid:.0%} of the spot: check their units, or "
            "give them (--dividends); the asset may instead be hard to borrow"
        )
    most = _STALE_STOCK if american else _STALE_SPOT
    if spot is not None and not on_coins and abs(carry.spot / spot - 1) > most:
        yield (
            f"the quotes imply a spot of {carry.spot:g}, and the file has {spot:g}: one of them is "
            "stale, a dividend is about to be paid, or the options are on a future (--spot)"
        )


def _jumps(
    expiries: np.ndarray, lives: np.ndarray, yields: np.ndarray, bounds: tuple[float, float]
) -> Iterator[str]:
    """Only the largest is named: one bad expiry makes two."""
    lengths, drops = np.diff(lives, prepend=0), np.diff(yields * lives, prepend=0)
    jumps = np.clip(drops, bounds[0] * lengths, bounds[1] * lengths) - drops
    sizes = np.maximum(jumps / _RISE, -jumps / _DROP)
    if sizes[worst := sizes.argmax()] > 1:
        cause = "an expiry there may be stale, or of contracts that were adjusted"
        if jumps[worst] < 0:
            cause = f"a special dividend may be due (--dividends), or {cause}"
        yield f"the forward jumps by {-drops[worst]:+.1%} up to {expiries[worst]}: {cause}"


def _worst(values: np.ndarray, lives: np.ndarray, bounds: tuple[float, float]) -> int | None:
    """The maturity at which a rate beyond its bounds moves a price the most, if that is felt."""
    effects = np.maximum(bounds[0] - values, values - bounds[1]) * lives
    return int(effects.argmax()) if effects.max() > _LEAST_EFFECT else None
