"""The keys that came after a release, whose books may have columns of those names as their own.

Such a column counts only in the rows that the key applies to. It is the user's own, with a note, if
nothing in those rows is a value of the key.
"""

from collections.abc import Callable, Mapping

import numpy as np

from jaxtree.io.deals.fields import Field, Shaped
from jaxtree.io.deals.vocabulary import TABLES, flat_keys

Fields = Mapping[str, Field]

NOTE_NUMBERS = (
    *("notional", "reference", "autocall_level", "protection_level", "missed_coupons"),
    *("protection_times", "bonus_coupon"),
)
NOTE_SETTINGS = ("memory", "protection", "breached")
PLURALS = {"coupons": "coupon", "coupon_levels": "coupon_level"}

YIELDS_TO = PLURALS | {"protection_times": "protection"}
"""Came after 0.2.0, whose books had the other key. So each yields to it in a row with both."""


def _with_barriers(fields: Fields) -> np.ndarray:
    return fields["barrier_type"].given


def _with_a_spot(fields: Fields) -> np.ndarray:
    return fields["spot"].given


def _on_one_flat_asset(fields: Fields) -> np.ndarray:
    spot, scenarios = fields["spot"], (fields[key].given for key in ("std", "returns", "periods"))
    is_one = np.array([form == Shaped((1,)) for form in spot.forms])[spot.codes]
    return is_one & ~np.any(list(scenarios), axis=0)


def _of_kind(*kinds: str) -> Callable[[Fields], np.ndarray]:
    return lambda fields: fields["kind"].is_among(*kinds)


def _without_a_market(fields: Fields) -> np.ndarray:
    return ~(fields["spot"].given | fields["tree"].given)


def _sampled(fields: Fields) -> np.ndarray:
    return fields["method"].is_among("monte-carlo")


LATER_KEYS: dict[str, Callable[[Fields], np.ndarray]] = {
    "on_future": _with_a_spot,
    "barrier_start": _with_barriers,
    "barrier_end": _with_barriers,
    "past_fixings": _of_kind("asian", "lookback"),
    "average": _of_kind("asian"),
    "paths": _sampled,
    "barrier_on": _with_barriers,
    **dict.fromkeys(("calendar", "event_times", "event_moves"), _on_one_flat_asset),
    **dict.fromkeys((*TABLES, *flat_keys("heston"), *flat_keys("jumps")), _on_one_flat_asset),
    "surface": _without_a_market,
    **dict.fromkeys(
        (*NOTE_NUMBERS, *NOTE_SETTINGS, *PLURALS.values(), *PLURALS), _of_kind("autocallable")
    ),
}
"""Each key, and the rows that it applies to."""
