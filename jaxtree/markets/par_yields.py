"""Zero rates from par yields that are compounded twice a year, as the US Treasury quotes them."""

import numpy as np

_TURNS = 8


def zero_rates_of_par_yields(years: np.ndarray, yields: np.ndarray) -> np.ndarray:
    """The continuous rates at which each bond is worth par, with flat forward rates between them.

    Coupons fall every half year back from the maturity, and the first is for what time is left. So
    a bill of up to six months pays simple interest.
    """
    logs = np.zeros(len(years) + 1)
    for index, (life, coupon) in enumerate(zip(years, yields, strict=True), 1):
        dates = np.arange(life, 1e-9, -0.5)[::-1]
        payments = coupon * np.diff(dates, prepend=0) + (dates == life)
        knots = np.append(0, years[:index])
        share = np.interp(dates, knots, np.arange(index + 1) == index)
        for _ in range(_TURNS):  # Newton's steps in the log of the last discount factor
            values = payments * np.exp(np.interp(dates, knots, logs[: index + 1]))
            logs[index] -= np.log(values.sum()) * values.sum() / (values @ share)
    return -logs[1:] / years
