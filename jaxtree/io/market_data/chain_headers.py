"""Which row of a table is a chain's header, and the words in it."""

import dataclasses
import itertools
import re

from jaxtree.io.market_data.chain_words import in_english
from jaxtree.io.tables.headers import words_of
from jaxtree.io.tables.table import HeaderScore, Hints, Table, TableRow

EXPIRY = {"exp", "expiry", "expiration", "expire", "expires", "exdate", "maturity", "expir"}
WHEN = {"date", "datetime", "timestamp", "asof", "readtime"}
_SAVED = {
    *("updated", "update", "saved", "downloaded", "fetched", "retrieved", "scraped", "pulled"),
    *("captured", "collected", "generated", "snapshot", "asof", "as", "ts"),
}
_BESIDE_SAVED = {"at", "on", "of", "last", "time", "utc", "data", "quote", *WHEN}

Words = frozenset[str]


def is_saving_time(words: Words) -> bool:
    return bool(words & _SAVED) and words <= _SAVED | _BESIDE_SAVED


def header_words(name: str) -> Words:
    return words_of(in_english(name))


def header_score(hints: Hints) -> HeaderScore:
    given = {header_words(name) for name in hints.columns.values() if not name.isdecimal()}

    def score(names: list[str]) -> int:
        known = {"bid", "ask", "offer", "strike", "type", "symbol", "last", "volume", "settle"}
        titles = [header_words(name) for name in names]
        # A title line may have "Bid" too, but beside numbers.
        numbers = sum(bool(re.fullmatch(r"(.*: *)?[+-]?[\d.,]+", name)) for name in names)
        return sum(bool(words & (known | EXPIRY)) or words in given for words in titles) - numbers

    return score


def with_whole_header(table: Table, hints: Hints) -> Table:
    """A name may stand in the upper of two header rows. With numbered columns there may be none."""
    header, width = table.header, len(table.header)
    numbered = [header[index] for index in hints.numbered if index < width]
    if sum(map(is_number, numbered)) > 1:
        above = [row for row in table.titles if len(row.cells) >= width]
        first = TableRow(table.rows[0].line - 1 if table.rows else 1, list(header))
        rows, titles = [*above, first, *table.rows], [r for r in table.titles if r not in above]
        header = [f"column {number}" for number in range(1, width + 1)]
        return dataclasses.replace(table, header=header, rows=rows, titles=titles)
    for row in reversed(table.titles):
        upper = [str(cell).strip() for cell in row.cells]
        if any(
            not own and "strike" in header_words(name)
            for own, name in zip(header, upper, strict=False)
        ):
            pairs = itertools.zip_longest(header, upper[:width], fillvalue="")
            return dataclasses.replace(table, header=[own or name for own, name in pairs])
    return table


def is_number(cell: object) -> bool:
    return isinstance(cell, float) or bool(re.fullmatch(r"[^A-Za-z\d]*\d[^A-Za-z]*s?", str(cell)))
