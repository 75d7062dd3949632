"""The chains in folders, by underlying. A file may have several, and several files one."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxtree.calibration.chains.chain import Chain
from jaxtree.calibration.chains.roots import underlying_of
from jaxtree.io.files import FileError
from jaxtree.io.market_data.saved_fits import is_saved

_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".xlsx", ".parquet", ".json", ".jsonl"}


class Source(NamedTuple):
    """One underlying's chain, or else why it could not be read. `name` suits a file."""

    name: str
    paths: list[Path]
    chain: Chain | None
    error: str | None = None


def chain_files(paths: Iterable[Path]) -> list[Path]:
    """A folder stands for its tables, without what is hidden or a fit that was saved there."""
    return files_in(paths, _may_be_a_chain)


def files_in(paths: Iterable[Path], keeps: Callable[[Path], bool] = bool) -> list[Path]:
    """A folder stands for those of its tables that are not hidden, and that `keeps` takes."""
    found = []
    for path in paths:
        try:
            inside = filter(_is_a_table, sorted(path.iterdir())) if path.is_dir() else None
            found += [path] if inside is None else filter(keeps, inside)
        except OSError as error:
            raise FileError(f"{path}: {error.strerror}") from None
    if not found:
        raise FileError(f"found no chain: give a folder with {', '.join(sorted(_SUFFIXES))} files")
    return list(dict.fromkeys(found))


def underlyings_in(paths: list[Path], read: Callable[[list[Path]], Chain]) -> list[Source]:
    """By name: that of the options' root, or else of their file."""
    chains, files, sources = {}, defaultdict(list), []
    for path in paths:
        try:
            chains[path] = read([path])
        except Exception as error:  # whatever one file does, the others go on
            sources.append(Source(path.name, [path], None, reason_of(error)))
            continue
        for name in np.unique(_underlyings(chains[path])).tolist():
            files[name, None if name else path].append(path)
    taken: set[str] = set()
    for (name, _), own in files.items():
        label = re.sub(r"[^\w.+-]", "_", name or own[0].stem).lstrip(".")
        while label.lower() in taken:
            label += "_"
        taken.add(label.lower())
        try:
            chain = chains[own[0]] if len(own) == 1 else read(own)
            sources.append(Source(label, own, chain.rows(_underlyings(chain) == name)))
        except Exception as error:
            sources.append(Source(label, own, None, reason_of(error)))
    return sorted(sources, key=lambda source: source.name.lower())


def reason_of(error: Exception) -> str:
    if isinstance(error, ValueError):
        return str(error)
    return f"unexpected {type(error).__name__}: {''.join(str(error).splitlines()[:1])[:200]}"


def _underlyings(chain: Chain) -> np.ndarray:
    roots, index = np.unique(chain.root, return_inverse=True)
    return np.array([underlying_of(root) for root in roots.tolist()], str)[index]


def _is_a_table(path: Path) -> bool:
    is_hidden = path.name.startswith((".", "~$"))
    return path.suffix.lower() in (*_SUFFIXES, ".toml") and not is_hidden and not path.is_dir()


def _may_be_a_chain(path: Path) -> bool:
    if path.suffix.lower() not in _SUFFIXES:
        return False
    try:
        return path.suffix.lower() != ".json" or not is_saved(path)
    except FileError:  # which reading it will report
        return True
