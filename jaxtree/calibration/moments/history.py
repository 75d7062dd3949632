"""Moments from past prices (Schyns, Crama and Hübner, section 4.4.1).

1. Take returns over spans that do not overlap, as near to the horizon as the history allows.
2. Measure their four moments and correlations, or forecast the moments from a moving window.
3. Compound those from the span to the horizon, as if returns were independent.
"""

from dataclasses import dataclass

import numpy as np

from jaxtree.core.precision import untraced
from jaxtree.core.printing import counted
from jaxtree.core.rules import one_of
from jaxtree.markets.moments import COMPOUNDINGS, Moments

_FEWEST_RETURNS = 24
"""Two windows' worth. Fewer say next to nothing of skewness and kurtosis."""

_WINDOW, _SMOOTHED_YEARS = 12, 10
"""The paper's: the returns in a moving window, and the years over which it moves."""


@dataclass(frozen=True, repr=False)
class History:
    """Prices of shape (dates, assets) on rising `dates`; NaN where an asset has none."""

    dates: np.ndarray
    prices: np.ndarray
    names: tuple[str, ...]

    def __repr__(self) -> str:
        days = self.dates.astype("datetime64[D]")
        span = f", from {days[0]} to {days[-1]}" if len(days) else ""
        names = ", ".join(self.names) if len(self.names) < 9 else counted(len(self.names), "asset")
        return f"<History of {names}: {counted(len(days), 'date')}{span}>"

    def select(self, *names: str) -> "History":
        columns = [self.names.index(one_of("asset", name, self.names)) for name in names]
        return History(self.dates, self.prices[:, columns], names)

    def join(self, other: "History") -> "History":
        """Both histories' assets, on the dates that they share."""
        dates, mine, theirs = np.intersect1d(self.dates, other.dates, return_indices=True)
        prices = np.hstack([self.prices[mine], other.prices[theirs]])
        return History(dates, prices, self.names + other.names)

    @untraced()
    def returns(self, horizon: float, compounding: str = "discrete") -> tuple[np.ndarray, float]:
        """Returns over spans that do not overlap, and the span in years, near to `horizon`.

        Only dates on which every asset has a price count. The span is shorter than the horizon if
        the history would otherwise give fewer than 24 returns.
        """
        if not horizon > 0:
            raise ValueError(f"horizon is {horizon}: give years, above 0")
        complete = (self.prices > 0).all(1)
        dates, prices = self.dates[complete], self.prices[complete]
        if len(dates) <= _FEWEST_RETURNS:
            raise ValueError(
                f"{len(dates)} dates have every price: moments need {_FEWEST_RETURNS + 1}"
            )
        step = (dates[-1] - dates[0]) / np.timedelta64(1, "D") / 365.25 / (len(dates) - 1)
        stride = int(np.clip(round(horizon / step), 1, (len(dates) - 1) // _FEWEST_RETURNS))
        logs = np.diff(np.log(prices[::-stride][::-1]), axis=0)
        discrete = one_of("compounding", compounding, COMPOUNDINGS) == "discrete"
        return np.expm1(logs) if discrete else logs, float(stride * step)

    @untraced()
    def correlation(self, horizon: float = 1 / 52) -> np.ndarray:
        """Of the log returns. Over a week, the hours at which exchanges close matter little."""
        return np.atleast_2d(np.corrcoef(self.returns(horizon, "continuous")[0].T))

    @untraced()
    def moments(
        self, horizon: float, *, smooth: bool = False, compounding: str = "discrete"
    ) -> Moments:
        """Real-world moments and correlations of the returns over `horizon` years.

        For a horizon shorter than the history's own step, the kurtosis is raised if need be to
        about the least that shorter, independent returns can add up to.

        Args:
            smooth: forecast each moment as the paper does. Its values in a moving window of 12
                returns, over the last ten years, are fitted by a quartic. The forecast mixes the
                quartic's next value with the last observed one, by the weight that did best so far.
        """
        returns, span = self.returns(horizon, compounding)
        mean, std, skew, kurt = _shape(returns, 0)
        if smooth:
            recent = returns[-max(_FEWEST_RETURNS, round(_SMOOTHED_YEARS / span) + _WINDOW) :]
            series = _shape(np.lib.stride_tricks.sliding_window_view(recent, _WINDOW, axis=0), -1)
            mean, std, skew, kurt = (np.apply_along_axis(_forecast, 0, s) for s in series)
            # A quartic may overshoot, and no law has a kurtosis below skew² + 1.
            std, kurt = np.maximum(std, series[1].min(0)), np.maximum(kurt, skew**2 + 1.1)
        corr = np.atleast_2d(np.corrcoef(returns.T))
        if horizon < 0.9 * span:
            spread = std / (1 + mean) if compounding == "discrete" else np.zeros_like(std)
            kurt = np.maximum(kurt, _least_divisible_kurtosis(skew, spread))
        return Moments(mean, std, skew, kurt, corr, compounding).compound(horizon / span)


def _least_divisible_kurtosis(skew: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """A sum of many independent log returns has an excess kurtosis of at least its skew².

    That bound gets a margin of 0.2 and a fifth. The terms in `spread`, the deviation of the log
    return, are the leading ones that turn its skewness and kurtosis into a discrete return's.
    """
    of_log = skew - 3 * spread
    return 3.2 + 1.2 * of_log**2 + 12 * spread * of_log + 16 * spread**2


def _shape(returns: np.ndarray, axis: int) -> tuple[np.ndarray, ...]:
    with np.errstate(all="ignore"):  # a constant price has no shape, which `Moments` reports
        z = (returns - returns.mean(axis, keepdims=True)) / returns.std(axis, keepdims=True)
    return returns.mean(axis), returns.std(axis), (z**3).mean(axis), (z**4).mean(axis)


def _forecast(series: np.ndarray) -> float:
    """The next value: a quartic's, plus the share of the last value's lead that has persisted."""
    quartic = np.polynomial.Polynomial.fit(np.arange(len(series)), series, 4)
    trend = quartic(np.arange(len(series) + 1))
    lagged, observed = series[:-1] - trend[1:-1], series[1:] - trend[1:-1]
    weight = np.clip(lagged @ observed / max(lagged @ lagged, 1e-300), 0, 1)
    return weight * series[-1] + (1 - weight) * trend[-1]
