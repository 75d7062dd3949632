"""The contract terms inside option symbols."""

import datetime
import re
from typing import NamedTuple

from jaxtree.implied.settlement import WEEKLY_ROOTS

_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_ROOT = r"[\^$.+-]?(?:O:)?(?P<root>[A-Z][A-Z0-9.]{0,9}?)"
_STRIKE = r"(?P<strike>\d+(?:[.D]\d+)?|\.\d+)"  # Deribit writes 1.6 as 1d6
_SLASHED = r"(?P<month>\d\d?)/(?P<day>\d\d?)/(?:20)?(?P<year>\d\d)"
_DIGITS = r"(?:20)?(?P<year>\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)"
_SPELT = rf"(?P<day>\d\d?) ?(?P<month>{'|'.join(_MONTHS)}) ?(?:20)?(?P<year>\d\d)"
_GAP = r"[ _|-]"
_FORMS = [
    re.compile(form)
    for form in (
        rf"{_ROOT} *{_DIGITS}(?P<right>[CP])(?P<thousandths>\d{{8}})",  # OCC
        rf"{_ROOT}_(?P<month>0\d|1[0-2])(?P<day>[0-3]\d)(?P<year>\d\d)(?P<right>[CP]){_STRIKE}",
        rf"{_ROOT}(?: [A-Z]{{2}})? +{_SLASHED} +(?P<right>[CP]){_STRIKE}(?: [A-Z]+)?",  # Bloomberg
        rf"{_ROOT} +{_SLASHED} +{_STRIKE} *(?P<right>[CP])[A-Z]*",
        rf"{_ROOT}{_GAP}*{_DIGITS}{_GAP}?(?P<right>[CP]){_GAP}?{_STRIKE}",
        rf"{_ROOT}(?:[_-]USD.?)?{_GAP}+{_DIGITS}{_GAP}+{_STRIKE}{_GAP}*(?P<weekly>W)?(?P<right>[CP])[A-Z]*",
        rf"{_ROOT}(?:[_-]USD.?)?{_GAP}*{_SPELT}{_GAP}*{_STRIKE}{_GAP}*(?P<right>[CP])[A-Z-]*",
        # before 2010 or so: one letter gives the right and the month
        rf".*\({_ROOT}(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[A-X]){_STRIKE}(?:-\w+)?\)",
    )
]


class Symbol(NamedTuple):
    root: str
    expiry: datetime.date
    is_call: bool
    strike: float


def parse_symbol(cell: object) -> Symbol | None:
    text = str(cell).strip().upper()
    if not 8 <= len(text) <= 60:
        return None
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if match is None:
        return None
    parts = match.groupdict()
    if letter := parts.get("letter"):
        is_put, month = divmod(ord(letter) - ord("A"), 12)
    else:
        is_put, month = parts["right"] == "P", parts["month"]
        month = int(month) - 1 if month.isdigit() else _MONTHS.index(month)
    strike = (
        float(parts["strike"].replace("D", "."))
        if "strike" in parts
        else int(parts["thousandths"]) / 1000
    )
    try:
        expiry = datetime.date(2000 + int(parts["year"]), month + 1, int(parts["day"]))
    except ValueError:
        return None
    root = WEEKLY_ROOTS.get(parts["root"], parts["root"]) if parts.get("weekly") else parts["root"]
    return Symbol(root, expiry, not is_put, strike)


def is_deribit(cell: object) -> bool:
    return bool(re.fullmatch(rf"[A-Z_]+-{_SPELT}-{_STRIKE}-[CP]", str(cell).strip().upper()))
