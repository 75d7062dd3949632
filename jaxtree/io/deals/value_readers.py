"""Checking one value of a deal. A reader takes its key, for messages, and the raw value."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from jaxtree.core.rules import one_of
from jaxtree.core.times_of_day import When
from jaxtree.io.words import brief

Checked: TypeAlias = "str | float | When | Path | tuple[Checked, ...]"
"""What a reader gives: a word, a flag, a count, a number, a date, a file, or nested tuples."""

_Value = TypeVar("_Value", covariant=True)

Reader: TypeAlias = Callable[[str, object], _Value]

_Passes = Callable[[np.ndarray, np.ndarray], np.ndarray | bool]

MOST_YEARS = 150

_MOST_ENTRIES = {
    "spot": 1000,
    "std": 1000,
    "asset": 1000,
    "cash_dividends": 2000,
    "barrier_type": 16,
}


@dataclass(frozen=True)
class Numeric(Generic[_Value]):
    """A reader of numbers that can also pass a whole column of them at once.

    `passes(values, per_cent)` marks the finite values that `read` would take as they are, where
    `per_cent` marks those that were written with %. A `listed` reader makes each a list of one.
    """

    read: Reader[_Value]
    passes: _Passes
    listed: bool = False

    def __call__(self, key: str, value: object) -> _Value:
        return self.read(key, value)


def numeric(passes: _Passes) -> Callable[[Reader[float]], Numeric[float]]:
    return lambda read: Numeric(read, passes)


@numeric(lambda values, per_cent: True)
def number(key: str, value: object) -> float:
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
def money(key: str, value: object) -> float:
    if str(value).rstrip().endswith("%"):
        raise ValueError(f"{key} is {brief(value)}: give a price, not a percentage")
    return number(key, value)


def positive(key: str, value: object) -> float:
    if not (result := money(key, value)) > 0:
        raise ValueError(f"{key} is {result:g}: give a number above 0")
    return result


def fraction(below: float) -> Reader[float]:
    """A rate or volatility. A large bare number is most likely a percentage without its sign."""

    @numeric(lambda values, per_cent: per_cent | (abs(values) < below))
    def read(key: str, value: object) -> float:
        result = number(key, value)
        if abs(result) >= below and not str(value).rstrip().endswith("%"):
            raise ValueError(
                f"{key} is {result:g}, which means {100 * result:g}%: the unit is a fraction, "
                f"so write {result / 100:g} or {result:g}% for {result:g} per cent"
            )
        return result

    return read


def several(read: Reader[_Value] = number) -> Reader[tuple[_Value, ...]]:
    """A list; a single value is a list of one."""

    def read_all(key: str, value: object) -> tuple[_Value, ...]:
        values = value if isinstance(value, list | tuple) else [value]
        if len(values) > (most := _MOST_ENTRIES.get(key, 100_000)):
            raise ValueError(f"{key} has {len(values):,} entries: give at most {most:,}")
        return tuple(read(key, v) for v in values)

    return Numeric(read_all, read.passes, listed=True) if isinstance(read, Numeric) else read_all


def matrix(key: str, value: object) -> float | tuple:
    """A list of equally long lists, a list, or one number."""
    if not isinstance(value, list | tuple):
        return number(key, value)
    if not any(isinstance(row, list | tuple) for row in value):
        return several()(key, value)
    rows = several(several())(key, value)
    if len({len(row) for row in rows}) > 1:
        raise ValueError(f"the rows of {key} differ in length")
    return rows


def word(*choices: str, **synonyms: str) -> Reader[str]:
    def read(key: str, value: object) -> str:
        given = text(key, value).replace("-and-", "-")
        return one_of(key, synonyms.get(given, given), choices)

    return read


def count(minimum: int = 1) -> Reader[int]:
    def read(key: str, value: object) -> int:
        result = number(key, value)
        if not result.is_integer() or not minimum <= result < 2**31:
            raise ValueError(f"{key} is {brief(value)}: give a whole number of {minimum} or more")
        return int(result)

    return read


def flag(key: str, value: object) -> bool:
    synonyms = {"yes": "true", "1": "true", "no": "false", "0": "false"}
    return word("true", "false", **synonyms)(key, value) == "true"


def text(key: str, value: object) -> str:
    return re.sub(r"[\s_]+", "-", str(value).strip().lower())


@numeric(lambda values, per_cent: values <= MOST_YEARS)
def years(key: str, value: object) -> float:
    result = number(key, value)
    if result > MOST_YEARS:
        raise ValueError(f"{key} is {result:g}: the unit is years from now")
    return result


def pairs(key: str, value: object) -> tuple:
    rows = matrix(key, value)
    if not (isinstance(rows, tuple) and all(isinstance(r, tuple) and len(r) == 2 for r in rows)):
        raise ValueError(f"{key} is {brief(value)}: give [[time, amount], ...]")
    for time, _ in rows:
        years(f"a time in {key}", time)
    return rows


def file(key: str, value: object) -> Path:
    if not isinstance(value, str) or "\0" in value:
        raise ValueError(f"{key} is {brief(value)}: give the name of a file")
    return Path(value)
