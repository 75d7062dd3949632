"""Finding columns by their headers."""

import functools
import re
from collections.abc import Sequence
from typing import Protocol

from jaxtree.io.files import FileError
from jaxtree.io.tables.table import Hints
from jaxtree.io.words import camel_spaced, normal_key


class Headed(Protocol):
    """A table, by rows or by columns."""

    source: str
    header: list[str]


def named_columns(table: Headed, hints: Hints, roles: Sequence[str]) -> dict[str, int]:
    """The index of each column in `hints.columns`, given by its header or its number from 1."""
    columns = {}
    for role, name in hints.columns.items():
        if normal_key(role) not in roles:
            raise FileError(f"--columns names {role!r}: choose from {', '.join(roles)}")
        matches = [
            i for i, title in enumerate(table.header) if normal_key(title) == normal_key(name)
        ]
        if len(matches) != 1 and name.isdecimal():
            if not 0 < int(name) <= len(table.header):
                raise FileError(
                    f"--columns has {role}={name}, and {table.source} has columns 1 to "
                    f"{len(table.header)}: {listed(table.header)}"
                )
            matches = [int(name) - 1]
        if len(matches) != 1:
            raise FileError(
                f"{table.source} has {len(matches)} columns named {name!r}: give one of "
                f"{listed(table.header)}, or a column's number"
            )
        columns[normal_key(role)] = matches[0]
    return columns


def listed(header: Sequence[str]) -> str:
    """The names of a header, for a message."""
    names = [repr(name[:40]) for name in header if name]
    return ", ".join([*names[:40], "..."] if len(names) > 40 else names)


_STEMS = (
    "underlying|expiration|expiry|expire|strike|bid|ask|offer|price|size|quantity|qty|date|time|"
    "quote|trade|data|call|put|option|best|last|close|adjusted|adj|volume|exchange|spot|stock|"
    "root|symbol|type|px|iv|exp|days"
)


@functools.lru_cache(4096)
def words_of(header: str) -> frozenset[str]:
    """The lower-case words of a header, however they are run together."""
    spaced = camel_spaced(header[:200]).lower()
    words = set()
    for word in re.findall(r"[^\W\d_]+|\d+", spaced):
        stems = re.findall(_STEMS, word)
        words.update(stems if "".join(stems) == word else [word])
    return frozenset(words)
