"""Reading and writing whole files."""

import codecs
import contextlib
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

MOST_BYTES = 256 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class FileError(ValueError):
    """A user's file cannot be read or written as it is."""


def read_bytes(path: Path, most: int = MOST_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > most
            data = b"" if too_large else file.read(most + 1)  # a pipe has no size
    except OSError as error:
        raise FileError(f"{path}: {error.strerror}") from None
    if too_large or len(data) > most:
        raise FileError(f"{path} is larger than the limit of {most >> 20} MB: split it")
    return data


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    """Text in the given encoding, else by its byte-order mark, else UTF-8, else a code page."""
    try:
        text = data.decode(name := encoding or _encoding_of(data))
    except LookupError:
        raise FileError(f"encoding is {encoding!r}: give a name such as cp1252") from None
    except UnicodeError as error:
        raise FileError(f"{path} is not readable text ({error}): name its --encoding") from None
    if "\0" in text:
        raise FileError(f"{path} is not a text file: save it as CSV or xlsx")
    if encoding is None and not name.startswith("utf"):
        warnings.warn(f"{path} is not UTF-8: took it as {name} (--encoding)", stacklevel=2)
    return text.lstrip("\ufeff").rstrip("\x1a")


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    with contextlib.suppress(UnicodeError):
        data.decode("utf-8")
        return "utf-8"
    # Western text has accents here and there; other scripts have long runs of high bytes.
    with contextlib.suppress(UnicodeError):
        if b"\x80" * 4 not in data.translate(bytes(b & 0x80 for b in range(256))):
            data.decode("cp1252")
            return "cp1252"
    high = bytes(byte for byte in data[:4096] if byte > 127)
    if 0 < len(high) < 200 and min(high) >= 0xC0 and sorted(high)[len(high) // 2] >= 0xE0:
        return "cp1251"  # too little text for statistics, and Cyrillic is the likeliest
    import charset_normalizer  # few files get this far

    guess = charset_normalizer.from_bytes(data).best()
    return guess.encoding if guess else "latin-1"


def check_target(path: Path, suffixes: Sequence[str], *sources: Path) -> None:
    """Refuse before the work what would fail after it."""
    if path.suffix.lower() not in suffixes:
        raise FileError(f"cannot write {path}: end its name in one of {', '.join(suffixes)}")
    if not _real(path).parent.is_dir():
        raise FileError(f"cannot write {path}: its folder does not exist")
    if path.exists() and any(
        os.path.exists(source) and path.samefile(source) for source in sources
    ):
        raise FileError(f"cannot write {path}: it is the input, so choose another name")


def _real(path: Path) -> Path:
    try:
        path.stat()
    except FileNotFoundError:
        pass
    except OSError as error:  # such as a loop of links
        raise FileError(f"cannot write {path}: {error.strerror}") from None
    return Path(os.path.realpath(path))


def _keep_ownership(old: Path, new: Path) -> None:
    """As far as this user may: only root gives a file away, but a member can keep its group."""
    status = old.stat()
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with contextlib.suppress(OSError, AttributeError):
            os.chown(new, owner, group)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of `path` once it is written whole."""
    target = _real(path)
    try:
        if target.exists() and not target.is_file():
            raise FileError(f"cannot write {path}: it is not a regular file")
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".jaxtree-") as folder:
            draft = Path(folder) / target.name
            yield draft
            if target.exists():
                _keep_ownership(target, draft)
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror}") from None
