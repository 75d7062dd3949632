"""Every two-sided quote of one day that has not expired, as columns."""

import datetime
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxtree.core.rules import on_host
from jaxtree.implied.chain import Chain
from jaxtree.implied.parity import median_line, pairs

_SURE = 4.0
"""Standard errors by which parity must bend, for quotes to be taken as American."""

_DISCOUNTS, _RATES = np.array([0.5, 1.5]), np.array([0.5, -0.03])
"""The slope of parity is a discount factor, so it lies between these, discounted at these rates."""


class Listing(NamedTuple):
    """By maturity and root; within those the calls by strike, and then the puts."""

    expiry: np.ndarray
    maturity: np.ndarray
    root: np.ndarray
    is_call: np.ndarray
    strike: np.ndarray
    bid: np.ndarray
    ask: np.ndarray

    @property
    def mid(self) -> np.ndarray:
        return (self.bid + self.ask) / 2

    @property
    def half_spread(self) -> np.ndarray:
        """No fit can be inside a locked quote, so it counts as a wide one, if there are few."""
        halves = (self.ask - self.bid) / 2
        if (halves > 0).mean() > 0.5:
            return np.where(halves > 0, halves, 3 * halves[halves > 0].min())
        return np.maximum(halves, 1e-4 * self.mid + 1e-6 * self.strike)

    @property
    def side(self) -> np.ndarray:
        return np.where(self.is_call, 1.0, -1.0)

    @property
    def maturities(self) -> np.ndarray:
        return np.unique(self.maturity)

    def rows(self, chosen: np.ndarray) -> "Listing":
        return Listing(*(column[chosen] for column in self))

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the calls and of the puts that differ in nothing else."""
        order = np.lexsort((~self.is_call, self.strike, self.root, self.maturity))
        keys = (column[order] for column in (self.strike, self.root, self.maturity))
        first = np.flatnonzero(np.all([key[1:] == key[:-1] for key in keys], axis=0))
        return order[first], order[first + 1]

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


class Quoted(NamedTuple):
    """A chain's quotes. Those that are not `plain` belong to a root that breaks parity."""

    listing: Listing
    plain: np.ndarray
    date: datetime.date
    spot: float | None
    exercise: str | None
    dropped: dict[str, int]
    notes: list[str]


def day_of(chain: Chain, spot: float | None) -> Quoted:
    """`chain` has one date."""
    lives, date = chain.maturity, chain.date[0].item()
    live = (lives > 0) & (chain.bid > 0) & (chain.ask >= chain.bid)
    if not live.any():
        raise ValueError(f"no expiry after {date} has two-sided quotes: check --date")
    spot = chain.latest_spot(lives > 0, spot)
    parts, plain, notes, dropped = [], [], list(chain.notes), Counter(chain.unread)
    dropped["expired"] = int((lives <= 0).sum())
    keys = zip(*(column[lives > 0].tolist() for column in (lives, chain.root)), strict=True)
    for life, root in sorted(set(keys)):
        rows = (lives == life) & (chain.root == root)
        quotes, left_out = chain.two_sided(rows, notes)
        dropped.update(left_out)
        if quotes is None:
            continue
        strike, gap, _ = pairs(quotes)
        q, expiry = on_host(quotes), chain.expiry[rows][0]
        columns = expiry, life, root, q.is_call > 0, q.strike, q.bid, q.ask
        parts.append(np.broadcast_arrays(*columns))
        low, high = _DISCOUNTS * np.exp(-_RATES * life)
        is_plain = len(strike) < 5 or low < median_line(strike, gap)[1] < high
        plain.append(np.full(len(q.bid), is_plain))
        if not is_plain:
            notes.append(f"left out {root} {expiry}: its calls and puts are far from parity")
    if not any(map(np.any, plain)):
        raise ValueError(
            "no expiry obeys parity: check that strikes and prices are in one unit and that calls "
            "and puts are not swapped"
        )
    if np.isfinite(chain.clock).any():
        _, first = np.unique(chain.root[live], return_index=True)
        notes.append(chain.timing(np.flatnonzero(live)[first]))
    listing = Listing(*map(np.concatenate, zip(*parts, strict=True)))
    styles = Counter(chain.exercise[live].tolist())
    exercise = max(styles, key=lambda style: bool(style) * styles[style]) or None
    notes = list(dict.fromkeys(notes))
    return Quoted(listing, np.concatenate(plain), date, spot, exercise, dict(+dropped), notes)


def looks_american(listing: Listing, spot: float, pays_dividends: bool) -> bool:
    """Early exercise keeps quotes above what it pays, and bends and tilts the parity line."""
    gain = listing.side * (spot - listing.strike)
    if (listing.ask < gain - 0.002 * spot).sum() > 0.02 * (gain > 0).sum():
        return False
    (calls, puts), halves, mids, votes = listing.pairs(), listing.half_spread, listing.mid, []
    for life in listing.maturities:
        call, put = (rows[listing.maturity[calls] == life] for rows in (calls, puts))
        if len(np.unique(listing.strike[call])) < 6:
            continue
        weights, gaps = 1 / np.hypot(halves[call], halves[put]), mids[call] - mids[put]
        places = listing.strike[call] - np.average(listing.strike[call], weights=weights**2)
        (bend, slope, _), cov = np.polyfit(places, gaps, 2, w=weights, cov=True)
        tilt = -slope - np.exp(0.01 * life)  # as a rate below -1% would give
        errors = np.sqrt(np.diag(cov)[:2]) + 1e-9
        votes.append(max(-bend / errors[0], tilt / errors[1]) > _SURE)
    return pays_dividends or sum(votes) > len(votes) / 5
