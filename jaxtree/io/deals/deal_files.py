"""Deal files: TOML, JSON and JSON lines."""

import json
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from jaxtree.io.deals.fields import Deals
from jaxtree.io.deals.vocabulary import FILE_KEYS, CheckedDeal, located, read_fields
from jaxtree.io.files import FileError, decode, read_bytes
from jaxtree.io.json_text import LINES_SUFFIXES, MOST_DEPTH, Json, shallow
from jaxtree.io.words import normal_key

DEAL_SUFFIXES = (".toml", ".json", *LINES_SUFFIXES)

_LONG_DOTTED_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MOST_DEPTH}}}"""
)


@dataclass
class _Deal:
    """One deal of a file: its checked fields, or why it has none."""

    id: object
    line: int | None = None
    fields: CheckedDeal = field(default_factory=dict)
    error: str | None = None

    @classmethod
    def parse(cls, record: object, default_id: object, line: int | None = None) -> "_Deal":
        if not isinstance(record, Mapping):
            return cls(default_id, line, error="a deal is a table of keys and values")
        ids = [value for key, value in record.items() if normal_key(key) == "id"]
        deal = cls(ids[0] if ids else default_id, line)
        try:
            deal.fields = read_fields(record)
        except ValueError as error:
            deal.error = str(error)
        return deal


def read_deals(path: Path, encoding: str | None = None) -> Deals:
    """The deals of a file. Those under the key `deal` inherit the keys beside it."""
    listed = _parse_file(path, encoding)
    records = [
        {key: located(v, path.parent) if key in FILE_KEYS else v for key, v in deal.fields.items()}
        for deal in listed
    ]
    lines = [deal.line for deal in listed]
    return Deals(
        Deals.of(records).fields,
        errors=np.array([deal.error for deal in listed], object),
        lines=None if None in lines else np.array(lines),
        ids=lambda: [deal.id for deal in listed],
    )


def _parse_file(path: Path, encoding: str | None) -> list[_Deal]:
    text = decode(read_bytes(path), path, encoding)
    suffix = path.suffix.lower()
    if suffix in LINES_SUFFIXES:
        lines = enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1)
        return [_parse_line(line, number) for number, line in lines if line.strip()]
    try:
        content = _toml(text) if suffix == ".toml" else _loads(text)
    except (ValueError, RecursionError) as error:
        raise FileError(f"{path} is not valid {suffix[1:].upper()}: {error}") from None
    if isinstance(content, dict) and isinstance(deals := content.get("deal"), list):
        shared = {key: value for key, value in content.items() if key != "deal"}
        content = [shared | d if isinstance(d, dict) else d for d in deals]
    if isinstance(content, list):
        return [_Deal.parse(record, number) for number, record in enumerate(content, 1)]
    return [_Deal.parse(content, path.stem)]


def _parse_line(text: str, line: int) -> _Deal:
    try:
        return _Deal.parse(_loads(text), line, line)
    except (ValueError, RecursionError) as error:
        return _Deal(line, line, error=f"not valid JSON: {getattr(error, 'msg', error)}")


def _toml(text: str) -> dict[str, object]:
    if _LONG_DOTTED_KEY.search(text):  # the parser's time and memory grow as its square
        raise ValueError(f"a key has more than {MOST_DEPTH} dotted parts")
    return shallow(tomllib.loads(text))


def _loads(text: str) -> Json:
    def without_repeats(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
        record = {}
        for key, value in pairs:
            if key in record:
                raise ValueError(f"{key} is given twice")
            record[key] = value
        return record

    return shallow(json.loads(text, object_pairs_hook=without_repeats))
