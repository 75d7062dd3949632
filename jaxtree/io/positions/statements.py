"""The positions in a broker's statement, which is many tables in one file.

Those are the activity statement of Interactive Brokers, and the account and position statements of
thinkorswim. Other exports are plain tables.
"""

import contextlib
import datetime
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxtree.io.files import read_bytes
from jaxtree.io.market_data.symbols import symbol_readings
from jaxtree.io.tables.columns import ColumnTable, column_of
from jaxtree.io.tables.dates import Calendar
from jaxtree.io.tables.reading import is_parquet, row_readings
from jaxtree.io.tables.table import Cell, Hints, TableRow, stripped
from jaxtree.io.words import normal_key

_HEADER = (
    *("symbol", "description", "asset_class", "underlying", "right", "strike", "expiry"),
    *("quantity", "multiplier", "mark", "market_value", "currency"),
)

_SIGNS = re.compile(
    rb"(?im)^\W{0,4}(?:(?:long |short )?open positions\W+header|instrument\W+qty\b"
    rb"|(?:equities|options|futures(?: options)?)[^\w\n]*\n+[^\n]*\bsymbol\b)"
)
_MOST_BYTES, _MOST_WORKBOOK_BYTES = 32 * 2**20, 2**19
"""A larger file is a book, and is not read twice."""

_CLASSES = {
    "equities": "stock",
    "options": "option",
    "futures": "future",
    "futures_options": "futures option",
}
_TICKER = re.compile(r"[/$]?[A-Z][A-Z0-9./]{0,7}(?::[A-Z]+)?")
_LEG = re.compile(
    r"(?:1/)?(?P<multiplier>\d+)(?P<adjusted>/\S+)? .*?(?P<expiry>\d\d? [A-Z]{3} \d\d)\b.*"
    r" (?P<strike>[\d.]+) (?P<right>CALL|PUT)"
)
"""As in "100 (Weeklys) 2 JUL 26 460 CALL"."""

Record = dict[str, Cell]
Line = tuple[int, Record]


class Statement(NamedTuple):
    table: ColumnTable
    date: datetime.date | None


def read_statement(path: Path, hints: Hints) -> Statement | None:
    """None for a file that is no statement."""
    if not _may_be_a_statement(path):
        return None
    for delimiter, reading in row_readings(read_bytes(path), path, hints)[1]:
        rows = [TableRow(line, [stripped(cell) for cell in cells]) for line, cells in reading]
        rows = [row for row in rows if any(cell != "" for cell in row.cells)]
        for find in (_of_interactive_brokers, _of_account_statement, _of_position_statement):
            if found := sorted(find(rows), key=lambda line: line[0]):
                lines, records = zip(*found, strict=True)
                columns = [column_of([own.get(key, "") for own in records]) for key in _HEADER]
                table = ColumnTable(str(path), list(_HEADER), columns, np.array(lines))
                table.delimiter = delimiter
                return Statement(table, _date_of(rows))
    return None


def _may_be_a_statement(path: Path) -> bool:
    if not path.is_file() or path.stat().st_size > _MOST_BYTES:  # a pipe can be read only once
        return False
    data = read_bytes(path)
    if data.startswith(b"PK"):
        return len(data) <= _MOST_WORKBOOK_BYTES
    text = data.replace(b"\0", b"").replace(b"\r", b"\n")
    return not is_parquet(data) and bool(_SIGNS.search(text))


def _keys(cells: list[Cell]) -> list[str]:
    return [normal_key(str(cell)) for cell in cells]


def _first(record: Record, *keys: str) -> Cell:
    return next((record[key] for key in keys if record.get(key, "") != ""), "")


def _date_of(rows: list[TableRow]) -> datetime.date | None:
    """The last day of the period in the titles. Both brokers put the month first."""
    spelt = r"[A-Z][a-z]+ \d\d?, \d{4}|\d\d?/\d\d?/\d\d+"
    for row in rows[:20]:
        text = " ".join(map(str, row.cells))
        if re.search(r"Statement (?:Data Period|for)", text) and (days := re.findall(spelt, text)):
            with contextlib.suppress(ValueError):
                return Calendar([], Hints(day_first=False)).read("date", days[-1])
    return None


def _of_interactive_brokers(rows: list[TableRow]) -> Iterator[Line]:
    """Each row opens with its table's name, and with whether it is a header or data."""
    headers: dict[str, list[str]] = {}
    cash: list[Line] = []
    base: Cell = ""
    for line, cells in (row for row in rows if len(row.cells) > 2):
        name, role = _keys(cells[:2])
        if role == "header":
            headers[name] = _keys(cells)
        if role != "data":
            continue
        own = dict(zip(headers.get(name, ()), cells, strict=False))
        if name.endswith("open_positions") and own.get("datadiscriminator") != "Lot":
            yield (
                line,
                own
                | {
                    "asset_class": _first(own, "asset_category"),
                    "multiplier": _first(own, "mult", "multiplier"),
                    "mark": _first(own, "close_price"),
                    "market_value": _first(own, "value"),
                },
            )
        elif name == "cash_report" and cells[2] == "Ending Cash":
            amount = {"market_value": _first(own, "total"), "currency": _first(own, "currency")}
            cash.append((line, {"symbol": "Cash", "asset_class": "cash", **amount}))
        elif cells[2] == "Base Currency":
            base = cells[-1] or cells[3]
    # The summary adds up the currencies, and stands alone only if there is one.
    each = [entry for entry in cash if len(str(entry[1]["currency"])) == 3]
    yield from each or [(line, own | {"currency": base}) for line, own in cash]


def _tables(rows: list[TableRow]) -> Iterator[tuple[str, list[Line]]]:
    """Those that stand under a title, which is alone in its row."""
    titles = [i for i, row in enumerate(rows) if [c for c in row.cells if c != ""] == row.cells[:1]]
    for start, end in itertools.pairwise([*titles, len(rows)]):
        if body := rows[start + 1 : end]:
            header = _keys(body[0].cells)
            lines = [(line, dict(zip(header, cells, strict=False))) for line, cells in body[1:]]
            yield _keys(rows[start].cells)[0], lines


def _of_account_statement(rows: list[TableRow]) -> Iterator[Line]:
    """A table of positions has symbols and quantities, and no time as trades and orders have."""
    tables = list(_tables(rows))
    held = [
        (title, line, own)
        for title, lines in tables
        for line, own in lines
        if {"symbol", "qty"} <= own.keys() and own["symbol"] != ""
        if not own.keys() & {"exec_time", "time_placed", "side", "p_l_ytd"}
    ]
    if not any(title in _CLASSES for title, _, _ in held):
        return
    for title, line, own in held:
        symbol, code = str(own["symbol"]), _first(own, "option_code")
        record = {
            "symbol": symbol.split()[0],
            "description": _first(own, "description"),
            "asset_class": _CLASSES.get(title, title.replace("_", " ")),
            "quantity": own["qty"],
            "mark": _first(own, "mark", "close_price"),
            "market_value": _first(own, "mark_value", "close_value"),
        }
        if size := re.search(r"\b1/(\d+)\b", f"{symbol} {own.get('spc', '')}"):
            record["multiplier"] = size[1]
        if symbol_readings(code):
            record["symbol"] = code
        elif "strike" in own:
            terms = {"right": _first(own, "type"), "expiry": _first(own, "exp")}
            record |= terms | {"strike": own["strike"], "description": code}
        yield line, record
    for title, lines in tables:
        balances = [(line, own["balance"]) for line, own in lines if own.get("balance", "") != ""]
        if title == "cash_balance" and balances:
            line, amount = balances[-1]
            yield line, {"symbol": "Cash", "asset_class": "cash", "market_value": amount}


def _of_position_statement(rows: list[TableRow]) -> Iterator[Line]:
    """Under a ticker come its name, with what is held of it, and then its options."""
    header: list[str] = []
    ticker, pending, follows_ticker = "", [], False
    for line, cells in rows:
        keys, name = _keys(cells), str(cells[0])
        own = dict(zip(header, cells, strict=False))
        record = {"quantity": _first(own, "qty"), "mark": _first(own, "mark")}
        is_name, follows_ticker = follows_ticker, False
        if keys[:2] == ["instrument", "qty"]:
            header = keys
        elif not header or len(cells) < 2:
            continue
        elif keys[0].startswith("cash_sweep"):
            yield line, {"symbol": "Cash", "asset_class": "cash", "market_value": cells[1]}
        elif name.endswith((" CALL", " PUT")):
            yield line, record | _leg(ticker, name)
        elif _TICKER.fullmatch(name):
            yield from pending
            ticker, follows_ticker = name, True
            pending = [(line, record | {"symbol": name})] if record["quantity"] != "" else []
        elif is_name and record["quantity"] != "":
            pending = [(line, record | {"symbol": ticker, "description": name})]
        elif ticker.startswith("/") and re.search(r", [A-Z][a-z]{2}-\d\d", name):  # another month
            pending.append((line, record | {"symbol": ticker, "description": name}))
        elif re.fullmatch(r"[+-]?[\d,.]+", str(record["quantity"])):
            yield line, record | {"symbol": name}
    yield from pending


def _leg(ticker: str, name: str) -> Record:
    match, on_a_future = _LEG.fullmatch(name), ticker.startswith("/")
    if match is None or match["adjusted"]:
        return {"symbol": f"{ticker} {name}", "asset_class": "option"}
    terms = {key: match[key] for key in ("multiplier", "expiry", "strike", "right")}
    if on_a_future:
        return {"symbol": ticker, "description": name, "asset_class": "futures option", **terms}
    symbol = f"{ticker.replace('/', '.')} {terms['expiry']} {terms['strike']} {terms['right']}"
    return {"symbol": symbol, "description": name, "multiplier": terms["multiplier"]}
