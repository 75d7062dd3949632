"""Deal files: TOML, JSON and JSON lines."""

import datetime
import json
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxtree.io.deals.value_readers import normal_key
from jaxtree.io.deals.vocabulary import FILE_KEYS, Fields, read_fields
from jaxtree.io.files import FileError, decode, read_bytes

DEAL_SUFFIXES = (".toml", ".json", ".jsonl", ".ndjson")


@dataclass
class Deal:
    """One deal of a file: its checked fields, or why it has none."""

    id: Any
    line: int | None = None
    fields: Fields = field(default_factory=dict)
    error: str | None = None

    @classmethod
    def parse(
        cls,
        record: Any,
        default_id: Any,
        line: int | None = None,
        date: datetime.date | None = None,
    ) -> "Deal":
        if not isinstance(record, Mapping):
            return cls(default_id, line, error="a deal is a table of keys and values")
        ids = [value for key, value in record.items() if normal_key(key) == "id"]
        deal = cls(ids[0] if ids else default_id, line)
        try:
            deal.fields = read_fields(record, date)
        except ValueError as error:
            deal.error = str(error)
        return deal

    def find_files_from(self, folder: Path) -> None:
        """A deal names other files relative to its own."""

        def located(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(located, value))
            return folder / value if isinstance(value, Path) else value

        for key in self.fields.keys() & FILE_KEYS:
            self.fields[key] = located(self.fields[key])


def read_deals(
    path: Path, encoding: str | None = None, date: datetime.date | None = None
) -> list[Deal]:
    """The deals of a file. Those under the key `deal` inherit the keys beside it."""
    text = decode(read_bytes(path), path, encoding)
    suffix = path.suffix.lower()
    if suffix in (".jsonl", ".ndjson"):
        lines = enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1)
        return [_parse_line(line, number, date) for number, line in lines if line.strip()]
    try:
        content = tomllib.loads(text) if suffix == ".toml" else _loads(text)
    except (ValueError, RecursionError) as error:
        raise FileError(f"{path} is not valid {suffix[1:].upper()}: {error}") from None
    if isinstance(content, dict) and isinstance(content.get("deal"), list):
        shared = {key: value for key, value in content.items() if key != "deal"}
        content = [shared | d if isinstance(d, dict) else d for d in content["deal"]]
    if isinstance(content, list):
        return [Deal.parse(record, number, None, date) for number, record in enumerate(content, 1)]
    return [Deal.parse(content, path.stem, None, date)]


def _parse_line(text: str, line: int, date: datetime.date | None) -> Deal:
    try:
        return Deal.parse(_loads(text), line, line, date)
    except (ValueError, RecursionError) as error:
        return Deal(line, line, error=f"not valid JSON: {getattr(error, 'msg', error)}")


def _loads(text: str) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        record = {}
        for key, value in pairs:
            if key in record:
                raise ValueError(f"{key} is given twice")
            record[key] = value
        return record

    return json.loads(text, object_pairs_hook=without_repeats)
