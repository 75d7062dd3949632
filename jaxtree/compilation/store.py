"""A private folder of bytes by key, which mends itself and stays under a size limit."""

import contextlib
import hashlib
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

_DIGEST_BYTES = hashlib.sha256().digest_size


def is_private(status: os.stat_result) -> bool:
    """Whether this user alone can write to a file or folder. Windows has no such modes."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


@dataclass(frozen=True)
class Store:
    """Any number of processes may share it. A failure to read or write is only a miss.

    `salt` is part of every key, and `limit` is in bytes.
    """

    folder: Path
    salt: str
    limit: int

    def get(self, key: str) -> bytes | None:
        path = self._path(key)
        try:
            with path.open("rb") as file:
                if not is_private(os.fstat(file.fileno())):
                    return None
                digest, content = file.read(_DIGEST_BYTES), file.read()
            os.utime(path)  # the entries that were used last are kept longest
        except OSError:
            return None
        return content if digest == _digest(path, content) else None

    def put(self, key: str, content: bytes) -> None:
        """Readers see the old entry or the new one, and never a part."""
        path = self._path(key)
        with contextlib.suppress(OSError):
            with tempfile.NamedTemporaryFile(dir=self.folder, delete=False) as draft:
                draft.write(_digest(path, content) + content)
            os.replace(draft.name, path)
        self.trim()

    def trim(self) -> None:
        """Drop the entries, and any abandoned drafts, that have gone unused for longest."""
        entries = []
        with contextlib.suppress(OSError):
            for path in self.folder.iterdir():
                with contextlib.suppress(OSError):  # another process may be trimming too
                    status = path.lstat()
                    entries.append((status.st_mtime, status.st_size, path))
        kept = 0
        for _, size, path in sorted(entries, reverse=True):
            if size <= self.limit:
                kept += size
            if max(size, kept) > self.limit:
                with contextlib.suppress(OSError):
                    path.unlink()

    def _path(self, key: str) -> Path:
        return self.folder / hashlib.sha256(f"{self.salt}\n{key}".encode()).hexdigest()


def _digest(path: Path, content: bytes) -> bytes:
    """It covers the name too, so that one entry cannot pass for another."""
    return hashlib.sha256(path.name.encode() + content).digest()
