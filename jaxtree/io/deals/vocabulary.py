"""The keys that describe a deal, in every file format, and what each may hold."""

import datetime
import difflib
from collections.abc import Mapping
from pathlib import Path

from jaxtree.contracts import barriers
from jaxtree.contracts.autocallable import PROTECTIONS
from jaxtree.core.rules import one_of
from jaxtree.core.times_of_day import When, from_iso
from jaxtree.io.deals.value_readers import (
    Checked,
    Reader,
    count,
    file,
    flag,
    fraction,
    matrix,
    money,
    number,
    pairs,
    positive,
    several,
    text,
    word,
    years,
)
from jaxtree.io.words import brief, normal_key
from jaxtree.markets import dividends
from jaxtree.markets.moments import COMPOUNDINGS

VERSION = 1

CheckedDeal = dict[str, Checked]


def version(key: str, value: object) -> int:
    if count()(key, value) > VERSION:
        raise ValueError(f"version is {value}: this jaxtree reads up to {VERSION}, so upgrade it")
    return VERSION


def calendar(key: str, value: object) -> str:
    from jaxtree.calibration.chains.venues import venue_of  # brings in pandas

    return str(venue_of(text(key, value)).calendar)


TABLES = {
    "heston": ("heston", ("v0", "kappa", "theta", "sigma", "rho")),
    "jumps": ("jump", ("intensity", "mean", "std", "up_prob", "up_rate", "down_rate")),
}
"""Keys that hold a table of numbers, with the prefix and the names of the flat keys for those."""


def flat_keys(table: str) -> list[str]:
    prefix, names = TABLES[table]
    return [f"{prefix}_{name}" for name in names]


def spelt_out(key: str, value: object) -> dict[str, float]:
    """The flat keys for one of `TABLES`."""
    prefix, names = TABLES[key]
    if not (isinstance(value, dict) and value):
        raise ValueError(f"{key} is {brief(value)}: give a table of {', '.join(names)}")
    flat = {
        f"{prefix}_{one_of(f'a key of {key}', normal_key(k), names)}": v for k, v in value.items()
    }
    return {name: number(name, given) for name, given in flat.items()}


def table_of_numbers(key: str, value: object) -> tuple:
    return tuple(spelt_out(key, value).items())


_PER_ASSET: dict[str, Reader[Checked]] = {
    "spot": money,
    "div_yield": fraction(1),
    "mean": fraction(2),
    "std": fraction(5),
    "skew": number,
    "kurt": number,
}
"""An asset's table has one of each, and a deal a list of them."""

ASSET_KEYS: dict[str, Reader[Checked]] = {
    **_PER_ASSET,
    "chain_spot": money,
    "chain": several(file),
    **dict.fromkeys(("date", "expiry"), from_iso),
    **dict.fromkeys(("root", "column"), lambda key, value: str(value)),
    **dict.fromkeys(("history", "surface", "dividends"), file),
    "vol": fraction(5),
    "smooth": flag,
    **dict.fromkeys(TABLES, table_of_numbers),
}


def asset(key: str, value: object) -> tuple:
    """One asset's table, as pairs so that deals can be compared."""
    if not isinstance(value, dict):
        raise ValueError(f"asset has {brief(value)}: give a table with a surface, a chain or a vol")
    given = {one_of("an asset's key", normal_key(name), ASSET_KEYS): v for name, v in value.items()}
    if "chain" in given and (extra := given.keys() & {"mean", "std", "skew", "kurt", "div_yield"}):
        raise ValueError(f"an asset has both a chain and {min(extra)}: the chain gives that")
    return tuple((name, ASSET_KEYS[name](name, given[name])) for name in sorted(given))


KINDS = (
    "vanilla",
    "digital",
    "barrier",
    "asian",
    "lookback",
    "max",
    "min",
    "basket",
    "spread",
    "exchange",
    "autocallable",
)

OUTRIGHTS = ("stock", "future", "cash")
"""The kinds of position that are no options."""

RIGHT_WORDS = ("call", "put", "c", "p", "calls", "puts")

KEYS: dict[str, Reader[Checked]] = {
    "version": version,
    # the contract
    "kind": word(*KINDS, *OUTRIGHTS),
    "right": word("call", "put", c="call", p="put", calls="call", puts="put"),
    "exercise": word("european", "american", "bermudan", e="european", a="american", b="bermudan"),
    "strike": money,
    "maturity": years,
    "expiry": from_iso,
    "valuation_date": from_iso,
    "cash": number,
    "weights": several(),
    "exercise_times": several(),
    "exercise_start": number,
    "barrier": text,  # never read: `barrier_keys` spells it out into the keys below
    "barrier_type": several(word(*barriers.KINDS)),
    "barrier_level": several(money),
    "barrier_rebate": several(),
    "barrier_asset": several(count(0)),
    "barrier_on": word("min", "max", "basket", worst="min", best="max"),
    "barrier_times": several(),
    "barrier_start": years,
    "barrier_end": years,
    "fixings": several(),
    "floating": flag,
    "past_fixings": several(money),
    "average": word("arithmetic", "geometric"),
    "quote": money,
    # an autocallable
    "notional": money,
    "reference": several(money),
    **dict.fromkeys(("autocall_level", "coupon", "coupon_level", "coupon_levels"), several()),
    "coupons": several(fraction(1)),  # so that a book's own count of coupons is not taken for it
    **dict.fromkeys(("protection_level", "missed_coupons"), number),
    **dict.fromkeys(("memory", "breached"), flag),
    "protection": word(*PROTECTIONS),
    "protection_times": several(years),
    "bonus_coupon": fraction(1),  # so that a book's own amount in money is not taken for it
    # the market
    "spot": several(_PER_ASSET["spot"]),
    "surface": file,
    "on_future": flag,
    "vol": several(fraction(5)),
    "rate": several(fraction(1)),
    "div_yield": several(_PER_ASSET["div_yield"]),
    "corr": matrix,
    "vol_times": several(),
    "rate_times": several(),
    "div_yield_times": several(),
    "cash_dividends": pairs,
    "dividend_model": word(*dividends.MODELS),
    "calendar": calendar,
    "event_times": several(years),
    "event_moves": several(fraction(1)),
    **dict.fromkeys(TABLES, table_of_numbers),  # never read, but for an asset's
    **dict.fromkeys((*flat_keys("heston"), *flat_keys("jumps")), number),
    # a market of scenarios
    "mean": several(_PER_ASSET["mean"]),
    "std": several(_PER_ASSET["std"]),
    "skew": several(_PER_ASSET["skew"]),
    "kurt": several(_PER_ASSET["kurt"]),
    "compounding": word(*COMPOUNDINGS),
    "periods": count(),
    "branches": count(2),
    "equal_probs": flag,
    "seed": count(0),
    "returns": matrix,
    "probs": several(),
    "tree": file,
    "asset": several(asset),
    "copula": word("gaussian", "student", "history", "none"),
    "copula_df": number,
    "autocorrelation": several(),
    "reversion_speed": several(),
    "reversion_level": several(),
    "clustering_alpha": several(),
    "clustering_beta": several(),
    "correct": flag,
    # the method
    "method": text,
    "steps": count(),
    "paths": count(),
    "scheme": text,
    "smooth": flag,
    "extrapolate": flag,
}
POSITION_KEYS: dict[str, Reader[Checked]] = {
    "underlying": several(lambda key, value: str(value).strip()),
    "quantity": money,
    "multiplier": positive,
    "mark": money,
    "currency": lambda key, value: str(value).strip().upper(),
}
"""What a deal file says of a position. In a table they are columns that a price does not need."""

LAW_KEYS = (
    *("vol", "vol_times", "calendar", "event_times", "event_moves"),
    *(*TABLES, *flat_keys("heston"), *flat_keys("jumps")),
)
CARRY_KEYS = (
    ("rate", "rate_times"),
    ("div_yield", "div_yield_times", "cash_dividends", "dividend_model"),
)
MARKET_KEYS = ("spot", "surface", "on_future", *LAW_KEYS, *CARRY_KEYS[0], *CARRY_KEYS[1])
"""Those of one asset's market."""

FILE_KEYS = {"tree", "surface", "asset"}
DATE_KEYS = ("expiry", "valuation_date")
WORD_KEYS = (
    *("kind", "right", "exercise", "barrier_type", "dividend_model", "compounding"),
    *("equal_probs", "method", "scheme", "smooth", "extrapolate", "tree"),
    *("floating", "copula", "correct", "on_future", "average", "calendar"),
    *("surface", "barrier_on", "memory", "breached", "protection"),
)

REMARKS = ("id", "value", "tol", "source", "note")
"""Keys that may hold anything, and do not affect the price."""


def read_fields(record: Mapping[str, object]) -> CheckedDeal:
    """Check every key and value of one deal. Keys may be in any letter case."""
    given, readers = {}, KEYS | POSITION_KEYS
    for name, value in record.items():
        key = normal_key(name)
        if key in given:
            raise ValueError(f"{key} is given twice")
        if key not in readers and key not in REMARKS:
            raise ValueError(f"unknown key {brief(name)}{_suggestion(key)}")
        if key in readers and value is not None and value != []:
            given[key] = value
    given |= barrier_keys(given.pop("barrier", []))
    for table in given.keys() & TABLES.keys():
        flat = spelt_out(table, given.pop(table))
        if both := flat.keys() & given.keys():
            raise ValueError(f"{min(both)} is given twice, also in {table}")
        given |= flat
    return {key: readers[key](key, value) for key, value in given.items()}


def barrier_keys(given: object) -> dict[str, object]:
    """The flat keys for a table such as {type, level, rebate}, or a list of them."""
    if isinstance(given, int | float):
        return {"barrier_level": given}
    entries = given if isinstance(given, list) else [given]
    tables = [entry for entry in entries if isinstance(entry, dict)]
    shared = ("times", "start", "end", "on")
    allowed = {"type", "level", "rebate", "asset", *shared}
    if len(tables) < len(entries) or not all(
        {"type", "level"} <= set(t) <= allowed for t in tables
    ):
        raise ValueError(
            f"barrier is {brief(given)}: give its type and level, and perhaps rebate, asset, "
            "on, times, start, end"
        )
    if not tables:
        return {}
    if any(table.get(key) != tables[0].get(key) for table in tables for key in shared):
        raise ValueError("the barriers of one deal must have the same times, and the same `on`")
    keys = {k: [t.get(k, 0) for t in tables] for k in sorted(allowed - set(shared))}
    keys |= {k: tables[0][k] for k in shared if tables[0].get(k) not in (None, [])}
    return {f"barrier_{key}": value for key, value in keys.items()}


def day_of(when: When) -> datetime.date:
    return datetime.date(when.year, when.month, when.day)


def located(value: Checked, folder: Path) -> Checked:
    """A deal names other files relative to its own."""
    if isinstance(value, tuple):
        return tuple(located(item, folder) for item in value)
    return folder / value if isinstance(value, Path) else value


def _suggestion(key: str) -> str:
    close = difflib.get_close_matches(key, [*KEYS, *POSITION_KEYS, *REMARKS], n=1)
    return f": did you mean {close[0]!r}?" if close else f": the keys are {', '.join(KEYS)}"
