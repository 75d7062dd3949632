"""What the lines above a chain's header, and the headings between its rows, say of it."""

import contextlib
import datetime
import re
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jaxtree.core.times_of_day import When, with_time
from jaxtree.io.market_data.chain_words import in_english
from jaxtree.io.tables.cells import Numerals, is_blank
from jaxtree.io.tables.dates import Calendar
from jaxtree.io.tables.foreign_dates import with_iso_dates
from jaxtree.io.tables.table import Cell, Hints, Table

_DATE_IN_TEXT = re.compile(
    r"""(?<![\w/])(?P<day>[a-z]{3,9}\.?\ \d\d?,?\ \d{4}|\d\d?[ -][a-z]{3,9}[ -](?:\d{4}|\d\d)
    |\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.](?:\d{4}|\d\d))(?![\d/])
    (?:[\ ,@T]*(?:at\ )?(?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?(?:\ ?[+-]\d\d:?\d\d)?)?
    (?:\ ?[ap](?:\.\ ?)?m\b\.?)?
    (?-i:\ ?(?:(?:UTC|GMT)\ ?[+-]\d\d?(?::?\d\d)?|[A-Z]{1,3}[TZ]|UTC|Z|H[NA]E)\b)?))?
    (?:\ *\((?P<days>\d{1,4})\ ?(?:d|days?|dte)?\))?""",
    re.IGNORECASE | re.VERBOSE,
)
_LONGEST_LINE = 500

_Read = TypeVar("_Read")


class TitleDates(NamedTuple):
    """What one line says. `bare` is a date with no word for what it is."""

    expiry: When | None = None
    date: When | None = None
    bare: When | None = None


class Titles(NamedTuple):
    table: Table
    calendar: Calendar
    notes: list[str]

    def ticker(self) -> str:
        """That of a first line such as Cboe's "^SPX (S&P 500 INDEX)"."""
        first = str(self.table.titles[0].cells[0]) if self.table.titles else ""
        return match[1] if (match := re.match(r"\^?([A-Z]+) \(", first)) else ""

    def headings(self, read: Callable[[str], _Read | None]) -> list[_Read | None]:
        """For each row, what the last short line above it says, such as "Puts" or a date."""
        current, values = None, []
        for _, cells in (*self.table.titles, *self.table.rows):
            filled = [str(cell).strip() for cell in cells if not is_blank(cell)]
            if len(filled) <= 2 and (value := read(" ".join(filled))) is not None:
                current = value
            values.append(current)
        return values[len(self.table.titles) :]

    def expiries(self) -> list[When | None]:
        """Bare dates are expiries if they head several blocks."""
        named = self.headings(lambda text: self._dates_in(text).expiry)
        return named if any(named) else self.blocks()

    def blocks(self) -> list[When | None]:
        bare = self.headings(lambda text: self._dates_in(text).bare)
        return bare if len(set(bare) - {None}) > 1 else [None] * len(bare)

    def date(self) -> When | None:
        """The first date above the header, or else one that an expiry's count of days gives."""
        found = [self._dates_in(str(cell)) for row in self.table.titles for cell in row.cells]
        counted = self.headings(lambda text: self._dates_in(text).date)
        return next(
            filter(None, [*(d.bare for d in found), *(d.date for d in found), *counted]), None
        )

    def spot(self, numerals: Numerals, low: float, high: float) -> float | None:
        """A number among the strikes that has no label, or the label of a price."""
        above: list[Cell] = []
        for row in self.table.titles:
            for index, cell in enumerate(row.cells):
                label, _, text = str(cell).strip().lower().rpartition(":")
                label = label or (str(above[index]).lower() if above and index < len(above) else "")
                if re.fullmatch(r"(?!.*prev).*(last|spot|price|underlying|close).*|", label[:200]):
                    # A title may keep its decimal mark when a spreadsheet changes the table's.
                    for reader in (numerals, Numerals([text], ";", Hints())):
                        with contextlib.suppress(ValueError):
                            if low < (spot := reader.read("spot", text)) < high:
                                return spot
            is_header = len(row.cells) > 2 and not re.search(r"\d", " ".join(map(str, row.cells)))
            above = row.cells if is_header else []
        return None

    def _dates_in(self, text: str) -> TitleDates:
        """A date is an expiry if the words just before it say so, or a count of days follows."""
        dates, start, text = {}, 0, with_iso_dates(in_english(text[:_LONGEST_LINE]))
        for found in _DATE_IN_TEXT.finditer(text):
            before, start = text[start : found.start()].lower(), found.end()
            with contextlib.suppress(ValueError):
                day = when = self.calendar.read("a title", found["day"])
                try:
                    when = with_time("a title", text, day, found["clock"] or "")
                except ValueError:
                    self.notes.append(
                        f"could not read the time {found['clock']!r}, and took the day alone"
                    )
                is_expiry = found["days"] or re.search(r"\b(exp|expir\w*|maturity)\b", before)
                dates.setdefault("expiry" if is_expiry else "bare", when)
                if found["days"]:
                    dates.setdefault("date", day - datetime.timedelta(int(found["days"])))
        return TitleDates(**dates)
