"""An option chain as it was read, and the choice of one expiry from it."""

import dataclasses
import datetime
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxtree.core.precision import in_float64
from jaxtree.implied.parity import median_line, pairs
from jaxtree.implied.quotes import Quotes

Day = datetime.date | np.datetime64 | str
_REPEATED = "repeated later in the file"


class Expiry(NamedTuple):
    """The two-sided quotes of one root and expiry on one day, with what was left out and why."""

    quotes: Quotes
    date: datetime.date
    expiry: datetime.date
    root: str
    spot: float | None
    exercise: str | None
    dropped: dict[str, int]
    notes: tuple[str, ...]

    @property
    def maturity(self) -> float:
        """In years, as actual days over 365."""
        return (self.expiry - self.date).days / 365


@dataclass(frozen=True)
class Chain:
    """One entry for each option in the files. What is unknown is NaN, NaT or empty text.

    `unread` counts the rows that hold no option, by reason. `notes` say what was inferred.
    """

    strike: np.ndarray
    is_call: np.ndarray
    bid: np.ndarray
    ask: np.ndarray
    expiry: np.ndarray
    date: np.ndarray
    root: np.ndarray
    spot: np.ndarray
    exercise: np.ndarray
    unread: dict[str, int]
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.strike)

    @property
    def mid(self) -> np.ndarray:
        return (self.bid + self.ask) / 2

    @property
    def maturity(self) -> np.ndarray:
        """In years, as actual days over 365."""
        return (self.expiry - self.date) / np.timedelta64(365, "D")

    @property
    def expiries(self) -> list[datetime.date]:
        return np.unique(self.expiry[~np.isnat(self.expiry)]).tolist()

    def only(
        self, *, date: Day | None = None, expiry: Day | None = None, root: str | None = None
    ) -> "Chain":
        """The options that match. A date or an expiry also fills in where the chain has none."""
        columns = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        for role, given in (("date", date), ("root", root), ("expiry", expiry)):
            if given is None:
                continue
            values = columns[role]
            if role == "root":
                wanted = str(given).upper().lstrip("^$")
                values = np.where(values == "", wanted, values)
            else:
                wanted = np.asarray(given, "datetime64[D]")[()]
                values = np.where(np.isnat(values), wanted, values)
            if not (rows := values == wanted).any():
                known = ", ".join(map(str, np.unique(values)[:60]))
                raise ValueError(f"{role} is {wanted}: the chain has {known}")
            columns = {key: array[rows] for key, array in (columns | {role: values}).items()}
        return dataclasses.replace(self, **columns)

    @in_float64
    def select(
        self,
        expiry: Day | None = None,
        *,
        date: Day | None = None,
        root: str | None = None,
        spot: float | None = None,
        days: int = 30,
    ) -> Expiry:
        """By default the first quote date, the expiry nearest `days` and its most quoted root."""
        notes, two_sided = list(self.notes), (self.bid > 0) & (self.ask >= self.bid)
        for role, given in (("date", date), ("expiry", expiry)):
            if given is None and np.isnat(getattr(self, role)).any():
                raise ValueError(f"the chain does not give its {role}: pass it (--{role})")
        if (date, expiry, root) != (None, None, None):
            return self.only(date=date, expiry=expiry, root=root).select(spot=spot, days=days)
        today = self.date.min()
        rows, end = self.date == today, self.expiry.min()
        if not rows.all():
            notes.append(f"of {len(np.unique(self.date))} dates, took the first, {today} (--date)")
        if end != self.expiry.max():
            ends, counts = np.unique(self.expiry[rows & two_sided], return_counts=True)
            left = (ends - today).astype(int)
            if not (left > 0).any():
                raise ValueError(f"no expiry after {today} has two-sided quotes: check --date")
            end = ends[np.lexsort((np.abs(left - days), counts < 10, left <= 0))[0]]
            rows &= self.expiry == end
            notes.append(f"took the expiry nearest {days} days, {end} (--expiry)")
        if end <= today:
            raise ValueError(f"expiry is {end}: it must come after the quote date, {today}")
        if not (rows & two_sided).any():
            raise ValueError(f"the expiry {end} has no two-sided quotes")
        chosen = Counter(self.root[rows & two_sided].tolist()).most_common(1)[0][0]
        if len(roots := sorted(set(self.root[rows].tolist()))) > 1:
            notes.append(f"of the roots {', '.join(roots)}, took {chosen} (--root)")
        rows &= self.root == chosen

        quotes, dropped = self._quotes(rows)
        quotes = _in_strike_units(quotes, notes)
        if spot is None and (spots := self.spot[rows & (self.spot > 0)]).size:
            spot = float(np.median(spots))
        low, high = np.min(np.asarray(quotes.strike)), np.max(np.asarray(quotes.strike))
        if spot is not None and not low / 3 < spot < 3 * high:
            raise ValueError(
                f"spot is {spot:g} and the strikes {low:g} to {high:g}: give it (--spot)"
            )
        if dropped[_REPEATED] > len(quotes.strike) / 4:
            notes.append("many options are quoted more than once: check for mixed assets or times")
        exercise = str(self.exercise[rows][0]) or None
        dropped = {reason: n for reason, n in (dropped | self.unread).items() if n}
        return Expiry(
            quotes, today.item(), end.item(), chosen, spot, exercise, dropped, tuple(notes)
        )

    def _quotes(self, rows: np.ndarray) -> tuple[Quotes, dict[str, int]]:
        strike, is_call, bid, ask = (
            a[rows] for a in (self.strike, self.is_call, self.bid, self.ask)
        )
        faults = {"no ask": ~(ask > 0), "no bid": ~(bid > 0), "bid above ask": bid > ask}
        keep, dropped = np.ones(len(bid), bool), {}
        for reason, faulty in faults.items():
            dropped[reason], keep = int((keep & faulty).sum()), keep & ~faulty
        latest_first = np.flatnonzero(keep)[::-1]
        keys = np.stack([~is_call, strike], axis=1)[latest_first]
        chosen = latest_first[np.unique(keys, axis=0, return_index=True)[1]]
        dropped[_REPEATED] = len(latest_first) - len(chosen)
        return Quotes(strike[chosen], is_call[chosen], bid[chosen], ask[chosen]), dropped


def _in_strike_units(quotes: Quotes, notes: list[str]) -> Quotes:
    """Prices in units of the asset itself, as for coins, make C - P = 1 - strike / forward."""
    strike, gap, _ = pairs(quotes)
    level, slope = median_line(strike, gap) if len(strike) > 1 else (0.0, 1.0)
    if not (0 < slope < 0.2 and 0.8 < level < 1.2):
        return quotes
    notes.append(f"prices are in units of the asset: multiplied them by {level / slope:.6g}")
    bid, ask = (np.asarray(prices) * level / slope for prices in (quotes.bid, quotes.ask))
    return Quotes(quotes.strike, quotes.is_call, bid, ask)
