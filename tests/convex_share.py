"""The share of a chain's quotes that convex curves can pass through, by integer programs.

There is one curve for each expiry and right. It is above the exercise value, with slopes between
those of the payoff, and a call is worth no more than the spot. No model can price more inside.
"""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp


def most_inside(strike, bid, ask, floor, top):
    """Of a convex curve that starts at no more than `top`, and falls by no more than the strike."""
    count, slack = len(strike), max(top, 0) + strike.max() + abs(bid).max() + abs(ask).max()
    x = np.append(0, strike)
    slopes = np.diff(np.eye(count + 1), axis=0) / np.diff(x)[:, None]
    prices, missed, none = np.eye(count + 1)[1:], slack * np.eye(count), np.zeros((count, count))
    constraints = [
        LinearConstraint(np.hstack([prices, missed]), lb=bid),
        LinearConstraint(np.hstack([prices, -missed]), ub=ask),
        LinearConstraint(np.hstack([slopes, none]), -1, 0),
        LinearConstraint(np.hstack([np.diff(slopes, axis=0), none[1:]]), lb=0),
    ]
    is_count = np.arange(2 * count + 1) > count
    low = np.concatenate([[-np.inf], floor, np.zeros(count)])
    high = np.concatenate([[top], np.full(count, np.inf), np.ones(count)])
    found = milp(is_count, constraints=constraints, integrality=is_count, bounds=Bounds(low, high))
    return count - round(found.fun)


def convex_share(listing, spot):
    """A put less its strike falls as a call does."""
    inside = 0
    for rows in listing.series():
        for side in (1, -1):
            own = listing.rows(rows[listing.side[rows] == side])
            gain = np.maximum(side * (spot - own.strike), 0)
            own = own.rows(own.ask >= gain)
            if len(own.bid):
                less, top = (0, spot) if side > 0 else (own.strike, 0)
                floor = np.maximum(side * (spot - own.strike), 0) - less
                inside += most_inside(own.strike, own.bid - less, own.ask - less, floor, top)
    return inside / len(listing.bid)
