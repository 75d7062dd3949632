"""When variance accrues between two expiries: on which days, and at which events.

Both are read off the term structure at the money, from a first smile that knows of neither.
"""

import datetime
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxtree.calibration.chains.chain import Chain, Day
from jaxtree.calibration.chains.listing import Listing
from jaxtree.calibration.chains.roots import known_venue
from jaxtree.calibration.chains.settlement import Series, seconds_of, time_of
from jaxtree.calibration.chains.trading_days import USUAL_WEIGHT, TradingDays
from jaxtree.calibration.chains.venues import DAY, venue_in, venue_of
from jaxtree.calibration.notes import as_warning
from jaxtree.core.times_of_day import from_iso, on_the_clock_of
from jaxtree.core.values import updated
from jaxtree.markets.clock import Clock
from jaxtree.markets.events import HOUR
from jaxtree.markets.local_vol import LocalVol

_WEIGHTS = np.geomspace(0.02, 1, 80)
"""Those of a closed day that are tried."""

_LEAST_CHANGE, _EVIDENCE = 0.03, 3.0
"""The share by which forward variances differ in any case; and the log odds that a chain must give
for trading days, if nothing else says that it has any."""

_RISE, _OUTER_RISE = 1.25, 1.6
"""What looks like an event raises its period's variance by this factor over the calm ones by it.
The first and the last have neighbours on one side only, and so need more."""

_LEAST_MOVE, _LEAST_INDEX_MOVE, _LONGEST, _FARTHEST = 0.025, 0.01, 0.35, 1.0
"""It is also so large; and its period is no longer, and begins no later, in years."""


class NamedEvent(NamedTuple):
    """A date that has no time of day may mean the `later` time, after its close."""

    date: datetime.date
    time: float
    later: float


class TermStructure(NamedTuple):
    """Black's variance at the money, up to each expiry of a fit."""

    times: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, time_values: np.ndarray) -> "TermStructure":
        """From the price of a call at the money, in units of the forward."""
        from scipy.special import ndtri

        return cls(times, (2 * ndtri((1 + time_values) / 2)) ** 2)

    def rates(self, lengths: np.ndarray) -> np.ndarray:
        """The forward variance of each period, per unit of its length."""
        gains = np.diff(self.variances, prepend=0)
        return np.maximum(gains, 1e-3 * self.variances) / lengths


class Timing(NamedTuple):
    """What a bootstrap must know of time. With no `days`, they all count alike.

    `is_listed` says that the options are known to trade on those days. `suspects` are the ends of
    the periods that seem to have an event which was not named.
    """

    events: tuple[NamedEvent, ...] = ()
    days: TradingDays | None = None
    is_listed: bool = False
    closed_weight: float = USUAL_WEIGHT
    notes: tuple[str, ...] = ()
    suspects: tuple[float, ...] = ()

    @classmethod
    def of(
        cls, chain: Chain, events: Iterable[Day | float] | None, calendar: str | None
    ) -> "Timing":
        """`chain` has one date."""
        given = [events] if isinstance(events, Day | float) else [] if events is None else events
        named = sorted({_named(chain, day) for day in given}, key=lambda event: event.time)
        past = [str(event.date) for event in named if event.time <= 0]
        notes = (f"left out the past events: {', '.join(past)}",) if past else ()
        zone, today = str(chain.zone[0]), chain.date[0].item()
        venue = venue_in(zone) if calendar is None else venue_of(calendar)
        now = time_of(np.fmax.reduce(chain.clock)) if venue.zone == zone else None
        days = None if venue.calendar is None else TradingDays.of(venue, today, now)
        is_listed = calendar is not None or known_venue(str(chain.root[0])) is not None
        days = None if days is None or days.is_open.all() else days
        return cls(tuple(named[len(past) :]), days, is_listed, notes=notes)

    @property
    def times(self) -> np.ndarray:
        return np.array([event.time for event in self.events])

    @property
    def clock(self) -> Clock | None:
        return None if self.days is None else self.days.clock(self.closed_weight)

    def accrued(self, times: np.ndarray) -> np.ndarray:
        return times if self.days is None else self.days.accrued(times, self.closed_weight)

    def lengths(self, times: np.ndarray) -> np.ndarray:
        """On the clock, of the periods that end at these times."""
        return np.diff(self.accrued(times), prepend=0)

    def counts(self, times: np.ndarray) -> np.ndarray:
        """How many events each of those periods has."""
        return np.diff(np.searchsorted(self.times, times + 1e-12, "right"), prepend=0)

    def applied_to(self, market: LocalVol) -> LocalVol:
        """The market on a clock that leaves it the same law at each of its times."""
        if self.days is None:
            return market
        clock = self.days.clock_within(np.asarray(market.times), self.closed_weight)
        return updated(market, clock=clock)

    def fitted(self, term: TermStructure, listing: Listing) -> "Timing":
        timing = self._placed(term)._weighted(term)
        notes = *timing.notes, *timing._findings(term, listing)
        return timing._replace(notes=notes, suspects=tuple(timing._unnamed(term)))

    def _placed(self, term: TermStructure) -> "Timing":
        """An event on an expiry's own day goes to the side of its close that has the variance."""
        lengths = self.lengths(term.times)
        rates = term.rates(lengths)
        excess = np.append((rates - np.quantile(rates, 0.3)) * lengths, 0)
        events, notes = [], list(self.notes)
        for event in self.events:
            early, late = np.searchsorted(term.times + 1e-12, event[1:])
            if late > early and excess[late] > excess[early]:
                notes.append(f"took the event of {event.date} to come after the close")
                event = event._replace(time=event.later)
            if event.time > term.times[-1] + 1e-12:
                notes.append(
                    as_warning(f"left out the event of {event.date}: no expiry follows it")
                )
            elif not events or event.time - events[-1].time > HOUR:
                events.append(event)
        return self._replace(events=tuple(events), notes=tuple(notes))

    def _weighted(self, term: TermStructure) -> "Timing":
        """With the weight that makes forward variances smoothest, as Laplace's law judges them."""
        if self.days is None:
            return self
        lengths = [self._replace(closed_weight=weight).lengths(term.times) for weight in _WEIGHTS]
        calm = self.counts(term.times) == 0
        changes = np.diff(np.log(term.rates(np.array(lengths))[:, calm]))
        telling = abs(changes[:, np.ptp(changes, axis=0) > 4 * _LEAST_CHANGE])
        count = telling.shape[1]
        losses = count * np.log(telling.sum(1) / max(count, 1) + _LEAST_CHANGE)
        costs = losses + np.log(_WEIGHTS / USUAL_WEIGHT) ** 2 / 2
        if losses[-1] - costs.min() < (-1 if self.is_listed else _EVIDENCE):
            return self._replace(days=None)
        return self._replace(closed_weight=float(f"{_WEIGHTS[costs.argmin()]:.2g}"))

    def _unnamed(self, term: TermStructure) -> dict[float, float]:
        """The move that each suspect period seems to hide, by its end."""
        lengths, found = self.lengths(term.times), {}
        rates, calm = term.rates(lengths), np.flatnonzero(self.counts(term.times) == 0)
        least = _LEAST_INDEX_MOVE if self.is_listed else _LEAST_MOVE
        for place, index in enumerate(calm if len(calm) > 1 else ()):
            usual = rates[np.append(calm[:place][-1:], calm[place + 1 :][:1])].max()
            rise = _OUTER_RISE if index in (0, len(rates) - 1) else _RISE
            move = np.sqrt(max(rates[index] - usual, 0) * lengths[index])
            is_near = lengths[index] < _LONGEST and term.times[index] - lengths[index] < _FARTHEST
            if rates[index] > rise * usual and move > least and is_near:
                found[float(term.times[index])] = float(move)
        return found

    def _findings(self, term: TermStructure, listing: Listing) -> Iterator[str]:
        if self.days is not None:
            yield f"a closed day has {self.closed_weight:g} of an open one's variance (--calendar)"
        if self.counts(term.times).all():
            yield as_warning("no period is without an event, so their sizes are a guess")
        ends = ["today", *listing.expiry[np.searchsorted(listing.maturity, term.times)]]
        for time, move in self._unnamed(term).items():
            start, end = ends[np.searchsorted(term.times, time) :][:2]
            yield f"the quotes show an event of some {move:.1%} between {start} and {end} (--event)"


def _named(chain: Chain, given: Day | float) -> NamedEvent:
    """A date alone is taken as before its open, or as tonight if it is today."""
    zone, today = str(chain.zone[0]), chain.date[0].item()
    if isinstance(given, int | float | np.floating):
        if not abs(given) < 100:
            raise ValueError(f"an event is {given!r}: give a date, or years from now")
        time = max(float(given), HOUR) if given > 0 else 0.0
        return NamedEvent(today + round(365 * given) * DAY, time, time)
    day, time = on_the_clock_of(zone, from_iso("an event", given))
    now, morning = time_of(np.fmax.reduce(chain.clock)), chain.years_to_the_open
    if time is None:
        return NamedEvent(day, morning(day + DAY if day == today else day), morning(day + DAY))
    if now is None:
        years = morning(day + DAY if time >= venue_in(zone).close else day)
    else:
        years = Series("", zone, day, seconds_of(time)).life(today, now)
    years = max(years, HOUR) if years > 0 else 0.0
    return NamedEvent(day, years, years)
