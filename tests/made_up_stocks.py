"""American chains of made-up stocks, as a free source would serve them. Priced without jaxtree."""

import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.made_up_chains import TODAY, americans

WEEKLIES = (4, 11, 18, 25, 32)
MONTHLIES = (46, 74, 102, 164, 256, 375, 529, 746)


class Stock(NamedTuple):
    """`spread` is the half-spread at the money, in shares of the spot; it is wider in the money."""

    spot: float = 100.0
    vol: float = 0.3
    skew: float = 0.5
    rate: float = 0.045
    borrow: float = 0.0
    dividends: tuple = ()
    days: tuple = MONTHLIES
    strikes: int = 24
    spread: float = 1e-3

    @classmethod
    def at_random(cls, rng):
        spot, a_year = rng.choice([8, 35, 100, 400]), rng.choice([0, 0, 4, 4, 4, 12, 2, 1])
        days = (*WEEKLIES[: rng.choice([0, 5])], *MONTHLIES[: rng.integers(3, 9)])
        return cls(
            spot=round(spot * rng.uniform(0.8, 1.2), 2),
            vol=np.exp(rng.uniform(np.log(0.14), np.log(0.9))),
            skew=rng.uniform(-0.1, 0.9),
            rate=rng.uniform(0.002, 0.06),
            borrow=0.0 if a_year or rng.random() < 0.7 else rng.uniform(0.02, 0.25),
            dividends=regular(a_year, spot * rng.uniform(0.008, 0.07), rng.random(), days[-1]),
            days=days,
            strikes=int(rng.integers(12, 40)),
            spread=np.exp(rng.uniform(np.log(1e-4), np.log(6e-3))),
        )

    def forward(self, life):
        growth = self.rate - self.borrow
        paid = sum(c * np.exp(-growth * d / 365) for d, c in self.dividends if d / 365 <= life)
        return (self.spot - paid) * np.exp(growth * life)

    def prices(self, strike, side, life):
        def vol(price, time):
            return self.vol * np.clip((price / self.spot) ** -self.skew, 0.6, 2.5)

        paid = [(day / 365, cash) for day, cash in self.dividends]
        terms = self.spot, lambda _: self.rate, self.borrow, paid, vol
        return americans(strike, side, life, *terms, nodes=300, steps=60)

    def chain(self, rng):
        """The true price is anywhere in the middle of its spread, which ends on whole cents."""
        parts = []
        for day in self.days:
            life, step = day / 365, 10 ** np.floor(np.log10(self.spot / 40)) / 2
            logs = np.linspace(-2.6, 2.2, self.strikes) * min(self.vol * life**0.5, 0.5)
            own = np.unique(np.round(self.spot * np.exp(logs) / step)) * step
            strike, side = np.tile(own, 2).round(3), np.repeat([1, -1], len(own))
            true = self.prices(strike, side, life)
            half = self.spread * (0.3 * self.spot + 12 * np.minimum(true, 0.3 * self.spot)) + 0.003
            mid = true + half * rng.uniform(-0.5, 0.5, len(true))
            columns = {
                "date": TODAY.isoformat(),
                "expiry": (TODAY + datetime.timedelta(day)).isoformat(),
                "type": np.where(side > 0, "call", "put"),
                "strike": strike,
                "bid": np.maximum(np.floor(100 * (mid - half)), 0) / 100,
                "ask": np.ceil(100 * (mid + half)) / 100,
                "underlying_price": self.spot,
                "stale": False,
            }
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts, ignore_index=True)


def regular(a_year, yearly, phase, last_day):
    """Days and amounts. The days are weekdays, and the amounts rise by 5% a year."""
    if not a_year:
        return ()
    days = np.arange(1 + phase * 360 / a_year, last_day + 1, 365.25 / a_year).astype(int)
    days = np.busday_offset(np.datetime64(TODAY) + days, 0, "forward") - np.datetime64(TODAY)
    return tuple((day, yearly / a_year * 1.05 ** (day // 365)) for day in days.astype(int).tolist())


def with_stale_quotes(frame, stock, share, rng):
    """Some quotes, most of them deep in the money, are those of another day's spot."""
    frame, side = frame.copy(), np.where(frame["type"] == "call", 1, -1)
    lives = (pd.to_datetime(frame["expiry"]) - pd.Timestamp(TODAY)).dt.days.to_numpy() / 365
    depth = side * np.log(stock.spot / frame["strike"].to_numpy()) / (stock.vol * lives**0.5)
    chances = np.clip(depth + 0.3, 0.08, 2)
    frame["stale"] = stale = rng.random(len(frame)) < share * chances / chances.mean()
    moves = np.exp(rng.choice(rng.normal(0, 0.4 * stock.vol, 3), len(frame)))
    for life in np.unique(lives[stale]):
        rows = stale & (lives == life)
        strike = frame["strike"].to_numpy()[rows] / moves[rows]
        then = moves[rows] * stock.prices(strike, side[rows], life + 0.03)
        half = (frame["ask"] - frame["bid"])[rows] / 2
        frame.loc[rows, "bid"] = np.maximum(then - half, 0).round(2)
        frame.loc[rows, "ask"] = (then + half).round(2)
    return frame


def with_a_split(frame, stock, ratio, rng):
    """The later expiries still list the contracts of a spot `ratio` times as high."""
    old = stock._replace(spot=round(stock.spot * ratio * rng.uniform(0.9, 1.3), 2), dividends=())
    old = old._replace(days=stock.days[len(stock.days) // 2 :], strikes=2 * stock.strikes)
    left = old.chain(rng).assign(underlying_price=stock.spot, stale=True)
    left = left[left["strike"] > left["expiry"].map(frame.groupby("expiry")["strike"].max())]
    return pd.concat([frame, left], ignore_index=True)
