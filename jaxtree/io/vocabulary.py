"""The keys that describe a deal, in every file format, and what each may hold."""

import difflib
import functools
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

from jaxtree.core.rules import one_of, whole_number
from jaxtree.distributions.moments import COMPOUNDINGS

VERSION = 1

Fields = dict[str, Any]
"""A checked deal. Numbers are floats or nested tuples of them; all else is a word or a count."""

Reader = Callable[[str, Any], Any]


def number(key: str, value: Any) -> float:
    """A finite number, also from text such as "20%"."""
    result = math.nan
    if isinstance(value, int | float | str) and not isinstance(value, bool):
        text = value.strip() if isinstance(value, str) else ""
        try:
            result = float(text[:-1]) / 100 if text.endswith("%") else float(value)
        except (ValueError, OverflowError):
            result = math.nan
    if not math.isfinite(result):
        raise ValueError(f"{key} is {brief(value)}: give a number")
    return result


def fraction(below: float) -> Reader:
    """A rate or volatility. A large bare number is most likely a percentage without its sign."""

    def read(key: str, value: Any) -> float:
        result = number(key, value)
        if abs(result) >= below and not str(value).rstrip().endswith("%"):
            raise ValueError(
                f"{key} is {result:g}, which means {100 * result:g}%: the unit is a fraction, "
                f"so write {result / 100:g} or {result:g}% for {result:g} per cent"
            )
        return result

    return read


def several(read: Reader = number) -> Reader:
    """A list; a single value is a list of one."""

    def read_all(key: str, value: Any) -> tuple:
        return tuple(read(key, v) for v in (value if isinstance(value, list | tuple) else [value]))

    return read_all


def matrix(key: str, value: Any) -> float | tuple:
    """A list of equally long lists, a list, or one number."""
    if not isinstance(value, list | tuple):
        return number(key, value)
    if not any(isinstance(row, list | tuple) for row in value):
        return several()(key, value)
    rows = several(several())(key, value)
    if len({len(row) for row in rows}) > 1:
        raise ValueError(f"the rows of {key} differ in length")
    return rows


def word(*choices: str, **synonyms: str) -> Reader:
    def read(key: str, value: Any) -> str:
        text = re.sub(r"[\s_]+", "-", str(value).strip().lower()).replace("-and-", "-")
        return one_of(key, synonyms.get(text, text), choices)

    return read


def count(minimum: int = 1) -> Reader:
    def read(key: str, value: Any) -> int:
        result = number(key, value)
        if not result.is_integer() or not minimum <= result < 2**31:
            raise ValueError(f"{key} is {brief(value)}: give a whole number of {minimum} or more")
        return whole_number(key, int(result), minimum)

    return read


def flag(key: str, value: Any) -> bool:
    return word("true", "false", yes="true", no="false")(key, value) == "true"


def version(key: str, value: Any) -> int:
    if count()(key, value) > VERSION:
        raise ValueError(f"version is {value}: this jaxtree reads up to {VERSION}, so upgrade it")
    return VERSION


KINDS = ("vanilla", "digital", "max", "min", "basket", "spread", "exchange")

KEYS: dict[str, Reader] = {
    "version": version,
    # the contract
    "kind": word(*KINDS),
    "right": word("call", "put", c="call", p="put", calls="call", puts="put"),
    "exercise": word("european", "american", "bermudan", e="european", a="american", b="bermudan"),
    "strike": number,
    "maturity": number,
    "cash": number,
    "weights": several(),
    "exercise_times": several(),
    # the market
    "spot": several(),
    "rate": fraction(1),
    "div_yield": several(fraction(1)),
    "corr": matrix,
    # a market of scenarios
    "mean": several(),
    "std": several(),
    "skew": several(),
    "kurt": several(),
    "compounding": word(*COMPOUNDINGS),
    "periods": count(),
    "branches": count(2),
    "equal_probs": flag,
    "seed": count(0),
    "returns": matrix,
    "probs": several(),
    # the method
    "method": word("full-tree", "count-lattice"),
}

REMARKS = ("id", "value", "tol", "source", "note")
"""Keys that may hold anything, and do not affect the price."""


def read_fields(record: Mapping[str, Any]) -> Fields:
    """Check every key and value of one deal. Keys may be in any letter case."""
    fields = {}
    for given, value in record.items():
        key = normal_key(given)
        if key in fields:
            raise ValueError(f"{key} is given twice")
        if key not in KEYS and key not in REMARKS:
            raise ValueError(f"unknown key {brief(given)}{suggestion(key)}")
        if key in KEYS and value is not None:
            fields[key] = KEYS[key](key, value)
    return fields


@functools.lru_cache(1024)
def normal_key(text: str) -> str:
    return re.sub(r"[\W_]+", "_", text.lower()).strip("_")


def suggestion(key: str) -> str:
    close = difflib.get_close_matches(key, [*KEYS, *REMARKS], n=1)
    return f": did you mean {close[0]!r}?" if close else f": the keys are {', '.join(KEYS)}"


def brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
