"""Checking one value of a deal. A reader takes its key, for messages, and the raw value."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path
from typing import Any

from jaxtree.core.rules import one_of
from jaxtree.io.words import brief

Reader = Callable[[str, Any], Any]

MOST_YEARS = 150

_MOST_ENTRIES = {
    "spot": 1000,
    "std": 1000,
    "asset": 1000,
    "cash_dividends": 2000,
    "barrier_type": 16,
}


@dataclass(frozen=True)
class Numeric:
    """A reader of numbers that can also pass a whole column of them at once.

    `passes(values, per_cent)` marks the finite values that `read` would take as they are, where
    `per_cent` marks those that were written with %. A `listed` reader makes each a list of one.
    """

    read: Reader
    passes: Callable[[Any, Any], Any]
    listed: bool = False

    def __call__(self, key: str, value: Any) -> Any:
        return self.read(key, value)


def numeric(passes: Callable[[Any, Any], Any]) -> Callable[[Reader], Numeric]:
    return lambda read: Numeric(read, passes)


@numeric(lambda values, per_cent: True)
def number(key: str, value: Any) -> float:
    """A finite number, also from text such as "20%"."""
    result = math.nan
    if isinstance(value, int | float | str) and not isinstance(value, bool):
        given = value.strip() if isinstance(value, str) else ""
        try:
            result = float(Decimal(given[:-1]) / 100) if given.endswith("%") else float(value)
        except (ValueError, ArithmeticError):
            result = math.nan
    if not math.isfinite(result):
        raise ValueError(f"{key} is {brief(value)}: give a number")
    return result


@numeric(lambda values, per_cent: ~per_cent)
def money(key: str, value: Any) -> float:
    if str(value).rstrip().endswith("%"):
        raise ValueError(f"{key} is {brief(value)}: give a price, not a percentage")
    return number(key, value)


def fraction(below: float) -> Reader:
    """A rate or volatility. A large bare number is most likely a percentage without its sign."""

    @numeric(lambda values, per_cent: per_cent | (abs(values) < below))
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
        values = value if isinstance(value, list | tuple) else [value]
        if len(values) > (most := _MOST_ENTRIES.get(key, 100_000)):
            raise ValueError(f"{key} has {len(values):,} entries: give at most {most:,}")
        return tuple(read(key, v) for v in values)

    return replace(read, read=read_all, listed=True) if isinstance(read, Numeric) else read_all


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
        given = text(key, value).replace("-and-", "-")
        return one_of(key, synonyms.get(given, given), choices)

    return read


def count(minimum: int = 1) -> Reader:
    def read(key: str, value: Any) -> int:
        result = number(key, value)
        if not result.is_integer() or not minimum <= result < 2**31:
            raise ValueError(f"{key} is {brief(value)}: give a whole number of {minimum} or more")
        return int(result)

    return read


def flag(key: str, value: Any) -> bool:
    synonyms = {"yes": "true", "1": "true", "no": "false", "0": "false"}
    return word("true", "false", **synonyms)(key, value) == "true"


def text(key: str, value: Any) -> str:
    return re.sub(r"[\s_]+", "-", str(value).strip().lower())


@numeric(lambda values, per_cent: values <= MOST_YEARS)
def years(key: str, value: Any) -> float:
    result = number(key, value)
    if result > MOST_YEARS:
        raise ValueError(f"{key} is {result:g}: the unit is years from now")
    return result


def pairs(key: str, value: Any) -> tuple:
    rows = matrix(key, value)
    if not (isinstance(rows, tuple) and all(isinstance(r, tuple) and len(r) == 2 for r in rows)):
        raise ValueError(f"{key} is {brief(value)}: give [[time, amount], ...]")
    for time, _ in rows:
        years(f"a time in {key}", time)
    return rows


def file(key: str, value: Any) -> Path:
    if not isinstance(value, str) or "\0" in value:
        raise ValueError(f"{key} is {brief(value)}: give the name of a file")
    return Path(value)
