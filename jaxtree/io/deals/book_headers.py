"""Which column of a book holds which key. All other columns are the user's own."""

import difflib
import re
from collections import defaultdict
from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxtree.io.deals.fields import Deals
from jaxtree.io.deals.later_keys import LATER_KEYS
from jaxtree.io.deals.vocabulary import KEYS
from jaxtree.io.files import FileError
from jaxtree.io.market_data.symbols import symbol_readings
from jaxtree.io.tables.headers import listed, named_columns
from jaxtree.io.tables.table import HeaderScore, Hints
from jaxtree.io.words import brief, camel_spaced, normal_key

if TYPE_CHECKING:  # Polars is slow to import
    from jaxtree.io.tables.columns import ColumnTable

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
_SPELT_OUT = {
    "right": "option_right put_or_call call_or_put opt_type",
    "exercise": "exercise option_exercise_style",
    "spot": "underlying_last underlying_last_price underlying_spot underlying_spot_price und_price "
    "current_stock_price asset_price underlying_asset_price share_price s0",
    "vol": "iv implied_vol implied_volatility impl_vol annual_volatility annualized_volatility "
    "closing_impl_vol",
    "rate": "risk_free_interest_rate riskfree_rate annual_interest_rate",
    "div_yield": "continuous_dividend_yield annual_dividend_yield",
    "strike": "exercise_price",
    "maturity": "time_to_expiration years_to_expiry years_to_maturity years_to_expiration",
    "expiry": "exp exp_date expires expire_date",
    "days": "dte days days_to_expiry days_to_expiration days_to_maturity",
}
"""Less sure names, which count only for a key that no other column gives."""

_SYMBOL = re.compile(
    r"(?:sym(?:bol)?|ticker|contract|opt(?:ion)?|occ|osi|opra|instrument|security|series|product"
    r"|position|trading|local|bbg|bloomberg|id|name|code|desc(?:ription)?){1,4}"
)
"""Headers of the row's own symbol, such as "contractSymbol" or "OCC code"."""

_LOOSE_KEYS = (
    "right",
    "exercise",
    "spot",
    "strike",
    "vol",
    "rate",
    "div_yield",
    "maturity",
    "expiry",
    "valuation_date",
    "days",
)
_LOOSE = {word: key for key, words in _SPELT_OUT.items() for word in words.split()}
_MEANINGS = {word: key for key, words in _SYNONYMS.items() for word in words.split()}
_KEYS = ("id", *(key for key in KEYS if key not in ("version", "asset")))
_DEFAULTS = {"exercise": "European exercise", "rate": "rate 0", "div_yield": "div_yield 0"}
_SAMPLE = 200
"""The rows by which a column's contents are judged."""

_MISSPELT = 0.87
"""From this likeness to a key, a header is taken for a slip: "strik" has 0.91."""


def header_score(hints: Hints) -> HeaderScore:
    given = {normal_key(name) for name in hints.columns.values()}

    def score(names: list[str]) -> int:
        keys = set(map(normal_key, names))
        exact = sum(key in _KEYS or key in _MEANINGS or key in given for key in keys)
        return max(exact, sum(_loose_meaning(name) is not None for name in names))

    return score


def find_columns(table: "ColumnTable", hints: Hints, whole: bool = True) -> dict[str, int]:
    """The index of each key's column: as the user says, else by its name, else by a synonym.

    A book may instead give the contract as a `symbol`, and the life in `days`. Unless it must be
    `whole`, a market may give what it lacks.
    """
    columns = named_columns(table, hints, (*_KEYS, "symbol", "days"))
    free = {i: normal_key(name) for i, name in enumerate(table.header) if i not in columns.values()}

    def share(index: int, test: Callable[[object], object]) -> float:
        cells = [cell for cell in table.columns[index].head(_SAMPLE).to_list() if cell]
        return sum(bool(test(cell)) for cell in cells) / max(1, len(cells))

    def loosely(index: int) -> str | None:
        key = _loose_meaning(table.header[index])
        lives = ("maturity", "expiry", "days")
        if (key in lives and columns.keys() & lives[:2]) or (key == "vol" and "quote" in columns):
            return None
        return None if index in columns.values() else key

    symbols = [index for index in free if _has_symbols(table, index)]
    tiers = (
        (lambda i: free[i] if free[i] in _KEYS else None),
        (lambda i: _MEANINGS.get(free[i])),
        loosely,
    )
    for meaning in tiers:
        found = defaultdict(list)
        for index in free:
            if (key := meaning(index)) is not None and key not in columns:
                found[key].append(index)
        # A broker's "Type" says that the position is an option, and not of which kind.
        rights = [i for i in found["right"] if share(i, _is_a_right)]
        is_elsewhere = (
            symbols or not whole or (meaning is tiers[1] and any(map(_is_right, table.header)))
        )
        if rights or (is_elsewhere and meaning is not tiers[0]):
            found["right"] = rights
        for key, (first, *others) in ((key, indices) for key, indices in found.items() if indices):
            if others:
                raise FileError(
                    f"{table.source}: the columns {table.header[first]!r} and "
                    f"{table.header[others[0]]!r} both give {key}: rename one, or use --columns"
                )
            columns[key] = first
    has_a_life = columns.keys() & {"maturity", "expiry", "days"}
    is_whole = {"right", "strike"} <= columns.keys() and has_a_life
    # Beside whole terms, symbols under another name may be of other contracts, such as hedges.
    named = [index for index in symbols if _names_a_symbol(table.header[index])]
    if named or (symbols and not is_whole):
        columns.setdefault("symbol", (named or symbols)[0])
    _refuse_misspelt(table, columns)
    if whole:
        _refuse_missing(table, columns)
    return columns


def _has_symbols(table: "ColumnTable", index: int) -> bool:
    """By the first rows, and by some from all over, since options may come after other rows."""
    column, rows = table.columns[index], len(table)
    sample = [*range(min(rows, _SAMPLE)), *range(rows - 1, _SAMPLE - 1, -1 - rows // _SAMPLE)]
    return any(isinstance(cell := column[row], str) and symbol_readings(cell) for row in sample)


def _names_a_symbol(header: str) -> bool:
    return bool(_SYMBOL.fullmatch(normal_key(header).replace("_", "")))


def _refuse_misspelt(table: "ColumnTable", columns: dict[str, int]) -> None:
    absent = [key for key in _KEYS if key not in (*columns, *LATER_KEYS) and len(key) > 3]
    for index, name in enumerate(table.header):
        close = difflib.get_close_matches(normal_key(name), absent, 1, _MISSPELT)
        if close and index not in columns.values():
            raise FileError(
                f"{table.source}: the column {name!r} looks like {close[0]!r}: "
                "correct it, or if it is your own, name it less alike"
            )


def _refuse_missing(table: "ColumnTable", columns: dict[str, int]) -> None:
    """A deal needs a right, a spot and a life, unless another column gives or spares it."""
    given = columns.keys()
    are_notes = {"kind", "fixings"} <= given and given & {"coupon", "coupons", "bonus_coupon"}
    covered = {
        "right": are_notes or given & {"right", "symbol"},
        "spot": given & {"spot", "surface", "tree"},
        "maturity or expiry": are_notes or given & {"maturity", "expiry", "days", "symbol", "tree"},
    }
    if missing := [need for need, is_covered in covered.items() if not is_covered]:
        market = "give the markets with --market, " if missing == ["spot"] else ""
        raise FileError(
            f"{table.source} has no column for {', '.join(missing)} among {listed(table.header)}: "
            f"{market}add it, or point to it with --columns {missing[0].split()[0]}=..."
        )


def _loose_meaning(header: str) -> str | None:
    """For CamelCase, and for a name with a unit or a letter after it: "Time to maturity (T)"."""
    spaced = normal_key(camel_spaced(header[:200]))
    bare = normal_key(re.sub(r"(?<=[a-z])(?=[A-Z])|[(\[].*", " ", header[:200]))
    bare = re.sub(r"_(in_)?(years?|days|usd|eur|pct|percent)$", "", bare)
    known = (
        name if name in _KEYS else _MEANINGS.get(name) or _LOOSE.get(name)
        for name in (spaced, bare)
    )
    key, words = next(filter(None, known), None), set(spaced.split("_"))
    if key in ("maturity", "expiry") and words & {"days", "months", "weeks"}:
        return "days" if "days" in words else None
    return key if key in _LOOSE_KEYS and not (len(bare) < 2 and spaced != bare) else None


def _is_a_right(cell: object) -> bool:
    """Or a slip for one, but not the "Cash" of a broker's type of account."""
    word = str(cell).strip().lower()
    return word[:1] in "cp" and word != "cash"


def _is_right(header: str) -> bool:
    return _loose_meaning(header) == "right" and normal_key(header) not in _MEANINGS


def assumptions(header: list[str], columns: dict[str, int], deals: Deals) -> list[str]:
    """A note, if a default is taken where an unused column may have been meant."""
    unused = [name for i, name in enumerate(header) if name and i not in columns.values()]
    known, exercise = set(columns), deals.fields.get("exercise")
    if exercise is not None and (exercise.given | deals.errors.astype(bool)).all():
        known.add("exercise")  # by the symbols
    assumed = [default for key, default in _DEFAULTS.items() if key not in known]
    note = f"assumed {', '.join(assumed)}; did not use the columns {brief(unused)} (--columns)"
    return [note] if unused and assumed else []
