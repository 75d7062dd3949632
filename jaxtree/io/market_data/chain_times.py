"""The moments in a chain's table: when its quotes were made, and when its options end."""

import datetime
from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxtree.calibration.chains.chain import Day
from jaxtree.calibration.chains.hours import Hours
from jaxtree.calibration.chains.roots import OVERNIGHT
from jaxtree.calibration.chains.settlement import Series, seconds_after, seconds_of, time_of
from jaxtree.calibration.chains.venues import DELTA, US, Venue
from jaxtree.core.times_of_day import When, from_iso, has_time, on_the_clock_of
from jaxtree.io.market_data.chain_cells import Cells
from jaxtree.io.market_data.chain_checks import Columns
from jaxtree.io.market_data.chain_titles import Titles
from jaxtree.io.market_data.symbols import Symbol

_LONGEST_DOWNLOAD = 3600
"""In seconds. Stamps that are further apart are the quotes' own, and not the time of saving."""


class TimeReader:
    """Gives one leg its `zone`, `expiry`, `close`, `date`, `clock` and `last_trade`.

    `date` is the caller's, and `venue` is None where nothing tells.
    """

    def __init__(
        self,
        cells: Cells,
        titles: Titles,
        columns: dict[str, int],
        venue: Venue | None,
        date: Day | None,
    ) -> None:
        self.cells, self.titles, self.columns, self.venue = cells, titles, columns, venue
        self.zone = (venue or US).zone
        self.given = on_the_clock_of(self.zone, from_iso("date", date))[0] if date else None

    def fill(self, leg: Columns, symbols: Sequence[Symbol | None]) -> None:
        self._from_columns(leg, symbols)
        self._from_headings(leg)
        hours, is_dated = self._hours(leg), not np.isnat(leg["date"]).all()
        self._from_days(leg)
        if is_dated and (saved := self._common_stamp(leg)):
            self._move_to_the_close(leg, saved, hours.quoted_at(saved))
        self._from_the_stamp(leg, hours)
        self._from_days(leg)
        if self.venue is DELTA:  # its zone alone would give the other venues' hour
            leg["close"][np.isnan(leg["close"])] = seconds_of(DELTA.close)

    def _from_columns(self, leg: Columns, symbols: Sequence[Symbol | None]) -> None:
        cells, columns, zone = self.cells, self.columns, self.zone
        leg["zone"] = np.full(len(symbols), zone)
        named = [None if symbol is None else symbol.expiry for symbol in symbols]
        ends = cells.moments(columns["expiry"], "expiry") if "expiry" in columns else named
        leg["expiry"], leg["close"] = _ends(zone, ends, symbols)
        leg["date"], leg["clock"] = _on_the_clock(zone, cells.moments(columns.get("date"), "date"))
        trades = cells.days(columns.get("last_trade"), "last_trade")
        leg["last_trade"], _ = _on_the_clock(zone, trades)
        if "time" in columns:
            today = _latest(leg["date"]) or datetime.date.today()
            _, leg["clock"] = _on_the_clock(zone, cells.times(columns["time"], today))

    def _from_headings(self, leg: Columns) -> None:
        if np.isnat(leg["expiry"]).all():
            ends = self.titles.expiries()
            leg["expiry"], leg["close"] = _ends(self.zone, ends, [None] * len(ends))
        elif np.isnat(leg["date"]).all():
            blocks, clocks = _on_the_clock(self.zone, self.titles.blocks())
            if (blocks < leg["expiry"]).any() and not (blocks == leg["expiry"]).any():
                leg["date"], leg["clock"] = blocks, clocks

    def _from_days(self, leg: Columns) -> None:
        days = self.cells.numbers(self.columns.get("days"))
        span = np.where(np.abs(days) < 1e5, np.floor(days), np.nan).astype("timedelta64[D]")
        if np.isnat(leg["expiry"]).all():
            given = np.array(self.given, "datetime64[D]")
            leg["expiry"] = np.where(np.isnat(leg["date"]), given, leg["date"]) + span
        elif np.isnat(leg["date"]).all() and self.given is None:
            starts = leg["expiry"] - span
            if known := starts[~np.isnat(starts)].tolist():
                leg["date"][:] = Counter(known).most_common(1)[0][0]

    def _hours(self, leg: Columns) -> Hours:
        index = self.columns.get("last_trade")
        has_trades = "trade" in self.cells.heading(index) and index != self.columns.get("date")
        overnight = any(map(OVERNIGHT.fullmatch, set(leg["root"].tolist())))
        return Hours(self.venue, overnight, _latest(leg["last_trade"]) if has_trades else None)

    def _common_stamp(self, leg: Columns) -> When | None:
        """The rows' one moment, if it may be that of saving rather than that of the quotes."""
        days, clocks = np.unique(leg["date"][~np.isnat(leg["date"])]), leg["clock"]
        date, time = self.columns.get("date"), self.columns.get("time")
        if len(days) > 1 or "quote" in self.cells.heading(date) | self.cells.heading(time):
            return None
        day, is_named_so = days[0].item(), date == self.columns.get("saved", -1)
        if self.venue is None and not is_named_so:
            return None
        if (clock := time_of(np.fmax.reduce(clocks))) is None:
            return day if is_named_so or not np.is_busday(day) else None
        is_brief = np.nanmax(clocks) - np.nanmin(clocks) < _LONGEST_DOWNLOAD
        return datetime.datetime.combine(day, clock) if is_brief else None

    def _move_to_the_close(self, leg: Columns, saved: When, quoted: When) -> None:
        day, time = on_the_clock_of(self.zone, quoted)
        if quoted != saved and self.given in (None, day):
            leg["date"][~np.isnat(leg["date"])] = day
            leg["clock"] += seconds_of(time) - np.fmax.reduce(leg["clock"])  # in the same order
            self.cells.notes.append(_shut(saved, quoted))

    def _from_the_stamp(self, leg: Columns, hours: Hours) -> None:
        """The file's one date, which fills in what its rows lack."""
        lacks_date = np.isnat(leg["date"]).all()
        if not (lacks_date or np.isnan(leg["clock"]).all()):
            return
        saved, place = self._stamp()
        if saved is None or not (lacks_date or has_time(saved)):
            return
        quoted = hours.quoted_at(saved)
        day, time = on_the_clock_of(self.zone, quoted)
        if lacks_date:
            leg["date"][:] = self.given or day
        if (rows := leg["date"] == np.datetime64(day)).any():
            if np.isnan(leg["clock"]).all():
                leg["clock"][rows] = seconds_of(time)
            if quoted != saved:
                self.cells.notes.append(_shut(saved, quoted))
            elif lacks_date and self.given is None:
                self.cells.notes.append(f"took the date {day} from {place} (--date)")

    def _stamp(self) -> tuple[When | None, str]:
        """The time of saving, and where it stands."""
        stamps = list(filter(None, set(self.cells.moments(self.columns.get("saved"), "date"))))
        if not stamps:
            return self.titles.date(), "the title"
        days, clocks = _on_the_clock(self.zone, stamps)
        return stamps[np.lexsort((np.nan_to_num(clocks), days))[-1]], "the file's time stamp"


def _shut(saved: When, quoted: When) -> str:
    saved_at, closed_at = (
        f"{when:%Y-%m-%d %H:%M}" if has_time(when) else str(when) for when in (saved, quoted)
    )
    return (
        f"the market was shut on {saved_at}: took the quotes as its close of {closed_at} (--date)"
    )


def _latest(days: np.ndarray) -> datetime.date | None:
    return np.fmax.reduce(days).item()


def _on_the_clock(zone: str, whens: Sequence[When | None]) -> tuple[np.ndarray, np.ndarray]:
    """Days, and seconds after their midnight. None gives NaT and NaN."""
    local = {when: on_the_clock_of(zone, when) if when else (None, None) for when in set(whens)}
    days = np.array([local[when][0] for when in whens], "datetime64[D]")
    return days, np.array([seconds_of(local[when][1]) for when in whens])


def _ends(
    zone: str, whens: Sequence[When | None], symbols: Sequence[Symbol | None]
) -> tuple[np.ndarray, np.ndarray]:
    """Expiries, and their settlements as in `Chain.close`."""
    keys = [
        (when, "", None, None)
        if symbol is None
        else (when, symbol.root, symbol.expiry, symbol.venue)
        for when, symbol in zip(whens, symbols, strict=True)
    ]
    ends = {key: _end(zone, *key) for key in set(keys)}
    days = np.array([ends[key][0] for key in keys], "datetime64[D]")
    return days, np.array([ends[key][1] for key in keys], float)


def _end(
    zone: str, when: When | None, root: str, named: datetime.date | None, venue: Venue | None
) -> tuple[datetime.date | None, float]:
    """`root`, `named` and `venue` are the symbol's, which has the expiry `named`."""
    day, time = on_the_clock_of(zone, when) if when else (None, None)
    if day is None or time is None or not isinstance(when, datetime.datetime):
        return day, np.nan
    if when.utcoffset() and day != named:  # UTC is a machine's clock, and any other the exchange's
        day = when.date()
    close = seconds_after(day, zone, when)
    # Brokers stamp every expiry with the usual close, even a morning's or a half day's.
    is_nominal = venue is US and close >= seconds_of(US.close)
    if is_nominal and Series(root, zone, day).settlement.time() < US.close:
        return day, np.nan
    return day, close
