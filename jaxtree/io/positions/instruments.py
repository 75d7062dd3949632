"""What a row of positions holds, by the broker's word for its class and by its names."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxtree.calibration.chains.roots import FUTURES, underlying_of
from jaxtree.calibration.chains.venues import US
from jaxtree.io.market_data.symbols import symbol_readings
from jaxtree.io.words import normal_key

OPTION, STOCK, FUTURE, CASH, REMARK = "option", "stock", "future", "cash", "remark"
"""A remark is a total or a footnote. Any other kind is a word for what cannot be valued."""

ON_AN_UNDERLYING = (OPTION, STOCK, FUTURE)
"""The kinds that need a market."""

_CLASSES = {
    STOCK: r"stocks?|stk|equit(y|ies)|shares?|etfs?\w*|(mutual_)?funds?|cfds?|underlying",
    FUTURE: r"futures?|fut",
    CASH: r"cash\w*|money_market",
    "futures option": r"fop|futures?_options?|options?_on_futures",
    OPTION: r"\w*options?|opt|calls?|puts?",
    "bond": r"\w*bonds?|\w*bills?|fixed_income\w*",
    "currency pair": r"forex\w*|fx",
    "warrant": r"warrants?|war",
}
_TICKER = re.compile(r"[$^.]?[A-Z0-9][A-Za-z0-9&]{0,11}(?:[./ -][A-Z]{1,2})?")
_CUSIP_OR_ISIN = re.compile(r"\d{3}[0-9A-Z]{5}\d|[A-Z]{2}[0-9A-Z]{9}\d")
_FUTURE = re.compile(
    r"/(?P<slashed>\w+?)(?:[FGHJKMNQUVXZ]\d\d?)?(?::\w+)?"
    r"|(?P<spelt>\w+) (?:[A-Z][a-z]{2}(?:\d\d)?'\d\d(?: @\w+| [A-Z]+)?| *[A-Z]{3} \d\d)"
)
_CONTRACT_MONTH = re.compile(r"(?<=\w\w)[FGHJKMNQUVXZ]\d\d?$")
_CASH = re.compile(
    r"(?i)\w+\*\*|pending activity|(?:[a-z]{3} )?cash(?: \(?[a-z]{3}\)?| ?&.*| balance)?"
)
_TOTAL = re.compile(
    r"(?i)(?:account |overall |grand |sub|portfolio )?totals?\b[ :]*(?:\(.*\)|[A-Z]{3})?"
)

POINT_VALUES = {
    **{"ES": 50, "MES": 5, "NQ": 20, "MNQ": 2, "RTY": 50, "M2K": 5, "YM": 5, "MYM": 0.5},
    **{"CL": 1000, "MCL": 100, "NG": 10_000, "GC": 100, "MGC": 10, "SI": 5000, "HG": 25_000},
    **{"ZB": 1000, "ZN": 1000, "ZF": 1000, "ZT": 2000, "6E": 125_000, "VX": 1000},
    **{"ZC": 50, "ZS": 50, "ZW": 50},
}
"""The dollars that one point of a future is worth, by the exchanges' contract specifications."""

_IN_32NDS, _IN_EIGHTHS = ("ZB", "ZN", "ZF", "ZT", "UB", "TN"), ("ZC", "ZS", "ZW", "KE", "ZO")
_EIGHTHS = {"0": 0, "1": 1, "2": 2, "3": 3, "5": 4, "6": 5, "7": 6, "8": 7}
"""A third digit is the first decimal of so many eighths of a 32nd."""


class Instrument(NamedTuple):
    """`multiplier` is the usual one, and None where it has to be given.

    `root` is that of an option's symbol, or the contract of a future that a broker names.
    """

    kind: str
    underlying: str = ""
    multiplier: float | None = 1.0
    on_future: bool = False
    root: str = ""


def class_of(word: str) -> str | None:
    key = normal_key(word)
    return next((kind for kind, form in _CLASSES.items() if re.fullmatch(form, key)), None)


def price_in_ticks(text: str, found: Instrument) -> float | None:
    """As 111'045 for a Treasury future, or 452'2 for a grain. NaN if its ticks are not known."""
    match = re.fullmatch(r"C?(\d*)['\"]+(\d{1,3})", text)
    if match is None or not (found.on_future or found.kind == FUTURE):
        return None
    whole, ticks = int(match[1] or 0), match[2]
    if found.underlying in _IN_EIGHTHS and len(ticks) == 1:
        return whole + int(ticks) / 8
    if found.underlying in _IN_32NDS and len(ticks) > 1 and (ticks[2:] or "0") in _EIGHTHS:
        parts = 32 if found.kind == FUTURE else 64
        return whole + (int(ticks[:2]) + _EIGHTHS[ticks[2:] or "0"] / 8) / parts
    return float("nan")


def is_total(label: str) -> bool:
    return bool(_TOTAL.fullmatch(label))


def instrument_of(
    labels: Sequence[str], asset_class: str, account_type: str, has_terms: bool, has_size: bool
) -> Instrument:
    """`labels` are the row's names, and `has_terms` says that it has a right or a strike.

    A column "Type" may hold the class, or the kind of account, which is often "Cash".
    """
    first = labels[0] if labels else ""
    ticker = first if _TICKER.fullmatch(first) and not _CUSIP_OR_ISIN.fullmatch(first) else ""
    kind, weak = class_of(asset_class), class_of(account_type)
    if kind is None and (weak != CASH or not labels):
        kind = weak
    future = next(filter(None, map(_FUTURE.fullmatch, labels)), None)
    root = future and (future["slashed"] or future["spelt"])

    if symbols := next(filter(None, map(symbol_readings, labels)), None):
        symbol = symbols[0]
        name = underlying_of(symbol.root)
        if kind == "futures option" or FUTURES.fullmatch(symbol.root):
            return Instrument(OPTION, name, POINT_VALUES.get(name), True, symbol.root)
        size = {US: 100.0, None: None}.get(symbol.venue, 1.0)
        return Instrument(OPTION, name, size, False, symbol.root)
    if kind == "futures option" or (has_terms and root):
        name = root or _CONTRACT_MONTH.sub("", ticker)
        return Instrument(OPTION, name, POINT_VALUES.get(name), True, first)
    if kind == OPTION or has_terms:
        return Instrument(OPTION, ticker)
    if not has_size and (is_total(first) or (len(labels) == 1 and first.count(" ") > 3)):
        return Instrument(REMARK)
    if kind == CASH and re.fullmatch(r"[A-Z]{3}[./][A-Z]{3}", first):
        return Instrument("currency pair")
    if kind == CASH or (kind is None and _CASH.fullmatch(first)):
        return Instrument(CASH)
    if kind == FUTURE or (kind is None and root):
        name = root or _CONTRACT_MONTH.sub("", ticker)
        is_listed = bool(root) or name != ticker
        size = POINT_VALUES.get(name, None if is_listed else 1.0)
        return Instrument(FUTURE, name or first, size, False, first if is_listed else "")
    if kind is not None and kind != STOCK:
        return Instrument(kind)
    if listed := re.fullmatch(r"([A-Z.]{1,6}) (?:CFD|NASDAQ\S*|NYSE|ARCA|AMEX|BATS)", first):
        ticker = listed[1]
    is_plain = bool(ticker or not labels) and not asset_class
    return Instrument(STOCK, ticker) if kind == STOCK or is_plain else Instrument("unknown")


def same_name(name: str) -> str:
    """What the spellings of a ticker share: BRK.B, brk-b and BRKB; ^SPX, $SPX.X and SPXW."""
    bare = re.sub(r"\.X$|[ .]US(?: EQUITY)?$| INDEX$", "", name.strip().upper())
    bare = re.sub(r"[\W_]", "", bare) or bare
    if not FUTURES.fullmatch(bare):  # two months of a future have a price each
        bare = underlying_of(bare) or bare
    return {"GSPC": "SPX"}.get(bare, bare)
