"""Reading and writing JSON."""

import json
import math
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias, TypeVar

from jaxtree.io.files import FileError, replacing

MOST_DEPTH = 32
LINES_SUFFIXES = (".jsonl", ".ndjson")
"""Of files with a JSON value on each line."""


Json: TypeAlias = "dict[str, Json] | list[Json] | str | float | bool | None"

_Content = TypeVar("_Content")


def shallow(content: _Content) -> _Content:
    """`content`, unless it is nested so deeply that printing it would overflow the stack."""
    level: list[object] = [content]
    for _ in range(MOST_DEPTH):
        inner = (
            node.values() if isinstance(node, dict) else node
            for node in level
            if isinstance(node, dict | list)
        )
        if not (level := [item for items in inner for item in items]):
            return content
    raise ValueError(f"it is nested more than {MOST_DEPTH} deep")


def parse_json(text: str, path: Path) -> Json:
    """One JSON value, or a list of those on its lines."""
    try:
        if path.suffix.lower() in LINES_SUFFIXES:
            return shallow([json.loads(line) for line in text.splitlines() if line.strip()])
        return shallow(json.loads(text))
    except (ValueError, RecursionError) as error:
        raise FileError(f"{path} is not valid JSON: {error}") from None


def as_json(content: object, indent: int | None = 2) -> str:
    """Strict JSON: what is not finite becomes null."""

    def clean(value: object) -> object:
        if isinstance(value, dict):
            return {key: clean(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [clean(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(clean(content), indent=indent, default=str)


def json_list(items: Iterable[object]) -> Iterator[str]:
    """The text of `as_json(list(items))` and a line's end, an item at a time."""
    yield "["
    for index, item in enumerate(items):
        yield (",\n" if index else "\n") + textwrap.indent(as_json(item), "  ")
    yield "\n]\n"


def json_lines(items: Iterable[object]) -> Iterator[str]:
    return (as_json(item, None) + "\n" for item in items)


def write_text(path: Path, pieces: Iterable[str]) -> None:
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        file.writelines(pieces)
