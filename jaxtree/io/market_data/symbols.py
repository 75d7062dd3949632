"""The contract terms inside option symbols."""

import datetime
import re
from typing import NamedTuple

from jaxtree.calibration.chains.roots import (
    COINS,
    FUTURES,
    INDIAN_INDEX,
    OTHER_INDEX,
    WEEKLY_ROOTS,
    known_exercise,
    regular_root,
    us_exercise,
)
from jaxtree.calibration.chains.venues import CRYPTO, DELTA, INDIA, US, Venue
from jaxtree.io.market_data.indian_symbols import MONTHS, indian_readings, is_indian

_ROOT = r"[\^$.+-]?(?:O:)?(?P<root>[A-Z][A-Z0-9.]{0,9}?)"
_STRIKE = r"(?P<strike>\d+(?:[.D]\d+)?|\.\d+)"  # Deribit writes 1.6 as 1d6
_RIGHT = r"(?P<right>[CP])"
_SLASHED = r"(?P<month>\d\d?)/(?P<day>\d\d?)/(?:20)?(?P<year>\d\d)"
_DIGITS = r"(?:20)?(?P<year>\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)"
_SPELT = rf"(?P<day>\d\d?) ?(?P<month>{'|'.join(MONTHS)}) ?(?:20)?(?P<year>\d\d)"
_MONTH_FIRST = rf"(?P<month>{'|'.join(MONTHS)}) ?(?P<day>\d\d?)(?: ?'| 20)(?P<year>\d\d)"
_GAP = r"[ _|-]"
_EXCHANGE = r"(?:-(?P<exchange>\w+))?"
_PAIR = r"(?:[_-]USD.?(?:_UM)?)"
_FORMS = [
    (venue, re.compile(form))
    for venue, form in (
        (US, rf"{_ROOT} *{_DIGITS}{_RIGHT}(?P<thousandths>\d{{8}}){_EXCHANGE}"),  # OCC
        (US, rf"(?P<root>[1-4][A-Z]{{1,5}}) *{_DIGITS}{_RIGHT}(?P<thousandths>\d{{8}})"),  # FLEX
        (US, rf"{_ROOT}_(?P<month>0\d|1[0-2])(?P<day>[0-3]\d)(?P<year>\d\d){_RIGHT}{_STRIKE}"),
        (  # Bloomberg
            US,
            rf"{_ROOT}(?: (?P<country>[A-Z]{{2}}))? +{_SLASHED} +{_RIGHT}{_STRIKE}"
            r"(?: (?P<sector>[A-Z]+))?",
        ),
        (US, rf"{_ROOT} +{_SLASHED} +{_STRIKE} *{_RIGHT}[A-Z]*"),
        (US, rf"{_ROOT}{_GAP}*{_DIGITS}{_GAP}?{_RIGHT}{_GAP}?{_STRIKE}"),
        (CRYPTO, rf"{_ROOT}{_PAIR}?-{_SPELT}-{_STRIKE}-{_RIGHT}(?:-USD.?)?"),  # Deribit, Bybit
        (CRYPTO, rf"{_ROOT}{_PAIR}-{_DIGITS}-{_STRIKE}-{_RIGHT}"),  # OKX, Gate
        (CRYPTO, rf"(?P<root>{COINS.pattern})-{_DIGITS}-{_STRIKE}-{_RIGHT}"),  # Binance, Derive
        (DELTA, rf"{_RIGHT}-{_ROOT}-{_STRIKE}-(?P<day>\d\d)(?P<month>\d\d)(?P<year>\d\d)"),
        (US, rf"{_ROOT}\|{_DIGITS}\|{_STRIKE}(?P<weekly>W)?{_RIGHT}"),  # Barchart
        # before 2010 or so: one letter gives the right and the month
        (US, rf".*\({_ROOT}(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[A-X]){_STRIKE}{_EXCHANGE}\)"),
        (
            None,
            rf"{_ROOT}{_PAIR}?{_GAP}+{_DIGITS}{_GAP}+{_STRIKE}{_GAP}*(?P<weekly>W)?{_RIGHT}[A-Z]*",
        ),
        (None, rf"{_ROOT}{_PAIR}?{_GAP}*{_SPELT}{_GAP}*{_STRIKE}{_GAP}*{_RIGHT}[A-Z-]*"),
        (None, rf"{_ROOT} {_MONTH_FIRST} \$?{_STRIKE} {_RIGHT}(?:ALL|UT)(?: @\w+)?"),
    )
]
"""Each with its venue, or None for those that brokers write for any market."""

_US_TICKER = re.compile(r"[A-Z]{1,5}(?:\.[A-Z])?\d?")
_NOT_A_US_STOCK = re.compile(
    rf"{FUTURES.pattern}|{OTHER_INDEX.pattern}|DAX|SMI|HSI|{COINS.pattern}"
)
"""Futures, indices and coins that a broker may write as it does a US stock."""


class Symbol(NamedTuple):
    """`exercise` and `venue` are None where the symbol does not tell.

    An `adjusted` contract is not the regular one on its stock: it may deliver something else.
    `exchange` is the suffix with which Cboe marks the quote of one exchange among all.
    """

    root: str
    expiry: datetime.date
    is_call: bool
    strike: float
    exercise: str | None = None
    adjusted: bool = False
    venue: Venue | None = None
    exchange: str = ""


def parse_symbol(cell: object) -> Symbol | None:
    """None unless the cell can be read in just one way."""
    readings = symbol_readings(cell)
    return readings[0] if len(readings) == 1 else None


def symbol_readings(cell: object) -> list[Symbol]:
    """Every contract that the cell can name."""
    text = " ".join(str(cell).split()).upper()
    if not 8 <= len(text) <= 60:
        return []
    if is_indian(text):
        return [Symbol(*terms, "european", False, INDIA) for terms in indian_readings(text)]
    for venue, form in _FORMS:
        if match := form.fullmatch(text):
            try:
                return [_symbol(match.groupdict(), venue or _venue_by_root(match["root"], text))]
            except ValueError:  # there is no such day
                return []
    return []


def _symbol(parts: dict[str, str], venue: Venue | None) -> Symbol:
    if letter := parts.get("letter"):
        is_put, month = divmod(ord(letter) - ord("A"), 12)
    else:
        is_put, month = parts["right"] == "P", parts["month"]
        month = int(month) - 1 if month.isdigit() else MONTHS.index(month)
    strike = (
        float(parts["strike"].replace("D", "."))
        if "strike" in parts
        else int(parts["thousandths"]) / 1000
    )
    expiry = datetime.date(2000 + int(parts["year"]), month + 1, int(parts["day"]))
    root = WEEKLY_ROOTS.get(parts["root"], parts["root"]) if parts.get("weekly") else parts["root"]
    terms = root, expiry, not is_put, strike
    if parts.get("sector") == "INDEX":
        return Symbol(*terms, known_exercise(root) or "european")
    if parts.get("country") not in (None, "US") or parts.get("sector") not in (None, "EQUITY"):
        venue = None
    if INDIAN_INDEX.fullmatch(root):
        venue = INDIA
    if venue is US:
        adjusted, exchange = regular_root(root) != root, parts.get("exchange") or ""
        return Symbol(*terms, us_exercise(root), adjusted, US, exchange)
    return Symbol(*terms, "european" if venue else known_exercise(root), False, venue)


def _venue_by_root(root: str, text: str) -> Venue | None:
    if text.endswith(("CE", "PE")):
        return INDIA
    if re.search(r"[_-]USD", text):
        return CRYPTO
    return US if _US_TICKER.fullmatch(root) and not _NOT_A_US_STOCK.fullmatch(root) else None
