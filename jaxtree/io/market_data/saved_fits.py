"""What saved trees, surfaces and models share: JSON, with a `format` and a `version`."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxtree.io.files import FileError, decode, read_bytes
from jaxtree.io.json_text import as_json, parse_json, write_text


class Format(NamedTuple):
    """`version` is the latest, and `description` what a message calls such a file."""

    name: str
    version: int
    description: str

    def write(self, path: Path, content: Mapping[str, object], indent: int | None) -> None:
        stamp = {"format": self.name, "version": self.version}
        write_text(path, [as_json({**stamp, **content}, indent), "\n"])

    @contextlib.contextmanager
    def reading(self, path: Path, *others: "Format") -> Iterator[dict[str, Any]]:
        """The file's content. Whatever fails while it is taken apart is the file's fault."""
        content: Any = parse_json(decode(read_bytes(path), path), path)
        try:
            own = next((other for other in others if other.name == content["format"]), self)
            versions = range(1, own.version + 1)
            if content["format"] != own.name or content["version"] not in versions:
                found = f"{str(content['format'])[:40]} version {str(content['version'])[:10]}"
                known = f"{own.name} version {' or '.join(map(str, versions))}"
                raise ValueError(f"it is {found}, and this jaxtree reads {known}")
            yield content
        except (ValueError, TypeError, KeyError, OverflowError) as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
            raise FileError(f"{path} is not {self.description}: {reason}") from None


def is_saved(path: Path) -> bool:
    """Whether a file claims to be one that jaxtree saved, and so is no chain."""
    return b'"jaxtree-' in read_bytes(path).replace(b"\0", b"")
