"""Black's formula and its inverse in NumPy, for rough work that should compile nothing.

The forward and the discount factor are 1. A deviation is the volatility times the root of the life.
"""

import numpy as np


def black_time_values(strikes: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """The price of the option out of the money."""
    from scipy.special import ndtr  # slow to import, and every fit has loaded SciPy by now

    score = abs(np.log(strikes)) / deviations
    above, below = (ndtr(side * deviations / 2 - score) for side in (1, -1))
    return np.minimum(strikes, 1) * above - np.maximum(strikes, 1) * below


def black_deviations(strikes: np.ndarray, time_values: np.ndarray) -> np.ndarray:
    """By bisection, to about 0.1%, and between 2e-4 and 4.5."""
    logs, width = np.full(np.shape(time_values), -3.5), 5.0
    for _ in range(12):
        width /= 2
        logs += np.where(black_time_values(strikes, np.exp(logs)) < time_values, width, -width)
    return np.exp(logs)
