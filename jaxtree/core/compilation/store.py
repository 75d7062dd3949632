"""A private folder of bytes by key, which mends itself and stays under a size limit."""

import contextlib
import hashlib
import os
import re
import stat
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

_DIGEST_BYTES = hashlib.sha256().digest_size
_SUFFIX = ".jaxtree"
_NAME = re.compile(rf"[0-9a-f]{{64}}(?P<marked>(\.draft-\w+)?{re.escape(_SUFFIX)})?")
"""Entries and their drafts. Releases before 0.3.0 left out the suffix."""

_OVERSHOOT = 0.01
"""The share of the limit that a process may write before it looks at what others have written."""


def is_private(status: os.stat_result) -> bool:
    """Whether this user alone can write to a file or folder. Windows has no such modes."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


@dataclass
class Store:
    """Any number of processes may share it. A failure to read or write is only a miss.

    The folder may hold other files, which are neither counted nor touched.
    `salt` is part of every key, and `limit` is in bytes.
    """

    folder: Path
    salt: str
    limit: int
    _room: float = field(default=0, init=False, compare=False)

    def get(self, key: str) -> bytes | None:
        path = self._path(key)
        if (content := _content(path)) is not None:
            with contextlib.suppress(OSError):
                os.utime(path)  # the entries that were used last are kept longest
        return content

    def put(self, key: str, content: bytes) -> None:
        """Readers see the old entry or the new one, and never a part."""
        path = self._path(key)
        with contextlib.suppress(OSError):
            handle, draft = tempfile.mkstemp(_SUFFIX, f"{path.stem}.draft-", self.folder)
            with open(handle, "wb") as file:
                file.write(_digest(path, content) + content)
            os.replace(draft, path)
        self._room -= _DIGEST_BYTES + len(content)
        if self._room < 0:  # listing thousands of entries takes longer than compiling a small one
            self.trim()

    def trim(self) -> None:
        """Drop the entries, and any abandoned drafts, that have gone unused for longest."""
        kept = 0
        for marked, _, size, path in sorted(self._files(), reverse=True):
            if size <= self.limit:
                kept += size
            # A bare hash may name anyone's file, so there the digest must prove it an entry.
            if max(size, kept) > self.limit and (marked or _content(path) is not None):
                with contextlib.suppress(OSError):
                    path.unlink()
        self._room = min(self.limit - kept, self.limit * _OVERSHOOT)

    def _files(self) -> Iterator[tuple[bool, float, int, Path]]:
        """Each regular file named like an entry: whether it has the suffix, its time and size."""
        with contextlib.suppress(OSError):
            for path in self.folder.iterdir():
                with contextlib.suppress(OSError):  # another process may be trimming too
                    name = _NAME.fullmatch(path.name)
                    if name is not None and stat.S_ISREG((status := path.lstat()).st_mode):
                        yield bool(name["marked"]), status.st_mtime, status.st_size, path

    def _path(self, key: str) -> Path:
        return self.folder / (hashlib.sha256(f"{self.salt}\n{key}".encode()).hexdigest() + _SUFFIX)


def _content(path: Path) -> bytes | None:
    """None unless the file is a whole entry, which no one else could have written."""
    try:
        with path.open("rb") as file:
            if not is_private(os.fstat(file.fileno())):
                return None
            digest, content = file.read(_DIGEST_BYTES), file.read()
    except OSError:
        return None
    return content if digest == _digest(path, content) else None


def _digest(path: Path, content: bytes) -> bytes:
    """It covers the name too, so that one entry cannot pass for another."""
    return hashlib.sha256(path.name.encode() + content).digest()
