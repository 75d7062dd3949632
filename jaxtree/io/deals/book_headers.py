"""Which column of a book holds which key. All other columns are the user's own."""

import difflib

from jaxtree.io.deals.later_keys import LATER_KEYS
from jaxtree.io.deals.vocabulary import KEYS
from jaxtree.io.files import FileError
from jaxtree.io.tables.headers import Headed, named_columns
from jaxtree.io.tables.table import HeaderScore, Hints
from jaxtree.io.words import brief, normal_key

_SYNONYMS = {
    "id": "trade_id deal_id",
    "right": "type option_type call_put put_call callput putcall c_p cp cp_flag",
    "exercise": "style exercise_style exercise_type option_style ex_style",
    "strike": "k strike_price",
    "spot": "s spot_price underlying_price stock_price",
    "vol": "volatility sigma",
    "rate": "r rf interest interest_rate int_rate risk_free risk_free_rate",
    "div_yield": "q yield dividend_yield divyield dividend_rate",
    "maturity": "t years ttm time_to_maturity time_to_expiry maturity_years",
    "expiry": "expiration expiry_date expiration_date maturity_date",
    "valuation_date": "valuation val_date value_date as_of asof as_of_date pricing_date date",
    "quote": "market_price market_quote",
    "barrier_type": "barrier_kind",
    "barrier_rebate": "rebate",
}
_MEANINGS = {word: key for key, words in _SYNONYMS.items() for word in words.split()}
_KEYS = ("id", *(key for key in KEYS if key not in ("version", "asset")))
_DEFAULTS = {"exercise": "European exercise", "rate": "rate 0", "div_yield": "div_yield 0"}


def header_score(hints: Hints) -> HeaderScore:
    given = {normal_key(name) for name in hints.columns.values()}

    def score(names: list[str]) -> int:
        keys = set(map(normal_key, names))
        return sum(key in _KEYS or key in _MEANINGS or key in given for key in keys)

    return score


def find_columns(table: Headed, hints: Hints) -> dict[str, int]:
    """The index of each key's column: as the user says, else by its name, else by a synonym."""
    columns = named_columns(table, hints, _KEYS)
    free = {i: normal_key(name) for i, name in enumerate(table.header) if i not in columns.values()}
    for meaning in (lambda name: name if name in _KEYS else None, _MEANINGS.get):
        taken = set(columns)
        for index, name in free.items():
            if (key := meaning(name)) is None or key in taken:
                continue
            if key in columns:
                raise FileError(
                    f"{table.source}: the columns {table.header[columns[key]]!r} and "
                    f"{table.header[index]!r} both give {key}: rename one, or use --columns"
                )
            columns[key] = index
    absent = [key for key in _KEYS if key not in (*columns, *LATER_KEYS) and len(key) > 3]
    for index, name in free.items():
        close = difflib.get_close_matches(name, absent, 1, 0.87)
        if close and index not in columns.values():
            raise FileError(
                f"{table.source}: the column {table.header[index]!r} looks like {close[0]!r}: "
                "correct it, or if it is your own, name it less alike"
            )
    needs = [("right",), ("spot",), ("maturity", "expiry")]
    needs = needs[:1] if "tree" in columns else needs
    if missing := [" or ".join(keys) for keys in needs if not any(k in columns for k in keys)]:
        raise FileError(
            f"{table.source} has no column for {', '.join(missing)} among {brief(table.header)}: "
            "add it, or point to it with --columns"
        )
    return columns


def assumptions(header: list[str], columns: dict[str, int]) -> list[str]:
    """A note, if a default is taken where an unused column may have been meant."""
    unused = [name for i, name in enumerate(header) if name and i not in columns.values()]
    assumed = [default for key, default in _DEFAULTS.items() if key not in columns]
    note = f"assumed {', '.join(assumed)}; did not use the columns {brief(unused)} (--columns)"
    return [note] if unused and assumed else []
