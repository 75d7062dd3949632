"""The options in the JSON of a broker or an exchange, as a table.

An option is an object with a price and a contract. It takes on what the objects around it say of
the asset and the dates, and what the keys that lead to it say: a right, an expiry, a strike.
"""

import re
from collections.abc import Iterator

from jaxtree.io.files import FileError
from jaxtree.io.json_text import Json
from jaxtree.io.market_data.chain_columns import RIGHTS
from jaxtree.io.market_data.chain_headers import is_saving_time
from jaxtree.io.market_data.symbols import parse_symbol
from jaxtree.io.tables.headers import words_of
from jaxtree.io.tables.table import MOST_COLUMNS, Cell, Table, TableRow, check_padding

Record = dict[str, Cell]

_PRICES = {"bid", "bp", "last", "ltp", "settle", "settlement", "mark", "close"}
_SPOTS = (
    *({"underlying", "price"}, {"underlying", "value"}, {"underlying", "last"}, {"spot"}),
    *({"regular", "market", "price"}, {"current", "price"}, {"stock", "price"}, {"near", "price"}),
)
_INHERITED = {"strike", "expiry", "expiration", "date", "timestamp"}


def json_table(content: Json, source: str) -> Table:
    records = list(_options(_with_cboes_time(content), {}))
    if not records:
        raise FileError(f"{source} has no object with a price and a strike or an option's symbol")
    header = list(dict.fromkeys(key for record in records for key in record))
    if len(header) > MOST_COLUMNS:
        raise FileError(f"{source} has more than {MOST_COLUMNS} different keys in its options")
    check_padding(source, len(header) * len(records) - sum(map(len, records)))
    rows = ([record.get(key, "") for key in header] for record in records)
    return Table(source, header, [TableRow(*row) for row in enumerate(rows, 1)])


def _with_cboes_time(content: Json) -> Json:
    """Its `timestamp` is the time of serving, in UTC. The data end with the latest trade."""
    match content:
        case {"timestamp": served, "data": {"options": [{"option": _}, *_] as options} as data}:
            parts = (part for part in (data, *options) if isinstance(part, dict))
            trades = [str(time) for part in parts if (time := part.get("last_trade_time"))]
            rest = {key: value for key, value in content.items() if key != "timestamp"}
            return rest | ({"as of": max(trades)} if trades else {"as of utc": served})
    return content


def _options(node: Json, around: Record) -> Iterator[Record]:
    if isinstance(node := _as_records(node), list):
        for item in node:
            yield from _options(item, around)
    elif isinstance(node, dict):
        own, children, found = {}, {}, False
        _flatten(node, "", own, children)
        context = around | _inheritance(own)
        for key, child in children.items():
            for record in _options(child, context | _meaning(key.rpartition("/")[2])):
                found = True
                yield record
        words = set().union(*map(words_of, own))
        has_contract = "strike" in words or around.keys() & {"strike", "contract"}
        has_contract = has_contract or any("strike" in words_of(key) for key in around)
        if not found and words & _PRICES and (has_contract or any(map(parse_symbol, own.values()))):
            yield {
                k: v
                for k, v in around.items()
                if not words_of(k) <= words or k in ("right", "root")
            } | own


def _as_records(node: Json) -> Json:
    """A table that is written column by column, or as a header and rows, as a list of rows."""
    if not isinstance(node, dict):
        return node
    if isinstance(names := node.get("columns"), list) and isinstance(
        rows := node.get("data"), list
    ):
        return [
            dict(zip(map(str, names), row, strict=False)) for row in rows if isinstance(row, list)
        ]
    columns = {
        k: list(v.values()) if isinstance(v, dict) else v
        for k, v in node.items()
        if isinstance(v, list | dict)
    }
    flat = {k: v for k, v in columns.items() if v and not isinstance(v[0], list | dict)}
    even = len(flat) > 2 and len(set(map(len, flat.values()))) == 1
    priced = any(words_of(name) & _PRICES for name in flat)
    if (
        even
        and priced
        and any("strike" in words_of(k) or parse_symbol(v[0]) for k, v in flat.items())
    ):
        return [dict(zip(flat, row, strict=True)) for row in zip(*flat.values(), strict=True)]
    return node


def _flatten(node: dict[str, Json], prefix: str, own: Record, children: dict[str, Json]) -> None:
    """An inner object is a part of this one, unless it may hold options of its own."""
    for key, value in node.items():
        if isinstance(value, dict) and not _meaning(key) and _as_records(value) is value:
            _flatten(value, f"{prefix}{key}/", own, children)
        elif isinstance(value, dict | list):
            children[prefix + key] = value
        elif value is not None:
            own[prefix + key] = value


def _meaning(key: str) -> Record:
    if parse_symbol(key):
        return {"contract": key}
    if match := re.match(r"\d{4}-\d\d-\d\d", key):
        return {"expiry": match[0]}
    if re.fullmatch(r"\d+\.?\d*", key):
        return {"strike": key}
    rights = {RIGHTS[word] for word in words_of(key) if word in RIGHTS}
    return {"right": "call" if rights.pop() else "put"} if len(rights) == 1 else {}


def _inheritance(own: Record) -> Record:
    """What an object that holds options says of them all."""
    found = {}
    for path, value in own.items():
        words, last = words_of(path), words_of(path.rpartition("/")[2])
        if any(spot in (last, words) for spot in _SPOTS):
            found.setdefault("underlying price", value)
        elif last in ({"symbol"}, {"ticker"}, {"underlying", "symbol"}):
            found.setdefault("root", value)
        elif last & _INHERITED and last <= _INHERITED | {"price", "quote"}:
            found[path.rpartition("/")[2]] = value
        elif last == {"regular", "market", "time"}:
            found["quote time"] = value
        elif words == {"time"}:
            found.setdefault("as of", value)
        elif is_saving_time(last) and "greeks" not in words:
            found.setdefault(path.rpartition("/")[2], value)
    return found
