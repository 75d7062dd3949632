"""A note on one lognormal asset by convolution, in NumPy. It shares nothing with `jaxtree.Grid`.

Values on a fine, even grid of log prices are convolved with the exact normal law between two dates.
A barrier that is always watched is met by reflection. Each sum of missed coupons has its own row.
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import fftconvolve


def note_profile(terms, spot, vol, rate, div_yield, gap=2e-4):
    """Price, delta and gamma. `terms` are the arguments of `jt.Autocallable`."""
    fixings, notional = np.asarray(terms["fixings"], float), terms.get("notional", 1)
    life, floor = terms.get("maturity", fixings[-1]), np.log(terms.get("protection_level", 1e-9))
    coupons, pays, calls = (
        np.broadcast_to(terms.get(f"{name}s", terms.get(name, default)), len(fixings))
        for name, default in (("coupon", 0), ("coupon_level", 1e-9), ("autocall_level", 1))
    )
    watch = {"maturity": [life], "fixings": fixings, "always": []}
    watched = terms.get("protection_times", watch[terms.get("protection", "maturity")])
    today, drift = (
        np.log(spot / np.squeeze(terms.get("reference", spot))),
        rate - div_yield - vol**2 / 2,
    )
    reach = 7 * vol * life**0.5 + abs(drift) * life + abs(today)
    x = gap * np.arange(-int(reach / gap), int(reach / gap) + 1)

    def above(log_level):
        return np.clip((x - log_level) / gap + 0.5, 0, 1)

    def diffused(values, time):
        count = int((8 * vol * time**0.5 + abs(drift) * time) / gap) + 1
        moves = gap * np.arange(count, -count - 1, -1)
        law = np.exp(-((moves - drift * time) ** 2) / (2 * vol**2 * time))
        wide = np.pad(values, ((0, 0), (count, count)), "edge")
        return np.exp(-rate * time) * fftconvolve(wide, law[None] / law.sum(), "valid", 1)

    # Row k has missed the k coupons before the next; with no memory, there is one row.
    rows = len(fixings) + 1 if terms.get("memory") else 1
    breached = np.tile(np.minimum(1, np.exp(x)), (rows, 1))
    intact = np.full_like(breached, 1 + terms.get("bonus_coupon", 0))
    times = np.unique(np.round([0, life, *fixings, *watched], 12))
    for start, end in zip(times[-2::-1], times[:0:-1], strict=True):
        lost = (1 - above(floor)) * np.isclose(watched, end, 0, 1e-11).any()
        extra = lost * (breached - intact)
        for i in np.flatnonzero(np.isclose(fixings, end, 0, 1e-11)):
            paid, called = above(np.log(pays[i])), above(np.log(calls[i]))
            missed = np.arange(rows)
            owed = np.array([coupons[max(0, i - k) : i + 1].sum() for k in missed])[:, None]
            owed = owed + (missed >= i)[:, None] * terms.get("missed_coupons", 0) * coupons[0]
            more = np.minimum(missed + 1, rows - 1)
            unpaid, reset = 1 - np.maximum(paid, called), np.maximum(paid - called, 0)
            extra = np.minimum(lost, 1 - called) * (breached - intact)[:1]
            breached, intact = (
                paid * owed + called + reset * v[:1] + unpaid * v[more] for v in (breached, intact)
            )
        intact = intact + extra
        if terms.get("protection") == "always":
            free = diffused(above(floor) * (intact - breached)[:1], end - start)[0]
            mirrored = np.interp(2 * floor - x, x, free)
            tilt = np.exp(np.minimum(2 * drift * (floor - x) / vol**2, 10))
            breached = diffused(breached, end - start)
            inside = (x > floor) | (start == 0 and today > floor)  # a kink would upset the spline
            intact = breached + inside * (free - tilt * mirrored)
        else:
            breached, intact = diffused(breached, end - start), diffused(intact, end - start)
    value = CubicSpline(x, notional * (breached if terms.get("breached") else intact)[0])
    slope, curvature = value(today, 1), value(today, 2)
    return np.array([value(today), slope / spot, (curvature - slope) / spot**2])
