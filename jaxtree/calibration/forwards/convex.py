"""The most quotes that one convex, falling curve of prices can pass through.

A set of spreads admits such a curve only if it admits the lower convex hull of its own asks. So the
best curve bends at asks alone, and dynamic programming over its last edge finds it exactly.
"""

import numpy as np

_ROUNDING = 1e-12


def on_a_convex_curve(
    strike: np.ndarray, bid: np.ndarray, ask: np.ndarray, top: float, weight: np.ndarray
) -> np.ndarray:
    """Which quotes the curve of the greatest weight passes. At a strike of 0 it is below `top`."""
    order = np.argsort(strike, kind="stable")
    x, high = np.append(0, strike[order]), np.append(top, ask[order])
    low = np.append(-np.inf, bid[order] - _ROUNDING * (abs(top) + x[-1]))
    corners = _hull(x, high)
    if (np.interp(x, x[corners], high[corners]) < low).any():
        corners = _best_corners(x, low, high, np.append(0, weight[order]))
    curve = np.interp(strike, x[corners], high[corners])
    slack = 2 * _ROUNDING * (abs(top) + x[-1])
    return (bid - slack <= curve) & (curve <= ask + slack)


def _hull(x: np.ndarray, y: np.ndarray) -> list[int]:
    """The corners of the falling part of the points' lower convex hull, by Andrew's chain."""
    corners, points = [0], list(zip(x.tolist(), y.tolist(), strict=True))
    for index, (x2, y2) in enumerate(points):
        if y2 >= points[corners[-1]][1]:
            continue
        while len(corners) > 1:
            (x0, y0), (x1, y1) = points[corners[-2]], points[corners[-1]]
            if (y1 - y0) * (x2 - x0) < (y2 - y0) * (x1 - x0):
                break
            corners.pop()
        corners.append(index)
    return corners


def _best_corners(
    x: np.ndarray, low: np.ndarray, high: np.ndarray, weight: np.ndarray
) -> list[int]:
    """`score[i, j]` is the most weight up to the ask j, for a curve that comes from the ask i."""
    count = len(x)
    score, slope = np.full((count, count), -np.inf), np.full((count, count), np.inf)
    origin, best = np.zeros((count, count), int), (-np.inf, 0, 0)
    for i in range(count):
        later = slice(np.searchsorted(x, x[i], "right"), count)
        run = x[later] - x[i]
        least, edges = (low[later] - high[i]) / run, (high[later] - high[i]) / run
        passed = (least <= edges[:, None]) & (edges[:, None] <= edges) & (run <= run[:, None])
        arrivals = score[:, i] if i else np.zeros(count)
        slopes = slope[:, i] if i else np.full(count, -np.inf)

        flat = arrivals.max() + weight[later] @ ((least <= 0) & (edges >= 0))
        best = max(best, (flat, int(arrivals.argmax()), i))

        steepest_first = np.argsort(slopes)
        records = np.maximum.accumulate(arrivals[steepest_first])
        holders = np.maximum.accumulate(np.arange(count) * (arrivals[steepest_first] == records))
        last = np.searchsorted(slopes[steepest_first], edges, "right") - 1
        reached = np.where((last >= 0) & (edges <= 0), records[last], -np.inf)
        score[i, later], slope[i, later] = reached + passed @ weight[later], edges
        origin[i, later] = steepest_first[holders[last]]

    _, before, corner = best
    corners = [corner]
    while corner:
        before, corner = origin[before, corner], before
        corners.append(corner)
    return corners[::-1]
