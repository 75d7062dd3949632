"""Writing JSON."""

import json
import math
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxtree.io.files import replacing


def as_json(content: Any, indent: int | None = 2) -> str:
    """Strict JSON: what is not finite becomes null."""

    def clean(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: clean(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [clean(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(clean(content), indent=indent, default=str)


def json_list(items: Iterable[Any]) -> Iterator[str]:
    """The text of `as_json(list(items))` and a line's end, an item at a time."""
    yield "["
    for index, item in enumerate(items):
        yield (",\n" if index else "\n") + textwrap.indent(as_json(item), "  ")
    yield "\n]\n"


def json_lines(items: Iterable[Any]) -> Iterator[str]:
    return (as_json(item, None) + "\n" for item in items)


def write_text(path: Path, pieces: Iterable[str]) -> None:
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        file.writelines(pieces)
