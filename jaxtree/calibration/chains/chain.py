"""An option chain as it was read, and the choice of one expiry from it."""

import dataclasses
import datetime
import functools
import math
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxtree.calibration.chains.coins import coin_prices
from jaxtree.calibration.chains.quotes import Quotes
from jaxtree.calibration.chains.roots import WEEKLY_ROOTS
from jaxtree.calibration.chains.rows import OptionRows
from jaxtree.calibration.chains.settlement import Series, seconds_after, seconds_of, time_of
from jaxtree.calibration.chains.venues import US, venue_in
from jaxtree.calibration.fits import IN_THE_QUOTES
from jaxtree.core.precision import in_float64, refuse_traced, untraced
from jaxtree.core.times_of_day import SECONDS_IN_A_YEAR, from_iso, on_the_clock_of
from jaxtree.core.values import assembled

Day = datetime.date | np.datetime64 | str
"""A date, perhaps with a time of day and a zone."""

_REPEATED = "repeated, or replaced by a later quote"

_FEWEST_QUOTES = 10
"""An expiry with fewer is chosen by default only if no other has that many."""

_SECONDS_OF_A_SNAPSHOT = 60
"""Spots that were quoted within this time of the latest count as the same moment's."""


class Expiry(NamedTuple):
    """The two-sided quotes of one root and expiry on one day, with what was left out and why.

    `maturity` is in years: actual time over 365 days, and whole days if the quotes have no time.
    A morning root then loses the hours by which it settles before another root of that day.
    """

    quotes: Quotes
    date: datetime.date
    expiry: datetime.date
    root: str
    spot: float | None
    exercise: str | None
    dropped: dict[str, int]
    notes: tuple[str, ...]
    maturity: float


EXERCISES = ("european", "american")
"""Those that listed options have."""


@dataclass(frozen=True)
class Chain(OptionRows):
    """One entry for each option in the files. What is unknown is NaN, NaT or empty text.

    `unread` counts the rows that hold no option, by reason. `notes` say what was inferred. `clock`
    is the quote's time of day and `close` the settlement's, in seconds after midnight in `zone`.
    `lead` keeps the seconds by which a root settles before others of its day, once they are gone.
    `adjusted` has the adjusted and non-standard contracts, which only their root selects.
    """

    unread: dict[str, int]
    notes: tuple[str, ...]
    clock: np.ndarray = field(default_factory=lambda: np.array(np.nan))
    close: np.ndarray = field(default_factory=lambda: np.array(np.nan))
    zone: np.ndarray = field(default_factory=lambda: np.array(US.zone))
    lead: np.ndarray = field(default_factory=lambda: np.array(0.0))
    adjusted: "Chain | None" = None

    def __post_init__(self) -> None:
        refuse_traced("Chain", vars(self), IN_THE_QUOTES)
        for name in ("clock", "close", "zone", "lead"):
            column = np.asarray(getattr(self, name))
            if column.shape != np.shape(self.strike):
                object.__setattr__(self, name, np.resize(column, len(self.strike)))

    def __repr__(self) -> str:
        dates, expiries = (len(np.unique(column)) for column in (self.date, self.expiry))
        return f"<Chain of {len(self):,} options; expiries: {expiries}, quote dates: {dates}>"

    @property
    def maturity(self) -> np.ndarray:
        """In years, as in `Expiry`. A day's quotes count from the time of the latest."""
        lives = (self.expiry - self.date) / np.timedelta64(365, "D")
        if np.isnan(self.clock).any():
            lives -= self.leads() / SECONDS_IN_A_YEAR
        for day in np.unique(self.date[np.isfinite(self.clock + lives)]):
            rows = np.flatnonzero((self.date == day) & np.isfinite(lives))
            life = functools.cache(Series.life)
            clock = time_of(np.nanmax(self.clock[rows]))
            lives[rows] = [life(series, day.item(), clock) for series in self._series(rows)]
        return lives

    @property
    def expiries(self) -> list[datetime.date]:
        return np.unique(self.expiry[~np.isnat(self.expiry)]).tolist()

    def only(
        self, *, date: Day | None = None, expiry: Day | None = None, root: str | None = None
    ) -> "Chain":
        """The options that match. A date or an expiry also fills in where the chain has none.

        A time of day in either takes the place of the chain's own.
        """
        chain = self if root is None else self._of_root(root)
        chain = chain if date is None else chain._of_date(date)
        return chain if expiry is None else chain._of_expiry(expiry)

    def _of_root(self, given: str) -> "Chain":
        """An index's root also names its weekly options, if the chain has only those."""
        wanted = str(given).upper().lstrip("^$")
        if self.adjusted is not None and wanted in self.adjusted.root:
            return self.adjusted._of_root(given)
        roots = np.where(self.root == "", wanted, self.root)
        wanted = wanted if wanted in roots else WEEKLY_ROOTS.get(wanted, wanted)
        rows = _matching("root", roots, wanted, given)
        return dataclasses.replace(self, root=roots, lead=self.leads()).rows(rows)

    def _of_date(self, given: Day) -> "Chain":
        day, time = on_the_clock_of(self._zone, from_iso("date", given))
        chain = self._of_day("date", day)
        if time is None:
            return chain
        clock = np.nan_to_num(chain.clock)  # the latest quote moves there, and all keep their order
        return dataclasses.replace(chain, clock=seconds_of(time) + clock - clock.max())

    def _of_expiry(self, given: Day) -> "Chain":
        """A time in another zone keeps its day, unless the chain has only the exchange's."""
        when = from_iso("expiry", given)
        day, time = on_the_clock_of(self._zone, when)
        if time is None or not isinstance(when, datetime.datetime):
            return self._of_day("expiry", day)
        if when.date() in self.expiries or day not in self.expiries:
            day = when.date()
        close = np.array(seconds_after(day, self._zone, when))
        return dataclasses.replace(self._of_day("expiry", day), close=close)

    def _of_day(self, role: str, day: datetime.date) -> "Chain":
        """`role` is "date" or "expiry"."""
        wanted, own = np.datetime64(day), getattr(self, role)
        days = np.where(np.isnat(own), wanted, own)
        return dataclasses.replace(self, **{role: days}).rows(_matching(role, days, wanted, day))

    @property
    def _zone(self) -> str:
        return str(self.zone[0]) if len(self) else US.zone

    def leads(self) -> np.ndarray:
        """In seconds, before the last settlement of each row's expiry."""
        leads = self.lead.astype(float)
        if (self.root == self.root[:1]).all():
            return leads
        for expiry in self.expiries:
            rows = np.flatnonzero(self.expiry == np.datetime64(expiry))
            _, first, kinds = np.unique(self.root[rows], return_index=True, return_inverse=True)
            if len(first) > 1:
                ends = np.array([s.settlement.timestamp() for s in self._series(rows[first])])
                leads[rows] = np.maximum(leads[rows], (ends.max() - ends)[kinds])
        return leads

    def in_strike_units(self, forwards: np.ndarray | None = None) -> "Chain":
        """With prices in coins converted. `forwards` are the rows' own, or NaN."""
        scale, notes = coin_prices(self, self.zone, forwards)
        if not notes:
            return self
        bid, ask = self.bid * scale, self.ask * scale
        return dataclasses.replace(self, bid=bid, ask=ask, notes=(*self.notes, *notes))

    def on_one_day(self, date: Day | None = None) -> "Chain":
        """By default the first, with a note. Raises if a date or an expiry is not known."""
        chain = self.only(date=date).in_strike_units()
        for role in ("date", "expiry"):
            if np.isnat(getattr(chain, role)).any():
                raise ValueError(f"the chain does not give its {role}: pass it (--{role})")
        if len(days := np.unique(chain.date)) == 1:
            return chain
        note = f"of {len(days)} dates, took the first, {days[0]} (--date)"
        return dataclasses.replace(chain.only(date=days[0]), notes=(*chain.notes, note))

    @untraced()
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
        """The two-sided quotes of one expiry.

        Args:
            expiry: by default the one nearest to `days` calendar days after the date.
            date: of the quotes; by default the chain's first.
            root: such as "SPXW"; by default the most quoted one of that expiry.
            spot: takes the place of the chain's own.
        """
        chain = self.only(date=date, expiry=expiry, root=root).on_one_day()
        notes, today, alive = list(chain.notes), chain.date[0], chain.maturity > 0
        usable, end = (chain.bid > 0) & (chain.ask >= chain.bid) & alive, chain.expiry.max()
        if not alive.any():
            timeless = end == today and np.isnan(chain.clock).all()
            remedy = (
                f"give the time of day, as in --date '{today} 13:00'"
                if timeless
                else "check --date"
            )
            raise ValueError(
                f"expiry is {end}: it must come after the quote date, {today}; {remedy}"
            )
        if len(chain.expiries) > 1:
            ends, counts = np.unique(chain.expiry[usable], return_counts=True)
            if not len(ends):
                raise ValueError(f"no expiry after {today} has two-sided quotes: check --date")
            distance = np.abs((ends - today).astype(int) - days)
            end = ends[np.lexsort((distance, counts < _FEWEST_QUOTES))[0]]
            notes.append(f"took the expiry nearest {days} days, {end} (--expiry)")
        rows = chain.expiry == end
        if not (rows & usable).any():
            raise ValueError(f"the expiry {end} has no two-sided quotes")
        chosen = Counter(chain.root[rows & usable].tolist()).most_common(1)[0][0]
        if len(roots := sorted(set(chain.root[rows].tolist()))) > 1:
            notes.append(f"of the roots {', '.join(roots)}, took {chosen} (--root)")
        found = chain.series(rows & (chain.root == chosen), spot)
        if np.isfinite(chain.clock).any():
            notes.append(chain.timing(np.flatnonzero(rows & (chain.root == chosen))[:1]))
        dropped = {reason: n for reason, n in (found.dropped | chain.unread).items() if n}
        return found._replace(dropped=dropped, notes=tuple(notes))

    def series(self, rows: np.ndarray, spot: float | None) -> Expiry:
        """The quotes of some rows with one date, root and expiry."""
        first = np.flatnonzero(rows)[0]
        quotes, dropped = self.two_sided(rows)
        if quotes is None:
            raise ValueError(f"the expiry {self.expiry[first]} has no two-sided quotes")
        quotes, spot = dataclasses.replace(quotes), self.latest_spot(rows, spot)  # checked
        (series,), date = self._series(first[None]), self.date[first].item()
        life = float(self.maturity[first])
        exercise = str(self.exercise[first]) or None
        return Expiry(quotes, date, series.expiry, series.root, spot, exercise, dropped, (), life)

    def latest_spot(self, rows: np.ndarray, given: float | None) -> float | None:
        """That of these rows, unless it is `given`. Raises if it is far from their strikes."""
        spot = given
        if spot is None and (spots := self.spot[rows & (self.spot > 0)]).size:
            latest = np.nan_to_num(self.clock[rows & (self.spot > 0)])
            spot = float(np.median(spots[latest >= latest.max() - _SECONDS_OF_A_SNAPSHOT]))
        low, high = np.min(self.strike[rows]), np.max(self.strike[rows])
        if spot is not None and not low / 3 < spot < 3 * high:
            raise ValueError(
                f"spot is {spot:g} and the strikes {low:g} to {high:g}: give it (--spot)"
            )
        return spot

    def years_to_the_open(self, day: Day | float) -> float:
        """From the quotes of a chain with one date, counted as its lives are. Years stay years."""
        if isinstance(day, int | float):
            return day
        zone, today = self._zone, self.date[0].item()
        day, _ = on_the_clock_of(zone, from_iso("a date", day))
        if day <= today:
            return 0.0
        series = Series("", zone, day, seconds_of(venue_in(zone).open))
        return series.life(today, time_of(np.fmax.reduce(self.clock)))

    def timing(self, rows: np.ndarray) -> str:
        """A note on the times that the lives of these rows rest on."""
        closes = sorted({_settles(series) for series in self._series(rows)})
        return (
            f"counted from {time_of(np.nanmax(self.clock)):%H:%M} (--date) to settlement "
            f"{', '.join(closes)}, {self.zone[rows[0]]} time (--settlement)"
        )

    def _series(self, rows: np.ndarray) -> list[Series]:
        columns = (array[rows].tolist() for array in (self.root, self.zone, self.expiry))
        closes = (None if math.isnan(close) else close for close in self.close[rows].tolist())
        return list(map(Series, *columns, closes))

    def two_sided(self, rows: np.ndarray) -> tuple[Quotes | None, dict[str, int]]:
        """Each contract's latest quote if two-sided, in NumPy: calls by strike, then puts."""
        chain = self.rows(rows)
        clock, priced = np.nan_to_num(chain.clock), (chain.ask > 0) | (chain.bid > 0)
        order = np.lexsort((clock, priced, chain.strike, ~chain.is_call))
        chain, clock, priced = chain.rows(order), clock[order], priced[order]
        same = (np.diff(chain.strike) == 0) & (chain.is_call[1:] == chain.is_call[:-1])
        moved = np.diff(np.nan_to_num([chain.bid, chain.ask])).any(0)
        for row in np.flatnonzero(same & moved & priced[:-1] & (np.diff(clock) == 0))[:1]:
            both = " and ".join(f"{chain.bid[i]:g} to {chain.ask[i]:g}" for i in (row, row + 1))
            raise ValueError(
                f"the {'call' if chain.is_call[row] else 'put'} at {chain.strike[row]:g} for "
                f"{chain.expiry[row]} is quoted twice, {both}: remove one, or name the column that "
                "tells them apart with --columns time=..., root=... or expiry=..."
            )
        keep, dropped = np.append(~same, True), {_REPEATED: int(same.sum())}
        faults = {
            "no ask": ~(chain.ask > 0),
            "no bid": ~(chain.bid > 0),
            "bid above ask": chain.bid > chain.ask,
        }
        for reason, faulty in faults.items():
            dropped[reason], keep = int((keep & faulty).sum()), keep & ~faulty
        if not keep.any():
            return None, dropped
        chain = chain.rows(keep)
        sides = {"is_call": chain.is_call.astype(float), "bid": chain.bid, "ask": chain.ask}
        quotes = assembled(Quotes, strike=chain.strike, used=np.ones(len(chain)), **sides)
        return quotes, dropped


def _matching(role: str, values: np.ndarray, wanted: object, shown: object) -> np.ndarray:
    """The rows that have the wanted value. Raises if none does."""
    if not (rows := values == wanted).any():
        known = ", ".join(map(str, np.unique(values)[:60]))
        raise ValueError(f"{role} is {shown}: the chain has {known}")
    return rows


def _settles(series: Series) -> str:
    end = series.settlement
    day = "" if end.date() == series.expiry else f" on the {end:%A}"
    return f"{series.root} at {end:%H:%M}{day}".strip()
