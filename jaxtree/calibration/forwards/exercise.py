"""Whether quotes are American or European, where no file says."""

from typing import TYPE_CHECKING

import numpy as np

from jaxtree.calibration.chains.listing import Listing
from jaxtree.calibration.forwards.carry import Carry
from jaxtree.calibration.forwards.regression import CarryFit, Prior, from_parity

if TYPE_CHECKING:
    from jaxtree.calibration.forwards.pairs import Pairs

_SURE, _LEANING = 8.0, 2.0
"""The gain in loss beyond which the better of two fits is believed: odds of about 50 to 1. Short of
the second, quotes are taken as American: it is stocks whose spreads are too wide to tell."""

_MOST = 0.85
"""The share of pairs that obey parity in any European chain."""

_SHARE, _FEWEST, _MARGIN = 0.03, 3, 1e-3
"""So many calls and puts must be below their exercise value, by this share of the spot."""


def below_exercise_value(listing: Listing, european: Carry) -> bool:
    """Whether options cost less than early exercise would pay, which shows them to be European.

    Buying a put and a call and exercising both pays the difference of the strikes, whatever the
    spot. Only pairs that obey parity count, and stale quotes do not.
    """
    (calls, puts), life, halves = listing.pairs(), listing.maturity, listing.half_spread
    gaps = (european.discount(life) * (european.forward(life) - listing.strike))[calls]
    obeys = abs(listing.mid[calls] - listing.mid[puts] - gaps) < halves[calls] + halves[puts]
    many = max(_FEWEST, round(_SHARE * len(calls)))
    if obeys.sum() < max(2 * many, _MOST * len(calls)):
        return False
    highest_spot = np.sort((listing.strike + listing.ask)[calls[obeys]])[many - 1]
    lowest_spot = np.sort((listing.strike - listing.ask)[puts[obeys]])[-many]
    return bool(lowest_spot - highest_spot > _MARGIN * european.spot)


def by_loss(pairs: "Pairs", european: Carry, prior: Prior, american: CarryFit) -> tuple[str, bool]:
    """The exercise that fits these pairs the better, and whether that is sure."""
    order = np.argsort(pairs.rows.ravel())
    gain = from_parity(Listing(*(c.ravel()[order] for c in pairs.quotes)), european, prior).loss
    gain -= american.loss
    matters = (pairs.linearised(american.carry).premiums > pairs.half_spread / 2).any()
    is_american = gain > _SURE or (gain > -_LEANING and matters)
    return "american" if is_american else "european", abs(gain) > _SURE
