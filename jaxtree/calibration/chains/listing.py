"""Every two-sided quote of one day that has not expired, as columns."""

import datetime
import functools
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxtree.calibration.chains.chain import Chain
from jaxtree.calibration.chains.quotes import Quotes, last_place
from jaxtree.core.rules import on_host


class _ListingColumns(NamedTuple):
    expiry: np.ndarray
    maturity: np.ndarray
    root: np.ndarray
    is_call: np.ndarray
    strike: np.ndarray
    bid: np.ndarray
    ask: np.ndarray


class Listing(_ListingColumns):
    """By maturity and root; within those the calls by strike, and then the puts."""

    @classmethod
    def of(cls, quotes: Quotes, maturity: float) -> "Listing":
        """One expiry's quotes in their own order, with no date and no root."""
        q = on_host(quotes)
        columns = (
            np.datetime64("NaT", "D"),
            float(maturity),
            "",
            q.is_call > 0,
            q.strike,
            q.bid,
            q.ask,
        )
        return cls(*np.broadcast_arrays(*columns))

    @property
    def mid(self) -> np.ndarray:
        return (self.bid + self.ask) / 2

    @property
    def half_spread(self) -> np.ndarray:
        """No fit can be inside a locked quote, so it counts as a wide one, if there are few."""
        halves = (self.ask - self.bid) / 2
        if (halves > 0).mean() > 0.5:
            return np.where(halves > 0, halves, 3 * halves[halves > 0].min())
        rounding = last_place(self.bid[halves == 0]) / 2
        return np.maximum(halves, np.maximum(1e-4 * self.mid + 1e-6 * self.strike, rounding))

    @property
    def side(self) -> np.ndarray:
        return np.where(self.is_call, 1.0, -1.0)

    @property
    def maturities(self) -> np.ndarray:
        return np.unique(self.maturity)

    def rows(self, chosen: np.ndarray) -> "Listing":
        return Listing(*(column[chosen] for column in self))

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the calls and of the puts that differ in nothing else. It is sorted once."""
        return self._pairs

    @functools.cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.lexsort((~self.is_call, self.strike, self.root, self.maturity))
        keys = (column[order] for column in (self.strike, self.root, self.maturity))
        first = np.flatnonzero(np.all([key[1:] == key[:-1] for key in keys], axis=0))
        return order[first], order[first + 1]

    def series(self) -> list[np.ndarray]:
        """The rows of each maturity and root."""
        changes = (np.diff(self.maturity) != 0) | (self.root[1:] != self.root[:-1])
        return np.split(np.arange(len(self.bid)), np.flatnonzero(changes) + 1)

    def with_worthless_partners(self) -> "Listing":
        """For parity: far beyond an expiry's last cheap quote, an option is taken as worth 0."""
        parts: list[Listing] = [self]
        (calls, puts), cheap = self.pairs(), 8 * self.half_spread.min()
        gaps = abs(self.mid[calls] - self.mid[puts])
        for life in np.unique(self.maturity[calls]):
            own = self.rows(self.maturity == life)
            paired = self.maturity[calls] == life
            money = self.strike[calls[paired][gaps[paired].argmin()]]
            for side in (1, -1):
                distance, same = side * np.log(own.strike / money), own.side == side
                last = np.flatnonzero(same)[distance[same].argmax()]
                far = own.rows(~same & (distance > 1.5 * distance[last]))
                if own.ask[last] <= cheap and distance[last] > 0:
                    half = np.full(len(far.bid), own.ask[last] / 2)
                    parts.append(far._replace(is_call=~far.is_call, bid=-half, ask=half))
        return Listing(*map(np.concatenate, zip(*parts, strict=True)))


class QuotedDay(NamedTuple):
    """A chain's quotes, with what the files say of them. `dropped` counts the other rows."""

    listing: Listing
    date: datetime.date
    spot: float | None
    exercise: str | None
    on_coins: bool
    dropped: dict[str, int]
    notes: list[str]


def quoted_day(chain: Chain, spot: float | None) -> QuotedDay:
    """`chain` has one date."""
    lives, date = chain.maturity, chain.date[0].item()
    live = (lives > 0) & (chain.bid > 0) & (chain.ask >= chain.bid)
    if not live.any():
        raise ValueError(f"no expiry after {date} has two-sided quotes: check --date")
    spot = chain.latest_spot(lives > 0, spot)
    parts, notes, dropped = [], list(chain.notes), Counter(chain.unread)
    dropped["expired"] = int((lives <= 0).sum())
    keys = zip(*(column[lives > 0].tolist() for column in (lives, chain.root)), strict=True)
    for life, root in sorted(set(keys)):
        rows = (lives == life) & (chain.root == root)
        quotes, left_out = chain.two_sided(rows)
        dropped.update(left_out)
        if quotes is not None:
            q, expiry = on_host(quotes), chain.expiry[rows][0]
            columns = expiry, life, root, q.is_call > 0, q.strike, q.bid, q.ask
            parts.append(np.broadcast_arrays(*columns))
    if np.isfinite(chain.clock).any():
        _, first = np.unique(chain.root[live], return_index=True)
        notes.append(chain.timing(np.flatnonzero(live)[first]))
    listing = Listing(*map(np.concatenate, zip(*parts, strict=True)))
    styles = Counter(style for style in chain.exercise[live].tolist() if style)
    exercise = styles.most_common(1)[0][0] if styles else None
    on_coins, notes = bool(chain.zone[0] == "UTC"), list(dict.fromkeys(notes))
    return QuotedDay(listing, date, spot, exercise, on_coins, dict(+dropped), notes)
