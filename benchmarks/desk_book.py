"""A desk's book of listed stock options: American calls and puts, most with quarterly dividends."""

import csv
from typing import NamedTuple

import numpy as np

RATE, QUARTER, MOST_DIVIDENDS = 0.04, 91, 9


class Desk(NamedTuple):
    """`days` to expiry, and to the `first` dividend of each `amount`."""

    is_call: np.ndarray
    spot: np.ndarray
    strike: np.ndarray
    days: np.ndarray
    vol: np.ndarray
    first: np.ndarray
    amount: np.ndarray

    @property
    def ex_days(self):
        return self.first[:, None] + QUARTER * np.arange(MOST_DIVIDENDS)

    def values(self):
        """The option and its market."""
        import jaxtree as jt

        option = jt.Option(jt.Vanilla(self.strike, self.is_call), self.days / 365, jt.American())
        dividends = jt.Dividends(self.ex_days / 365, self.amount[:, None])
        return option, jt.BlackScholes(self.spot, self.vol, RATE, dividends=dividends)

    def write_csv(self, path):
        with open(path, "w", newline="") as file:
            writer = csv.writer(file)
            keys = "id right exercise spot strike maturity vol rate cash_dividends"
            writer.writerow(keys.split())
            rows = zip(*(column.tolist() for column in (*self, self.ex_days)), strict=True)
            for index, (call, spot, strike, days, vol, _, amount, ex_days) in enumerate(rows):
                due = [[day / 365, amount] for day in ex_days if amount and day <= days]
                contract = index, "call" if call else "put", "american", spot, strike, days / 365
                writer.writerow([*contract, vol, RATE, due or ""])

    def head(self, count):
        return Desk(*(column[:count] for column in self))


def random_desk(count=5000, seed=0, stocks=100):
    rng = np.random.default_rng(seed)
    spot, first = rng.uniform(20, 500, stocks).round(2), rng.integers(1, QUARTER + 1, stocks)
    amount = (spot * rng.uniform(0, 0.01, stocks) * (rng.random(stocks) < 0.75)).round(2)
    stock = rng.integers(0, stocks, count)
    return Desk(
        rng.random(count) < 0.5,
        spot[stock],
        (spot[stock] * rng.uniform(0.7, 1.3, count)).round(2),
        rng.integers(7, 731, count),
        rng.uniform(0.15, 0.6, count).round(4),
        first[stock],
        amount[stock],
    )
